# @package _global_
# A small convnet on Fashion-MNIST, with random shifts and flips.
defaults:
  - override /protocol: practice
task:
  name: fashion
  data: fashion
  subset: 8000  # so that a run is several passes, and can pay for a full gradient
  validation: 0.05
  model: custom
  module: {_target_: tasks.models.convnet.ConvNet, channels: 8, width: 64, shift: 2, flips: true}
optimizer: {batch_size: 64, schedule: cosine, warmup: 0.05}
steps: 625
points: 3
