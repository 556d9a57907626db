# SVRG, Algorithm 1 of Allen-Zhu and Hazan (2016): an epoch starts at the last iterate of the one before.
name: svrg1
method: {gradient: variance_reduced, step: plain, snapshot: last}
space:
  alpha: {low: 1.0e-2, high: 1.0e+3, default: 0.25, net_default: 10.0, log: true, unit: 1/L}
  beta: {low: 0.0, high: 1.0, default: 0.0}
  batch_size: {low: 1, high: 256, default: 1, net_default: 100}
  epoch_length: {low: 0.25, high: 8.0, default: 2.0, net_default: 5.0}
