defaults:
  - common/store
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

run: null  # The ID of the MLflow run to repeat.
data_dir: null  # The folder in which to look first for the run's data files.
device: null  # The PyTorch device to run on, such as `cpu` for a run from a GPU. `null` means the recorded device.
trust_code: false  # `true` allows the command to import code from outside this project, such as your model, if the run used it.
out: null  # A folder to write result.json to.
