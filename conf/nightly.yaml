defaults:
  - common/session
  - suite: quick
  - executor: threads
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

baseline: null  # The file of earlier results to check against. `null` uses the file that comes with the suite.
update: false  # `true` writes the new results to the baseline file instead of checking them.
seed: 0  # The seed from which the seeds of all searches and runs are derived.
