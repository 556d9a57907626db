# Gradient descent with a constant step: one step per pass.
name: gd
method: {gradient: full, step: plain}
space:
  alpha: {low: 1.0e-2, high: 1.0e+3, default: 1.0, net_default: 10.0, log: true, unit: 1/L}
