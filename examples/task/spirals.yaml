name: spirals
data: custom
dataset: {_target_: spirals.points, rows: 600, arms: 3, seed: 0}
test_dataset: {_target_: spirals.points, rows: 300, arms: 3, seed: 1}
model: custom
module: {_target_: spirals.net, width: 32, arms: 3}
loss_module: {_target_: torch.nn.CrossEntropyLoss, label_smoothing: 0.01}
l2: 1.0e-4
