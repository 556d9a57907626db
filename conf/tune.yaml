defaults:
  - common/session
  - common/run
  - common/optimizer
  - common/search
  - protocol: paper
  - task: digits1
  - optimizer: svrg2
  - search: tpe
  - executor: threads
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

report: true  # Whether to write the study's page, report.html, and put it into MLflow. selected.yaml and trials.csv are written in either case.
