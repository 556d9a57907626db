# Mini-batch SGD with the step α(1 + passes)^(−β).
name: sgd
method: {gradient: minibatch, step: plain}

# Each entry of `space` is searched, unless `optimizer.NAME=VALUE` fixes it. `train` uses the defaults.
space:
  # In units of 1/L, where L is the task's smoothness: the mean over rows, or task.smoothness for a net.
  alpha: {low: 1.0e-2, high: 1.0e+3, default: 1.0, net_default: 30.0, log: true, unit: 1/L}
  beta: {low: 0.0, high: 1.0, default: 0.5}
  # On a log scale. The defaults are the paper's.
  batch_size: {low: 1, high: 256, default: 1, net_default: 100}
