# @package _global_
defaults:
  - /task_defaults/data@task
  - /task_defaults/net@task
  - _self_

task:
  model: linear  # the model: linear, blocks (the paper's net), mlp, or custom (your torch module)
  l2: 1.0e-4  # the weight λ of the L2 penalty; null: search it, which needs search.criterion=validation_accuracy or validation_loss
  loss: sigmoid  # a linear model's loss. For two classes: sigmoid, logistic, squared or hinge. For more: softmax. For regression: least_squares or huber
  smoothing: 1.0  # the width of the hinge loss's rounded corner, or the residual at which the Huber loss turns linear

passes: 30  # each run's budget, in passes of as many gradient evaluations as there are training rows; it may be a fraction; at most 1,000,000
steps: null  # the budget as a number of batches, in place of `passes`; optimizer.batch_size must then be pinned
points: null  # the number of evaluation points after a run's start; null: one in each pass
objective_rows: null  # evaluate the objective on a fixed sample of this many rows; auto: few enough to cost little; null: all rows
grad_norm: true  # whether single runs and runs on fresh seeds record the norm of the full gradient
seed: 0  # the seed of the search, of the rows that are drawn and of a net's initial weights
cost: real  # how the budget is charged; paper: a variance-reduced step on a net counts one gradient per sample, instead of the real two
engine: auto  # what computes the steps; torch: autograd, even where a compiled engine exists
device: cpu  # the torch device. Any but cpu runs every optimizer on autograd; with a list, each worker gets one device
