# @package _global_
search:
  trials: null  # of a study; at most 1,000,000; null: 128 on a linear task and 48 on a net, fewer if it is one of several tunings, or the whole grid
  timeout: null  # seconds after which no trial starts
  trial_timeout: null  # seconds after which a run of your own code is stopped, and has failed
  initial: null  # settings to try first, as in search.initial=[{alpha:0.1,beta:0}]
  finalists: null  # the best trials, which are confirmed on further seeds; null: one in eight, from 2 to 16; 0: none
  criterion: objective  # or mean_objective, passes_to_target, validation_accuracy, validation_loss, two_stage
  target: null  # the value that counts as reached
  target_measure: objective  # of which it is a value; or validation_loss, validation_accuracy
  pruner: none  # or median, hyperband
  bundle: null  # trials side by side on the same samples; null: 8 or 32 on a linear task, 1 on a net
  in_flight: null  # bundles under way at once; null: 4, or 64 where none depends on another
  l2: {low: 1.0e-7, high: 1.0e-1, log: true}  # the range for task.l2=null
