# Adam (Kingma and Ba, 2015) with the step α(1 + passes)^(−β).
# Other hyperparameters: beta1, beta2, eps, nesterov, weight_decay and decoupled_weight_decay.
name: adam
method: {gradient: minibatch, step: adam}
space:
  # On a net this is 1e-5 to 1, and the default is torch's own, 1e-3.
  alpha: {low: 1.0e-4, high: 1.0e+1, default: 1.0e-2, log: true, unit: 1/sqrt(L)}
  beta: {low: 0.0, high: 1.0, default: 0.0}
  batch_size: {low: 1, high: 256, default: 32, net_default: 100}
