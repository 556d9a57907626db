# @package _global_
# A fully connected net on MNIST, trained like shakespeare and fashion.
defaults:
  - override /protocol: practice
task:
  name: mnist_mlp
  data: mnist
  subset: 8000  # so that a run is several passes, and can pay for a full gradient
  validation: 0.05
  model: mlp
optimizer: {batch_size: 128, schedule: cosine, warmup: 0.05}
steps: 312
points: 3
