# Lion (Chen et al., 2023), whose authors advise a step 3 to 10 times shorter than AdamW's, and a decay as much larger.
name: lion
method: {gradient: minibatch, step: lion, schedule: cosine, warmup: 0.05}
space:
  alpha: {low: 1.0e-4, high: 2.0e-2, default: 1.0e-3, log: true}
  weight_decay: {low: 3.0e-3, high: 5.0, default: 0.3, log: true, bounded: low}
  batch_size: {low: 16, high: 256, default: 64}
