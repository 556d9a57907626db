# @package _global_
time_limit: null  # the seconds for the whole command, confirmation and fresh seeds included; the same command goes on later
keep_files: all  # which runs of a training loop keep their folders when a study ends: all, or selected (the best trial and the runs of the selected hyperparameters)

search:
  trials: null  # the number of trials in a study, at most 1,000,000; null: 128 on a linear task and 48 on a net, fewer if the study is one of several tunings, or the whole grid
  timeout: null  # the seconds after which no new trial starts
  trial_timeout: null  # the seconds after which a run of your code is stopped and counts as failed
  initial: null  # hyperparameters to try first, as in search.initial=[{alpha:0.1,beta:0}]
  warm_start: null  # the name of a stored study, whose three best trials are run again first
  finalists: null  # how many of the best trials are run again on further seeds before one is selected; null: one in eight, from 2 to 16; 0: none
  criterion: objective  # what ranks the trials: objective (its final value), mean_objective, passes_to_target, validation_accuracy, validation_loss or two_stage
  target: null  # the value to reach, for passes_to_target
  target_measure: objective  # the metric that `target` is a value of: objective, validation_loss or validation_accuracy
  pruner: none  # what stops unpromising trials early: none, median or hyperband
  prune_share: 0.5  # for the median pruner, the quantile of earlier trials that a trial must keep up with; lower prunes more
  prune_after: 0.1  # for the median pruner, the share of a run before which it never prunes
  bundle: null  # how many trials run side by side on the same rows, as one bundle; null: 8 or 32 on a linear task, and 1 on a net
  in_flight: null  # how many bundles run at once; null: 4, or 64 if no trial depends on earlier results
  l2: {low: 1.0e-7, high: 1.0e-1, log: true}  # the search range of λ, for task.l2=null
