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

optimizers: [sgd, adagrad, svrg1, svrg2, svrg3, svrg4]  # names of optimizers, or of line-ups
lineups:  # names for several optimizers: modern and deep
  modern: [sgd, momentum, adam, svrg_warm, saga, sarah, page, lbfgs]
  deep: [adamw, lion, muon, soap, schedule_free, momentum, svrg_warm]
per_optimizer: {}  # overrides for one of them, as in per_optimizer.sgd.batch_size=1; also its `base` and its `label`
tasks: null  # several tasks in place of `task`, as in tasks=[web,adult], or tasks=deep or deep_quick
per_task: {}  # overrides for one of them, as in per_task.web.passes=10
tunings: null  # independent tunings of each optimizer, at most 100; auto: until it is decided; null: enough for a verdict if compiled, else 1
max_tunings: 24  # the most, with tunings=auto
margin: null  # a difference that does not matter, in the units of the judged measure
seeds: 10  # fresh seeds for each optimizer's setting to use
level: 0.05  # the chance of calling any pair of equal optimizers different

hydra:
  help:
    header: Tune each optimizer several times on an equal budget, run what was chosen on fresh seeds, and report.
