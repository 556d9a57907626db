# @package _global_
# Section 6 of the paper. An experiment's `tune` keys apply to all of its optimizers or losses alike.
seeds: 10  # The number of fresh seeds on which each optimizer or loss is run after it has been tuned.

accuracy:  # The experiment that compares the test accuracy of several losses when some labels are wrong. It has the three keys below.
  tasks: [adult, web, rcv1, mnist1]  # The tasks to run it on.
  flips: [0.0, 0.125, 0.25]  # The fractions of training labels to flip. Each task gets one plot for each fraction.
  tune:  # Keys of the `tune` command for all of its searches, as in accuracy.tune.passes=10. The default is 30 passes, and a grid over α and λ with search.criterion=two_stage.
    passes: 30
    search: {sampler: grid, criterion: two_stage, points: {alpha: 10, l2: 10}}

running_time:  # The experiment that compares how fast SGD and SVRG train a linear model. It has the three keys below.
  tasks: [adult, web, rcv1, mnist1]  # The tasks to run it on.
  l2: [1.0e-3, 1.0e-4, 1.0e-5, 1.0e-6]  # The values of the L2 weight λ. Each task gets one plot for each value.
  tune:  # Keys of the `tune` command for all of its searches, as in running_time.tune.passes=10. The default is 100 passes, and a grid over α and β.
    passes: 100
    search: {sampler: grid, points: {alpha: 10, beta: 11}}

nets:  # The experiment that compares SGD, AdaGrad and SVRG on neural nets. It has the three keys below.
  tasks: [mnist, cifar10]  # The tasks to run it on. Each runs once with λ = 0 and once with its own task.l2.
  alpha: {low: 1.0e-2, high: 1.0e+1, unit: "1"}  # The search range of the step length, for all optimizers. The unit "1" means that the ends are plain step lengths, and are not scaled by task.smoothness.
  tune:  # Keys of the `tune` command for all of its searches, as in nets.tune.search.trials=8. The default is 60 passes, and 24 trials of TPE.
    passes: 60
    search: {sampler: tpe, trials: 24}

theory:  # The experiment that checks the paper's theorem, by measuring how the work to converge grows with the size of the data. It has the two keys below.
  rows: [1000, 4000, 16000, 64000]  # The sizes of the synthetic data sets, in rows. Give at least two.
  epsilon: 1.0e-5  # A run has converged once the squared norm of its full gradient is at most this.
