# @package _global_
optimizer:
  alpha: null  # the step length; a value pins it; null: searched, or in `train` the default
  beta: null  # the exponent of the step's polynomial decay
  batch_size: null  # the rows in a step
  epoch_length: null  # the rows that are drawn between snapshots, as a multiple of all; at most 10,000
  schedule: null  # polynomial, cosine, cosine_to_tenth, linear or constant; null: the method's own
  warmup: null  # the share of the run over which the step rises
  sgd_passes: null  # passes of plain SGD before the first snapshot
  clip_norm: null  # the longest that a gradient may be; it runs on autograd
  snapshot: null  # last, average or sample; null: the method's own
  m0: null  # the iterates that a snapshot is made from; null: ⌈m^(2/3)⌉
  output: null  # random: an iterate drawn from the whole run
  sampling: null  # uniform (with replacement), shuffle, fixed or smoothness; null: the protocol's
