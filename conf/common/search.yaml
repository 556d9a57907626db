# @package _global_
time_limit: null  # A limit in seconds for the whole command, including the runs that follow the search. Running the same command again continues the work.
keep_files: all  # Which runs of your own training loop keep their folder (`run.dir`) when a search ends. `all` keeps every folder. `selected` keeps only those of the best trial and of the runs with the selected hyperparameters.

search:
  trials: null  # The number of trials in a search, at most 1,000,000. `null` means 128 for a linear model and 48 for any other task. If `compare` tunes each optimizer several times, `null` means 48 and 24 instead. In a grid search, `null` means the whole grid.
  timeout: null  # The number of seconds after which no new trial starts.
  trial_timeout: null  # The number of seconds after which a trial that runs your own code is stopped. The trial then counts as failed.
  initial: null  # Hyperparameters to try first, as in search.initial=[{alpha:0.1,beta:0}].
  warm_start: null  # The name of an earlier Optuna study in the store. The search begins with the hyperparameters of that study's three best trials.
  finalists: null  # How many of the top trials are run again on other seeds, to select hyperparameters that do not depend on a lucky seed. `null` means an eighth of the trials, but at least 2 and at most 16. 0 selects the best trial without running any again.
  metric: null  # The metric that ranks the trials, in place of search.criterion. It can be any metric that your loop reports, except one called `test_*`. Other tasks have `objective`, `grad_norm_sq`, `validation_loss`, `validation_accuracy`, `validation_balanced_accuracy` and `validation_auc`.
  direction: null  # `minimize` or `maximize`. It can be left out for a built-in metric, and for a well-known name such as `val_loss` or `val_f1`.
  reduce: last  # Where a run's result is read. `last` uses its last evaluation point. `best` uses the point at which the metric that is tuned on is best, as early stopping does. Its other metrics and its model are then those of that point.
  criterion: objective  # How trials are ranked if search.metric is not set. `objective` uses the final objective. `mean_objective` uses its mean over the run, which rewards fast progress. `passes_to_target` uses the passes needed to reach search.target. `validation_accuracy` and `validation_loss` use that metric on the validation rows. `two_stage` keeps the trial with the lowest mean objective for each λ, and ranks those by validation accuracy.
  target: null  # The value that a run must reach, for search.criterion=passes_to_target. `compare` also reports each optimizer's cost of reaching it.
  target_measure: objective  # The metric that must reach search.target. It takes the same names as search.metric.
  pruner: none  # How unpromising trials are stopped early. `none` stops no trial. `median` stops a trial that falls behind earlier trials at the same stage of their runs. `hyperband` keeps only the best third at each of a few stages.
  prune_share: 0.5  # The median pruner stops a trial that is not within this best fraction of the earlier trials. A lower value stops more trials.
  prune_after: 0.1  # The fraction of a run, at its start, during which the median pruner never stops it.
  bundle: null  # How many trials are proposed together, as one bundle. On a linear model they are also computed together, on the same batches, which is faster. They must then share `batch_size`, `epoch_length` and `restart_every`. `null` means 1 for any other model, or if only those three are searched. Otherwise it means 8 with TPE, with a pruner, or if any of the three is searched. In all remaining cases it means 32.
  in_flight: null  # How many bundles of trials (see search.bundle) run at once. `null` means 4 with TPE or a pruner, since both learn from finished trials. Otherwise it means 64.
  l2: {low: 1.0e-7, high: 1.0e-1, log: true}  # The range in which the L2 weight λ is searched if task.l2=null.
