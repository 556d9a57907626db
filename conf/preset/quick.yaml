# @package _global_
# Every experiment, small and offline. It shows that the code works; its data is not the paper's.
seeds: 7

accuracy:
  tasks: [digits1]
  flips: [0.0, 0.25]
  tune:
    passes: 9
    search: {sampler: grid, criterion: two_stage, points: {alpha: 4, l2: 2}}

running_time:
  tasks: [digits1]
  l2: [1.0e-3, 1.0e-6]
  tune:
    passes: 15
    search: {sampler: grid, points: {alpha: 4, beta: 2}}

nets:
  tasks: [digits]
  alpha: {low: 1.0e-2, high: 1.0e+1, unit: "1"}
  tune:
    passes: 12
    search: {sampler: tpe, trials: 4}

theory:
  rows: [125, 1000]
  epsilon: 3.0e-4
