# SOAP (Vyas et al., 2025), from pytorch-optimizer. It needs the deep extra.
# The defaults are that package's, and the ranges are those of muon.
name: soap
method: {gradient: minibatch, step: torch, torch_class: pytorch_optimizer.SOAP, schedule: cosine, warmup: 0.05}
space:
  alpha: {low: 1.0e-3, high: 2.0e-1, default: 3.0e-3, log: true}
  weight_decay: {low: 1.0e-3, high: 1.0, default: 0.01, log: true, bounded: low}
  batch_size: {low: 16, high: 256, default: 64}
