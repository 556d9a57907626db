# @package _global_
store: mlruns  # The folder that holds everything recorded: MLflow's runs, Optuna's studies and the reports.
tracking_uri: ${oc.env:MLFLOW_TRACKING_URI,null}  # The URI of an MLflow server. `null` uses an SQLite database in the store.

hydra:
  run: {dir: .}
  sweep: {dir: "${locate_store:${store}}/multirun", subdir: .}
  output_subdir: null
  job: {chdir: false}
  job_logging: {version: 1, disable_existing_loggers: false}
