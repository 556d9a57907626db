defaults:
  - common/session
  - suite: quick
  - executor: threads
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

baseline: null  # a file; null: the one that ships with the suite
update: false  # true: write tonight's results to the baseline, and check nothing
seed: 0  # drives all tunings and runs

hydra:
  help:
    header: Tune a suite of tasks and optimizers afresh, and hold the results against a baseline.
