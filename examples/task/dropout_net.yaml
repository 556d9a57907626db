name: dropout_net
data: custom
dataset: {_target_: spirals.points, rows: 600, arms: 3, seed: 0}
test_dataset: {_target_: spirals.points, rows: 300, arms: 3, seed: 1}
model: custom
module: {_target_: dropout_net.net}
space:
  module.width: {low: 8, high: 256, log: true}
  module.dropout: {low: 0.0, high: 0.5, step: 0.05}
