# SAGA (Defazio, Bach and Lacoste-Julien, 2014). It keeps a slope for each row, so it needs a linear task.
name: saga
method: {gradient: saga, step: plain}
space:
  alpha: {low: 1.0e-2, high: 1.0e+3, default: 0.25, log: true, unit: 1/L}
  beta: {low: 0.0, high: 1.0, default: 0.0}
  batch_size: {low: 1, high: 256, default: 1}
