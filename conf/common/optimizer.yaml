# @package _global_
optimizer:
  alpha: null  # The step length α (the learning rate). With `null`, `tune` and `compare` search for it, and `train` uses the optimizer's default.
  beta: null  # The exponent β of the polynomial schedule. After p passes, the step length is α(1 + p)^(−β).
  batch_size: null  # The number of rows in a batch.
  epoch_length: null  # For SVRG and its relatives, how many rows are drawn between two full gradients. It is given as a multiple of the number of training rows, at most 10,000.
  schedule: null  # How the step length changes during a run. `polynomial` decays as optimizer.beta says. `cosine` and `linear` fall to 0, along half a cosine wave or a straight line. `cosine_to_tenth` falls to α/10. `constant` stays at α. `null` uses the optimizer's default.
  warmup: null  # The fraction of the run, at its start, during which the step length rises linearly. Like `schedule`, `sgd_passes` and `clip_norm`, it is searched if optimizer.space has a range for it.
  sgd_passes: null  # For SVRG and its relatives, the number of passes on plain mini-batch gradients before the first full gradient.
  clip_norm: null  # Clips each gradient to this norm. The run then uses PyTorch's autograd, which is slower than the compiled code.
  snapshot: null  # Chooses the weights at which SVRG computes its next full gradient (the snapshot). `last` takes the latest iterate. `average` takes a weighted mean of the last optimizer.m0 iterates. `sample` draws one of those iterates at random. `null` uses the optimizer's default.
  m0: null  # How many of the latest iterates optimizer.snapshot averages or draws from. `null` means ⌈m^(2/3)⌉, where m is the number of steps between two full gradients.
  output: null  # `random` makes the run's result an iterate drawn at random from the run. By default the result is the last iterate.
  sampling: null  # How the rows of a batch are drawn. `uniform` draws them with replacement. `shuffle` goes through all rows, in a new order each time. `fixed` goes through all rows, in the same shuffled order each time. `smoothness`, for linear models only, draws a row in proportion to the maximum curvature of its loss, and reweights it to keep the gradient unbiased. `null` uses protocol.sampling.
