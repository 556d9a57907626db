# @package _global_
task_lineups:  # Named groups of tasks, for use as tasks=NAME. A group can also set other keys, but the keys that you set take precedence. The groups `deep` and `deep_quick` are built in.
  deep:
    tasks: {shakespeare: [], fashion: [], mnist_mlp: []}
    overrides:
      - optimizers=deep
      - tunings=4
      - search.trials=12
      - search.finalists=0
      - seeds=4
    # momentum and svrg_warm have wide ranges that suit any task. Narrowed, they are searched as finely as the others.
    per_optimizer: &narrowed
      - momentum.space.alpha.low=1
      - momentum.space.alpha.high=200
      - momentum.space.momentum.low=0.8
      - svrg_warm.space.alpha.low=3
      - svrg_warm.space.epoch_length.high=2
  deep_quick:
    tasks:
      shakespeare: [steps=150, task.module.width=32, task.validation=0.005, points=1]
      fashion: [steps=160, task.subset=2000, task.validation=0.02, points=1]
      mnist_mlp: [steps=80, task.subset=2000, task.validation=0.02, points=1]
    overrides:
      - optimizers=deep
      - tunings=3
      - search.trials=4
      - search.finalists=0
      - seeds=2
    per_optimizer: *narrowed
