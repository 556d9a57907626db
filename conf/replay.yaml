defaults:
  - common/store
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

run: null  # the ID of the MLflow run to replay
data_dir: null  # the folder in which to look first for the run's data files
trust_code: false  # true: allow importing the code outside this project that the run names
out: null  # a folder to write result.json to
