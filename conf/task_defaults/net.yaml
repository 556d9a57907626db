# @package task
smoothness: 100.0   # a net's nominal smoothness L, which is the unit of the step ranges
block_size: 5       # model=blocks: the side of the square of pixels that a unit sees
depth: 2            # model=mlp: hidden layers; 0 is softmax regression
width: 64           # model=mlp: units in each

# Your own torch code, each as {_target_: dotted.path, argument: value, ...}
module: null        # model=custom: a torch.nn.Module, as `{_target_: dotted.path, argument: value}`
loss_module: null   # maps (outputs, targets) to a mean loss; null: cross-entropy
dataset: null       # data=custom: a map-style data set of pairs, tuples or dicts
test_dataset: null  # the same for the test loss and accuracy
loop: null          # your own training function, in place of a model and data; it needs no torch
