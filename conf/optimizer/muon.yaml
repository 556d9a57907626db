# torch's Muon (Jordan et al., 2024) for hidden matrices, and AdamW for the rest. It needs the deep extra.
# Its steps are scaled to AdamW's, so it has adamw's ranges (Liu et al., 2025), with twice the step, which it tolerates on small models.
# Other hyperparameter: options.momentum.
name: muon
method: {gradient: minibatch, step: torch, torch_factory: pipeline.methods.muon.muon, schedule: cosine, warmup: 0.05}
space:
  alpha: {low: 1.0e-3, high: 2.0e-1, default: 3.0e-3, log: true}
  weight_decay: {low: 1.0e-3, high: 1.0, default: 0.1, log: true, bounded: low}
  batch_size: {low: 16, high: 256, default: 64}
