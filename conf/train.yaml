defaults:
  - common/session
  - common/run
  - common/optimizer
  - protocol: paper
  - task: digits1
  - optimizer: svrg2
  - executor: threads
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

hydra:
  help:
    header: One run with the given settings.
