# @package _global_
optimizer:
  alpha: null  # a value pins it; null: searched, or in `train` the default
  beta: null
  batch_size: null
  epoch_length: null
  snapshot: null  # last, average or sample; null: the method's own
  m0: null  # the iterates that a snapshot is made from; null: ⌈m^(2/3)⌉
  output: null  # random: an iterate drawn from the whole run
  sampling: null  # smoothness: rows in proportion to their smoothness
