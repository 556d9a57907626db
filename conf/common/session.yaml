# @package _global_
defaults: [store, _self_]

out: null  # The folder for result.json, reports and figures. `null` puts them inside the store.
data_dir: null  # The folder in which to look first for data sets. $PIPELINE_DATA and your cache folder are searched next.
recompute: false  # `true` computes everything again instead of reusing stored results. The stored results are kept.
verify: auto  # Before stored results are reused, a few of their runs are repeated to check that the code still gives the same numbers. `true` repeats those runs in full. `auto` repeats only the start of a slow run. `false` skips the check.
workers: null  # The number of parallel workers. It never changes a result. `null` means one for each core, or on GPUs one for each device.
storage: ${oc.env:PIPELINE_STORAGE,null}  # The URL of a PostgreSQL database for Optuna's studies. `null` keeps each study in a journal file in the store.
