# @package _global_
defaults: [store, _self_]

out: null  # the folder for result.json, reports and figures; null: inside the store
data_dir: null  # a folder to search for data sets, before $PIPELINE_DATA and the user's cache folder
recompute: false  # true: compute again instead of reusing stored results, which are kept
verify: auto  # how stored runs are checked before they are reused: auto (a slow run only over its first points), true (in full) or false (not at all)
workers: null  # the number of parallel workers, which never changes a result; null: one per core
storage: ${oc.env:PIPELINE_STORAGE,null}  # the URL of a PostgreSQL database for Optuna; null: a journal file for each study
