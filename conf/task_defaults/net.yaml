# @package task
smoothness: 100.0  # a net's nominal smoothness constant L; search ranges of the step length are in units of 1/L or 1/√L
block_size: 5  # for model=blocks, the side of the square of pixels that a hidden unit sees
depth: 2  # for model=mlp, the number of hidden layers; 0 is softmax regression
width: 64  # for model=mlp, the number of units in each hidden layer

# Your code, each as {_target_: dotted.path, argument: value, ...}
module: null  # for model=custom, your torch.nn.Module, as `{_target_: dotted.path, argument: value}`
loss_module: null  # your torch loss, which maps (outputs, targets) to their mean loss; null: cross-entropy
dataset: null  # for data=custom, your map-style torch Dataset of pairs, tuples or dicts
test_dataset: null  # a Dataset like that for the test loss and accuracy
loop: null  # your training function, in place of a model and data; it need not use torch
files: []  # the files or folders that your code reads; their content is part of a study's key
