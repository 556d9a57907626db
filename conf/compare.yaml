defaults:
  - common/session
  - common/run
  - common/optimizer
  - common/search
  - task: digits1
  - search: tpe
  - executor: threads
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

optimizers: [sgd, adagrad, svrg1, svrg2, svrg3, svrg4]
per_optimizer: {}  # overrides for one of them, as in per_optimizer.sgd.batch_size=1
tasks: null  # several tasks in place of `task`, as in tasks=[web,adult]
seeds: 10  # fresh seeds for each winner
level: 0.05  # the chance of calling any pair of equal optimizers different

hydra:
  help:
    header: Tune each optimizer on an equal budget, rerun the winners on fresh seeds, and report.
