name: signum
method: {gradient: minibatch, step: torch, torch_class: spirals.Signum}
space:
  alpha: {low: 1.0e-4, high: 1.0, default: 1.0e-2, log: true}
  beta: {low: 0.0, high: 1.0, default: 0.5}
  batch_size: {low: 16, high: 256, default: 32}
  momentum: {low: 0.0, high: 0.99, default: 0.9}
