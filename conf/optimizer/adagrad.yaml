# AdaGrad: each coordinate's step is α over the root of its sum of squared gradients.
name: adagrad
method: {gradient: minibatch, step: adagrad}
space:
  # AdaGrad's α is a distance, so it scales with 1/√L.
  alpha: {low: 1.0e-2, high: 1.0e+3, default: 1.0, log: true, unit: 1/sqrt(L)}
  batch_size: {low: 1, high: 256, default: 1, net_default: 100}
