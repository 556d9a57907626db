# @package _global_
store: mlruns  # the folder that holds everything recorded: MLflow's runs, Optuna's studies and the reports
tracking_uri: ${oc.env:MLFLOW_TRACKING_URI,null}  # the URI of an MLflow server; null: an SQLite database in the store

hydra:
  run: {dir: .}
  sweep: {dir: "${locate_store:${store}}/multirun", subdir: .}
  output_subdir: null
  job: {chdir: false}
  job_logging: {version: 1, disable_existing_loggers: false}
  help:
    template: |
      ${hydra.help.header}

      Override any key as KEY=VALUE. --cfg job shows the config, --multirun runs KEY=A,B in turn, and
      --config-dir adds a folder of your own task/, optimizer/, protocol/ or search/ files.

      $CONFIG
