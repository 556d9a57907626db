# SGD with heavy-ball momentum (Polyak, 1964) and the step α(1 + passes)^(−β).
# Other hyperparameters: nesterov, weight_decay and decoupled_weight_decay.
name: momentum
method: {gradient: minibatch, step: momentum}
space:
  # SGD's range, and a decade more below it, since momentum lengthens the step by 1/(1 − momentum).
  alpha: {low: 1.0e-3, high: 1.0e+3, default: 0.1, net_default: 10.0, log: true, unit: 1/L}
  beta: {low: 0.0, high: 1.0, default: 0.5}
  batch_size: {low: 1, high: 256, default: 32, net_default: 100}
  momentum: {low: 0.0, high: 0.99, default: 0.9}
