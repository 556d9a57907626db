# Offline, in about a minute.
name: quick
cases:
  # Convex, so that SVRG gets close to the minimum and a small fault shows.
  linear:
    overrides: [task=synthetic, task.rows=4000, task.loss=logistic, task.l2=1e-3, passes=16, search.trials=40]
  net:
    overrides: [task=digits, task.l2=1e-3, passes=16, search.trials=12]
