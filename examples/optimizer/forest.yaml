name: forest
space:
  max_depth: {low: 1, high: 16, integer: true}
  criterion: {choices: [gini, entropy]}
  max_features: {low: 0.05, high: 1.0, log: true}
