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

optimizers: [sgd, adagrad, svrg1, svrg2, svrg3, svrg4]  # the optimizers to compare; a name may also stand for a group in `lineups`
lineups:  # named groups of optimizers; modern and deep are built in
  modern: [sgd, momentum, adam, svrg_warm, saga, sarah, page, lbfgs]
  deep: [adamw, lion, muon, soap, schedule_free, momentum, svrg_warm]
per_optimizer: {}  # overrides for one optimizer, as in per_optimizer.sgd.batch_size=1. `base` makes it a variant of another optimizer, and `label` is its name in reports
tasks: null  # several tasks in place of `task`, as in tasks=[web,adult], or a group: tasks=deep or tasks=deep_quick
per_task: {}  # overrides for one of those tasks, as in per_task.web.passes=10
tunings: null  # the number of independent tunings of each optimizer, at most 100; auto: add tunings until the verdict is decided; null: enough for a verdict on a compiled engine, else 1
max_tunings: 24  # the limit for tunings=auto
margin: null  # a difference that is too small to matter, in the units of the metric that the verdict is based on
seeds: 10  # the number of fresh seeds on which each optimizer's selected hyperparameters are run
level: 0.05  # the significance level: the probability of calling any pair of equal optimizers different
