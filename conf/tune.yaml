defaults:
  - common/session
  - common/run
  - common/optimizer
  - common/search
  - protocol: paper
  - task: digits1
  - optimizer: svrg2
  - search: tpe
  - executor: threads
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

hydra:
  help:
    header: Search one optimizer's settings on one task, and record every trial in MLflow.
