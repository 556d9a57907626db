# AdamW (Loshchilov and Hutter, 2019). AlgoPerf searches steps of 1e-4 to 1e-2 and decays of 5e-3 to 1, with this schedule.
# Small models want longer steps. The lowest decay is as good as none.
name: adamw
method: {gradient: minibatch, step: adam, schedule: cosine, warmup: 0.05}
options: {decoupled_weight_decay: true}
space:
  alpha: {low: 5.0e-4, high: 1.0e-1, default: 3.0e-3, log: true}
  weight_decay: {low: 1.0e-3, high: 1.0, default: 0.1, log: true, bounded: low}
  batch_size: {low: 16, high: 256, default: 64}
