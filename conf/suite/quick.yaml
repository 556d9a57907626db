# Offline, and small enough to run at every change.
name: quick
cases:
  # Convex, so that SVRG gets close to the minimum and a small fault shows.
  linear:
    overrides: [task=synthetic, task.rows=4000, task.loss=logistic, task.l2=1e-3, passes=16, search.trials=40]
  net:
    overrides: [task=digits, task.l2=1e-3, passes=16, search.trials=12]
  # Tuning can work around a fault in what one epoch hands to the next. With fixed, short epochs it cannot.
  linear short epochs:
    optimizers: [svrg3, svrg4]
    overrides: [task=synthetic, task.rows=4000, task.loss=logistic, task.l2=1e-3,
                search=paper, optimizer.alpha=1, optimizer.epoch_length=0.25]
  net short epochs:
    optimizers: [svrg3, svrg4]
    overrides: [task=digits, task.l2=1e-3, passes=60, search=paper, optimizer.alpha=0.3, optimizer.epoch_length=0.25]
  modern_linear:
    optimizers: [momentum, adam, svrg_warm, svrg_restart, saga, sarah, page, lbfgs]
    overrides: [task=synthetic, task.rows=4000, task.loss=logistic, task.l2=1e-3, passes=12, search.trials=16]
  modern_mlp:
    optimizers: [momentum, adam, page]
    overrides: [task=digits, task.model=mlp, task.width=32, passes=12, search.trials=8,
                optimizer.batch_size=32, optimizer.schedule=cosine, optimizer.warmup=0.1]
