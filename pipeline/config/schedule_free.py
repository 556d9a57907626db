"""Detection of schedule-free optimizers, which average their iterates instead of following a schedule."""

import contextlib
from typing import Any

from pipeline.config.optimizer import OptimizerSpec, parse_optimizer
from pipeline.config.specs import RunSpec
from pipeline.methods.hyperparameters import Hyperparameters
from pipeline.methods.torch_source import build_torch_arguments, has_train_and_eval, import_torch_source
from tasks.spec import TaskSpec
from tasks.user_code import target_configs
from tasks.user_code.random_stream import RandomStream


def is_schedule_free(config: dict[str, Any], task: TaskSpec) -> bool:
    """Return whether an `optimizer` section names a torch optimizer that has train() and eval() methods.

    Those methods mark a schedule-free optimizer. A class is inspected. A factory function has to be called, at its
    default hyperparameters, to see what it makes.
    """
    optimizer = parse_optimizer(config, task, "uniform")
    method = optimizer.method
    if not method.step_rule.delegates:  # it is not a torch optimizer
        return False
    source = import_torch_source(method)
    if method.torch_class:
        return has_train_and_eval(source)
    from torch import nn

    hyperparameters = _default_hyperparameters(optimizer, task)
    # If the factory raises, its first real run will report the error.
    with contextlib.suppress(Exception), RandomStream(0).active():
        model = target_configs.build(task.module) if task.module else nn.Sequential(nn.Linear(2, 2), nn.Linear(2, 2))
        created = source(model, **build_torch_arguments(method, hyperparameters, 1))
        torch_optimizers = created if isinstance(created, list | tuple) else [created]
        return any(map(has_train_and_eval, torch_optimizers))
    return False


def _default_hyperparameters(optimizer: OptimizerSpec, task: TaskSpec) -> Hyperparameters:
    """Return the pinned values, and for the rest each range's default, or its first value if it has none."""
    params = {}
    for name, search_range in optimizer.space.items():
        params[name] = search_range.ends[0] if search_range.default is None else search_range.default
    # A job with one set of hyperparameters (one "lane") is built only to convert them to the form that engines take.
    run = RunSpec(task=task, optimizer=optimizer, passes=1)
    (hyperparameters,) = run.job([params | optimizer.pinned | {"l2": 0}]).lanes
    return hyperparameters
