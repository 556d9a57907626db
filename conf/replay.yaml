defaults:
  - common/store
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

run: null  # the MLflow run's ID
data_dir: null  # where to look for its data files first
trust_code: false  # true: import the code outside this project that the record names
out: null  # a folder for result.json

hydra:
  help:
    header: Run a recorded run again, and check it against its record.
