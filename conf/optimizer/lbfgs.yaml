# SciPy's L-BFGS on full gradients. Its line search finds the step, and each evaluation costs a pass.
name: lbfgs
method: {solver: lbfgs}
space:
  history: {low: 3, high: 100, integer: true, log: true, default: 10}
