name: hist_boosting
space:
  learning_rate: tag(log, interval(0.01, 1))
  max_iter: {low: 20, high: 100, step: 20}
  early_stopping: choice(false, true)
  n_iter_no_change: {low: 2, high: 10, step: 2, when: {early_stopping: true}}
