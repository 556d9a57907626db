# @package _global_
defaults: [store, _self_]

out: null  # the folder for result.json, reports and figures; null: inside the store
data_dir: null  # looked in before $PIPELINE_DATA and the user's cache folder
recompute: false  # true: compute again, whatever the store holds. The old record stays
workers: null  # never changes a result; null: one per core
storage: ${oc.env:PIPELINE_STORAGE,null}  # PostgreSQL for Optuna; null: a journal file per study
