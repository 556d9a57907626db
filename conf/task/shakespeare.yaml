# @package _global_
# A character transformer on tiny Shakespeare.
defaults:
  - override /protocol: practice
task:
  name: shakespeare
  data: shakespeare
  context: 32
  validation: 0.01
  model: custom
  module: {_target_: tasks.models.transformer.Transformer, symbols: 65, context: "${task.context}", layers: 2, heads: 4, width: 64}
optimizer: {batch_size: 16, schedule: cosine, warmup: 0.2, clip_norm: 1.0}  # with a shorter warm-up, AdamW falls far behind
steps: 600
points: 2
objective_rows: 128
