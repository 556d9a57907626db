# @package _global_
defaults:
  - /task_defaults/data@task
  - /task_defaults/net@task
  - _self_

task:
  model: linear  # The model to train. `linear` is a linear model. `blocks` is the SVRG paper's net, in which each hidden unit sees one square of an image. `mlp` is a fully connected net. `custom` is your task.module.
  l2: 1.0e-4  # The weight λ of the L2 penalty. `null` searches for λ in the range search.l2. That needs a search.criterion that uses the validation rows, such as `validation_loss`.
  loss: sigmoid  # The loss of a linear model. Two classes take `sigmoid` (a smooth, non-convex 0-1 loss), `logistic`, `squared` or `hinge`. More classes take `softmax`. A regression takes `least_squares` or `huber`.
  smoothing: 1.0  # For the hinge loss, the width over which its corner is rounded. For the Huber loss, the residual at which it turns from quadratic to linear.

passes: 30  # The budget of each run, in passes. It may be a fraction, and is at most 1,000,000.
steps: null  # The budget of each run as a number of batches, in place of `passes`. You must then also set optimizer.batch_size.
points: null  # How many times a run's metrics are measured after its start, at even intervals. `null` measures them after every pass.
objective_rows: null  # Measures the objective on a fixed sample of this many training rows, to save time. `auto` chooses a size for which measuring costs little next to training. `null` uses all rows.
grad_norm: true  # Whether to record the norm of the full gradient. It applies to `train` and to runs on fresh seeds, and not to the trials of a search.
seed: 0  # The seed of the search, of the batches and of a net's initial weights. The data has its own seed, task.seed.
cost: real  # How SVRG's steps on a net count towards the budget. Such a step computes two gradients for each row. `real` counts both. `paper` counts only one, as the SVRG paper does.
engine: auto  # What computes the steps. `auto` uses this project's compiled code where it can, and PyTorch's autograd elsewhere. `torch` uses autograd even where there is compiled code.
device: cpu  # The PyTorch device. On any device but `cpu`, every optimizer runs on autograd. With a list, such as [cuda:0,cuda:1], each worker gets one of the devices.
