defaults:
  - common/session
  - suite: quick
  - executor: threads
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

baseline: null  # the file of results to check against; null: the one that comes with the suite
update: false  # true: write this sweep's results to the baseline, and check nothing
seed: 0  # the seed from which all tunings and runs derive theirs
