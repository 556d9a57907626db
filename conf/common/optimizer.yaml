# @package _global_
optimizer:
  alpha: null  # the step length (learning rate). As for any hyperparameter, a value pins it, so that it is not searched; null: searched, or in `train` the optimizer's default
  beta: null  # the exponent of the step length's polynomial decay, α(1 + passes)^(−β)
  batch_size: null  # the number of rows in a step
  epoch_length: null  # for SVRG and its relatives, the rows drawn between two snapshots (full gradients), as a multiple of the training rows; at most 10,000
  schedule: null  # the schedule of the step length: polynomial, cosine, cosine_to_tenth, linear or constant; null: the optimizer's default
  warmup: null  # the fraction of the run over which the step length rises
  sgd_passes: null  # the passes of plain SGD before the first snapshot
  clip_norm: null  # clip each gradient to this norm; the run then uses the autograd engine
  snapshot: null  # how SVRG makes a snapshot from an epoch's iterates: last, average or sample; null: the optimizer's default
  m0: null  # how many of the epoch's last iterates a snapshot is made from; null: ⌈m^(2/3)⌉ of its m steps
  output: null  # random: return an iterate drawn from the whole run, instead of the last
  sampling: null  # how rows are drawn: uniform (with replacement), shuffle, fixed or smoothness; null: as the protocol says
