defaults:
  - common/store
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

kind: null  # Lists only one kind of result: `comparison`, `summary` (a verdict across comparisons, as from `compare tasks=`), `study` (from `tune`), `run` (from `train`) or `night` (from `nightly`). `null` lists all kinds, but omits studies that exist only as part of a comparison.
task: null  # Lists only the results for the task, or the nightly suite, of this name, and the summaries that include the task.
newest: 10  # How many results of each kind to list. `null` lists all.
