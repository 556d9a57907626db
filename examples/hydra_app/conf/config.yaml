seed: 0
epochs: 5
optim:
  lr: 0.01
data:
  batch_size: 10
