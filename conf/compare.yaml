defaults:
  - common/session
  - common/run
  - common/optimizer
  - common/search
  - common/task_lineups
  - protocol: paper
  - task: digits1
  - search: tpe
  - executor: threads
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

optimizers: [sgd, adagrad, svrg1, svrg2, svrg3, svrg4]  # The optimizers to compare. A name from `lineups` stands for all optimizers in that group.
lineups:  # Named groups of optimizers, for use as optimizers=NAME. The groups `modern` and `deep` are built in.
  modern: [sgd, momentum, adam, svrg_warm, saga, sarah, page, lbfgs]
  deep: [adamw, lion, muon, soap, schedule_free, momentum, svrg_warm]
per_optimizer: {}  # Sets an `optimizer` key for one optimizer only, as in per_optimizer.sgd.batch_size=1. per_optimizer.NAME.base=sgd adds a variant of SGD called NAME. per_optimizer.NAME.label sets the name shown in reports.
tasks: null  # Several tasks to compare on, in place of `task`, as in tasks=[web,adult]. It can also be the name of a group from `task_lineups`.
per_task: {}  # Sets a key for one of the `tasks` only, as in per_task.web.passes=10.
tunings: null  # How many times each optimizer is tuned from scratch, at most 100. `auto` adds tunings until the comparison is decided. `null` normally means 6, or more for over seven optimizers. It means 1 if any optimizer runs on PyTorch or in Python, which is slower.
max_tunings: 24  # The most tunings that tunings=auto gives an optimizer.
judge_by: null  # The metric that the verdict is about. `null` means the one that was tuned on, except that `validation_X` or `val_X` is judged by `test_X` if all runs have that.
judge_direction: null  # `minimize` or `maximize`, for a judge_by whose name does not say which. `null` then means the direction of the search.
margin: null  # A difference that is too small to matter, in the units of the metric being compared. Two optimizers that are shown to be closer than this are called equivalent.
seeds: 10  # The number of fresh seeds on which each optimizer's recommended hyperparameters are run. With one tuning, the statistical test uses these runs. With several tunings, the test instead uses three other fresh seeds for each tuning, whatever this key says. A value below 6 also lowers the default of `tunings`.
level: 0.05  # The significance level. The chance of wrongly calling any two optimizers different is at most this.
