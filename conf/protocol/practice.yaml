# @package _global_
# Common practice: shuffled epochs, tuning on the validation loss, and no L2 penalty on a net.
protocol:
  sampling: shuffle
  l2: {linear: 1.0e-4, blocks: 0.0, mlp: 0.0, custom: 0.0}  # With protocol=practice, the default of task.l2 for each value of task.model.
task:
  l2: ${oc.select:protocol.l2.${task.model},0.0}
  validation: 0.2
search:
  criterion: validation_loss
objective_rows: auto
grad_norm: false
