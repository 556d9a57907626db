defaults:
  - common/store
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

kind: null  # comparison, study, run or night; null: all, without the tunings that are only part of a comparison
task: null  # a task's name, or a suite's
newest: 10  # of each kind; null: all

hydra:
  help:
    header: List the comparisons, studies, runs and nights of a store.
