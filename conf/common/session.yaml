# @package _global_
defaults: [store, _self_]

out: null  # the folder for result.json, reports and figures; null: inside the store
data_dir: null  # a folder to search for data sets, before $PIPELINE_DATA and the user's cache folder
recompute: false  # true: compute again instead of reusing stored results, which are kept
workers: null  # the number of parallel workers, which never changes a result; null: one per core
storage: ${oc.env:PIPELINE_STORAGE,null}  # the URL of a PostgreSQL database for Optuna; null: a journal file for each study
