name: hydra_keys
space:
  optim.lr: {low: 1.0e-3, high: 1.0, log: true}
  data.batch_size: {choices: [5, 10, 25]}
