name: boosting
space:
  max_depth: {low: 1, high: 6, integer: true}
  learning_rate: {low: 0.01, high: 1.0, log: true}
  max_features: {low: 0.05, high: 1.0, log: true}
