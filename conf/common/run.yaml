# @package _global_
defaults:
  - /task_defaults/data@task
  - /task_defaults/net@task
  - _self_

task:
  model: linear  # or blocks, mlp, custom
  l2: 1.0e-4  # λ; null searches it, with search.criterion=validation_accuracy or validation_loss
  loss: sigmoid  # or logistic, squared, hinge; for other targets than two classes, softmax, least_squares or huber
  smoothing: 1.0  # of the hinge, and where the Huber loss turns straight

passes: 30  # each run's budget, which may be a fraction; at most 1,000,000
steps: null  # the budget as so many batches of a pinned optimizer.batch_size, in place of passes
points: null  # how often a run is measured after its start; null: once a pass
objective_rows: null  # measure the objective on a fixed sample of so many rows; auto: few enough to cost little; null: all
grad_norm: true  # whether single and fresh runs measure the full gradient
seed: 0  # drives the search, the rows that are drawn and a net's first weights
cost: real  # paper: a variance-reduced step on a net is charged one gradient per sample, not two
engine: auto  # torch: autograd even where a compiled engine exists
device: cpu  # any other runs every optimizer on autograd; of a list, each worker gets its own
