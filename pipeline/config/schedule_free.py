"""Which of users' optimizers average their iterates in place of following a schedule."""

import contextlib
from typing import Any

from pipeline.config.optimizer import parse_optimizer
from pipeline.config.specs import RunSpec
from pipeline.methods.torch_source import arguments_for, has_modes, source_of
from tasks.spec import TaskSpec
from tasks.user_code import target_configs
from tasks.user_code.random_stream import RandomStream


def is_schedule_free(config: dict[str, Any], task: TaskSpec) -> bool:
    """A class shows it by having train() and eval(). A factory is asked for an optimizer, at its default settings."""
    optimizer = parse_optimizer(config, task, "uniform")
    method = optimizer.method
    if not method.step_rule.delegates:
        return False
    source = source_of(method)
    if method.torch_class:
        return has_modes(source)
    from torch import nn

    params = {
        name: given.ends[0] if given.default is None else given.default for name, given in optimizer.space.items()
    }
    (settings,) = RunSpec(task=task, optimizer=optimizer, passes=1).job([params | optimizer.pinned | {"l2": 0}]).lanes
    with contextlib.suppress(Exception), RandomStream(0).active():  # its run will report the error
        model = target_configs.build(task.module) if task.module else nn.Sequential(nn.Linear(2, 2), nn.Linear(2, 2))
        made = source(model, **arguments_for(method, settings, 1))
        return any(map(has_modes, made if isinstance(made, list | tuple) else [made]))
    return False
