# @package _global_
defaults:
  - override /protocol: practice
task:
  name: architectures
  data: custom
  dataset: {_target_: spirals.points, rows: 600, arms: 3, seed: 0}
  test_dataset: {_target_: spirals.points, rows: 300, arms: 3, seed: 1}
  model: custom
  module: {_target_: architectures.wide, width: 128, classes: 3}
optimizer: {batch_size: 64}
passes: 10
vary:
  task.module:  # each has about 750 weights
    - {_target_: architectures.wide, width: 128, classes: 3}
    - {_target_: architectures.deep, width: 16, depth: 3, classes: 3}
