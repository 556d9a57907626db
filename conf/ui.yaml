defaults:
  - common/store
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

port: 5000  # the port on 127.0.0.1; 0: any free port
