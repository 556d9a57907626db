# The defaults are those of nanoGPT's run for a CPU.
name: adamw_on_matrices
method: {step: torch, torch_factory: groups.adamw_on_matrices}
space:
  alpha: {low: 1.0e-4, high: 1.0e-1, default: 1.0e-3, log: true}
  weight_decay: {low: 1.0e-3, high: 1.0, default: 0.1, log: true}
  batch_size: {low: 4, high: 256, default: 12}
