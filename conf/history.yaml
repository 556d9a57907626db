defaults:
  - common/store
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

kind: null  # list only one kind: comparison, study, run or night (a nightly sweep); null: all kinds, without the studies that are only part of a comparison
task: null  # list only the results of this task, or of this nightly suite
newest: 10  # how many results of each kind to list; null: all
