# SARAH (Nguyen, Liu, Scheinberg and Takáč, 2017).
name: sarah
method: {gradient: sarah, step: plain}
space:
  alpha: {low: 1.0e-2, high: 1.0e+3, default: 0.25, net_default: 3.0, log: true, unit: 1/L}
  beta: {low: 0.0, high: 1.0, default: 0.0}
  batch_size: {low: 1, high: 256, default: 8, net_default: 100}
  # A quarter of SVRG's range: a sample costs two gradients, and the estimate's error grows throughout an epoch.
  epoch_length: {low: 0.0625, high: 2.0, default: 0.5}
