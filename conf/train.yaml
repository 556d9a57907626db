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

# With these, a run is measured and read as a trial of `tune` is.
search:
  metric: null
  direction: null
  reduce: last
