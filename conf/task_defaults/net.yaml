# @package task
smoothness: 100.0  # The value to assume for a net's smoothness L, the bound on the curvature of its loss. It scales the search range of the step length, if that range has a `unit` in the optimizer's file. The unit is 1/L for optimizers with plain steps, such as `sgd` and `svrg2`. It is 1/√L for `adagrad`, `adam`, `svrg3` and `svrg4`.
block_size: 5  # For task.model=blocks, the side of the square of pixels that each hidden unit sees.
depth: 2  # For task.model=mlp, the number of hidden layers. 0 gives softmax regression.
width: 64  # For task.model=mlp, the number of units in each hidden layer.
space: {}  # Search ranges for the task's own keys, written like those of an optimizer, as in task.space.module.width={low:16,high:256,log:true}. It takes the arguments of task.module, task.loss_module and task.loop, an mlp's `width` and `depth`, and `smoothing`. A value on the command line, such as task.module.width=64, pins one.

# Your code, each as {_target_: dotted.path, argument: value, ...}
module: null  # For task.model=custom, your torch.nn.Module. Give it as `{_target_: dotted.path, argument: value}`.
loss_module: null  # Your PyTorch loss, given in the same form as task.module. It maps (outputs, targets) to their mean loss. `null` means cross-entropy.
dataset: null  # For task.data=custom, your map-style PyTorch Dataset, given in the same form as task.module. Its items may be pairs, tuples or dicts.
test_dataset: null  # A second Dataset, on which the test loss and accuracy are measured.
loop: null  # Your own training function, given in the same form as task.module. It takes the place of the model and the data, and need not use PyTorch.
command: null  # A program to run for each trial, as one string or a list. No shell reads it. In it, `{NAME}` is a hyperparameter, `{seed}` the run's seed, `{dir}` its folder and `{optimizer}` the optimizer's name. `{flags}` is all hyperparameters as `--name=value`, and `{overrides}` is all as Hydra's `name=value`.
pattern: null  # A regular expression with a named group for each metric, for a task.command that prints no `name: value`, `name=value` or JSON lines.
files: []  # The files or folders that your code reads. If their content changes, the search starts afresh instead of reusing stored results.
