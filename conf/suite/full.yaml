# The real data sets that have a published checksum.
name: full
cases:
  web:
    overrides: [task=web, passes=20, search.trials=32]
  adult:
    overrides: [task=adult, task.loss=logistic, passes=20, search.trials=32]
  mnist1:
    optimizers: [sgd, svrg2]
    overrides: [task=mnist1, passes=10, search.trials=32]
  mnist:
    overrides: [task=mnist, passes=8, search.trials=8]
  cifar10:
    optimizers: [adagrad, svrg4]
    overrides: [task=cifar10, passes=8, search.trials=8]
  modern_adult:
    optimizers: [momentum, adam, svrg_warm, svrg_restart, saga, sarah, page, lbfgs]
    overrides: [task=adult, task.loss=logistic, passes=20, search.trials=16]
  modern_mnist:
    optimizers: [momentum, adam, svrg_warm, sarah, page]
    overrides: [task=mnist, passes=6, search.trials=6, optimizer.batch_size=64]
  deep:
    optimizers: [adamw, lion]
    overrides: [task=mnist_mlp, search.trials=8]
