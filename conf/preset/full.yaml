# @package _global_
# Section 6 of the paper. Each `tune` holds keys of that command, and applies to all contestants alike.
seeds: 10  # the number of fresh seeds on which each contestant's selected hyperparameters are run

accuracy:  # the experiment on losses and flipped labels
  tasks: [adult, web, rcv1, mnist1]
  flips: [0.0, 0.125, 0.25]
  tune:
    passes: 30
    search: {sampler: grid, criterion: two_stage, points: {alpha: 10, l2: 10}}

running_time:  # the experiment on running time, SGD against SVRG
  tasks: [adult, web, rcv1, mnist1]
  l2: [1.0e-3, 1.0e-4, 1.0e-5, 1.0e-6]
  tune:
    passes: 100
    search: {sampler: grid, points: {alpha: 10, beta: 11}}

nets:  # the experiment on neural nets
  # Each with λ = 0 and with its own task.l2.
  tasks: [mnist, cifar10]
  alpha: {low: 1.0e-2, high: 1.0e+1, unit: "1"}
  tune:
    passes: 60
    search: {sampler: tpe, trials: 24}

theory:  # the check of the theorem
  rows: [1000, 4000, 16000, 64000]
  epsilon: 1.0e-5
