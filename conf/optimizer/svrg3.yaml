# svrg2 with AdaGrad's steps, on batches above 16.
name: svrg3
method: {gradient: variance_reduced, step: adagrad, snapshot: average}
space:
  alpha: {low: 1.0e-2, high: 1.0e+3, default: 1.0, log: true, unit: 1/sqrt(L)}
  batch_size: {low: 17, high: 256, default: 100, bounded: low}
  epoch_length: {low: 0.25, high: 8.0, default: 2.0, net_default: 5.0}
