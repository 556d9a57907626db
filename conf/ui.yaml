defaults:
  - common/store
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

port: 5000  # The port on 127.0.0.1 at which the MLflow UI is served. 0 takes any free port.
