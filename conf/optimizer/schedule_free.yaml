# Schedule-Free AdamW (Defazio et al., 2024), from its authors' package. It needs the deep extra.
# They advise a step 1 to 10 times AdamW's, and a warm-up. The default step is that package's.
name: schedule_free
method: {gradient: minibatch, step: torch, torch_class: schedulefree.AdamWScheduleFree, warmup: 0.05}
schedule: constant
space:
  alpha: {low: 1.0e-3, high: 2.0e-1, default: 2.5e-3, log: true}
  weight_decay: {low: 1.0e-3, high: 1.0, default: 0.1, log: true, bounded: low}
  batch_size: {low: 16, high: 256, default: 64}
