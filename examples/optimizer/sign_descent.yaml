# A function in plain NumPy. Each entry of `space` is one of its arguments.
name: sign_descent
method: {solver: sign_descent.solve}
space:
  alpha: {low: 1.0e-4, high: 1.0, default: 1.0e-2, log: true}
  batch_size: {low: 64, high: 1024, default: 256}
