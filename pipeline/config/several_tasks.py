"""The config of `compare tasks=[...]`, composed once for each task."""

import dataclasses
from collections.abc import Sequence

from pipeline.config.composition import Config, compose, override_key, quoted
from pipeline.config.contestants import compared_optimizers, parse_names
from pipeline.config.parsing import parse
from pipeline.config.ranges import flat_ranges
from tasks.errors import InputError
from tasks.options.checking import checked_dataclass
from tasks.options.data import DataOptions
from tasks.options.inapplicable_keys import keys_in_use
from tasks.options.trial_values import NET_KEYS

_DATA_KEYS = {field.name for field in dataclasses.fields(DataOptions)}
_SAME_FOR_ALL_TASKS = (
    "task",
    "tasks",
    "level",
    "store",
    "out",
    "workers",
    "storage",
    "tracking_uri",
    "recompute",
    "executor",
)


@checked_dataclass
class TaskGroup:
    """An entry of `task_lineups`: a name for several tasks, with overrides for them."""

    tasks: dict[str, list[str]]  # by task, the overrides for that task only
    overrides: tuple[str, ...] = ()  # for all of the tasks
    per_optimizer: tuple[str, ...] = ()  # as NAME.KEY=VALUE; used only if that optimizer is compared


def task_configs(config: Config, overrides: Sequence[str]) -> list[Config]:
    """Return a config for each task in `tasks`, or just `config` if that key is not set.

    `overrides` are those of the command line. A key under `task` goes to every task that has it, and one under
    `per_task.NAME` to that task only.
    """
    group_overrides = {} if config["tasks"] is None else _expand_groups(config)
    tasks = list(group_overrides)
    if unknown := config["per_task"].keys() - set(tasks):
        raise InputError(f"per_task.{min(unknown)} is not among tasks=[{','.join(tasks)}]")
    if not tasks:
        return [config]

    task_overrides, other_overrides = _split_overrides(overrides)
    unused = set(task_overrides)
    configs = []
    for task in tasks:
        base = [*other_overrides, f"task={quoted(task)}"]
        per_task = _per_task_overrides(task, overrides, config)
        # The data decides which of the other task keys apply, so it is set first.
        data = [override for override in task_overrides + per_task if override_key(override) == "task.data"]
        section = compose("compare", base + data)["task"]
        applicable = [
            override for override in task_overrides if _task_has_key(section, override_key(override).split(".")[1:])
        ]
        unused -= set(applicable)
        configs.append(_compose_task(group_overrides[task], base + applicable + per_task))

    if unused:
        raise InputError(f"{override_key(min(unused))} applies to none of {', '.join(tasks)}")
    if len({task_config["task"]["name"] for task_config in configs}) < len(configs):
        raise InputError("two of the tasks have the same task.name; give each its own")
    return configs


def _expand_groups(config: Config) -> dict[str, list[str]]:
    """Return each task that `tasks` names, directly or through a group, with the overrides that its group gives it.

    A group, such as `deep`, is an entry of `task_lineups` that stands for several tasks.
    """
    overrides_by_task: dict[str, list[str]] = {}
    for name in parse_names(config["tasks"], "tasks"):
        group_of_one: Config = {"tasks": {name: []}}
        group = parse(TaskGroup, config["task_lineups"].get(name, group_of_one), f"task_lineups.{name}")
        per_optimizer = [f"per_optimizer.{override}" for override in group.per_optimizer]
        for task, task_overrides in group.tasks.items():
            overrides_by_task[task] = [*group.overrides, *task_overrides, *per_optimizer]
    return overrides_by_task


def _split_overrides(overrides: Sequence[str]) -> tuple[list[str], list[str]]:
    """Return the overrides of keys under `task`, and all others, leaving out `task=` itself and `per_task`."""
    task_overrides = []
    other_overrides = []
    for override in overrides:
        key = override_key(override)
        if key.startswith("task."):
            task_overrides.append(override)
        elif key != "task" and not key.startswith("per_task"):
            other_overrides.append(override)
    return task_overrides, other_overrides


def _compose_task(from_group: list[str], from_user: list[str]) -> Config:
    """Compose one task's config from its group's overrides and the user's, which win.

    A group is a name for several tasks, such as `tasks=deep`. Its `per_optimizer` overrides are left out if that
    optimizer is not being compared, or if the user has set the same key for all optimizers.
    """
    per_optimizer = [override for override in from_group if override_key(override).startswith("per_optimizer.")]
    general = [override for override in from_group if override not in per_optimizer]
    config = compose("compare", general + from_user)
    contestants, _ = compared_optimizers(config)
    user_keys = set(map(override_key, from_user))
    kept = []
    for override in dict.fromkeys(per_optimizer):
        _, optimizer, key = override_key(override).split(".", 2)
        if optimizer in contestants and f"optimizer.{key}" not in user_keys:
            kept.append(override)
    return compose("compare", general + kept + from_user) if kept else config


def _per_task_overrides(task: str, overrides: Sequence[str], config: Config) -> list[str]:
    """Return the overrides under `per_task.TASK`, with that prefix removed.

    A key that the config lacks at its top level belongs to the task, so `per_task.web.l2` becomes `task.l2`.
    """
    prefix = f"per_task.{task}."
    selected = []
    for full_override in overrides:
        if not override_key(full_override).startswith(prefix):
            continue
        override = full_override.lstrip("+").removeprefix(prefix)
        key = override_key(override)
        if key in _SAME_FOR_ALL_TASKS:
            raise InputError(f"{key} is the same for all tasks; take it out of per_task.{task}")
        selected.append(override if key.partition(".")[0] in config else f"task.{override}")
    if config["per_task"].get(task) and not selected:
        raise InputError(f"give the keys of per_task.{task} one by one, as in per_task.{task}.passes=10")
    return selected


def _task_has_key(section: Config, path: list[str]) -> bool:
    """Return whether a key, given as its parts after `task.`, applies to the task with this `task` section.

    A key about data must be one that this kind of data uses. A nested key, such as `module.width`, is an argument of
    something that the task instantiates, and must already be in the task's file.
    """
    name, *rest = path
    if not rest:
        return name not in _DATA_KEYS or name in keys_in_use(section.get("data"))
    if name == "space":  # a range goes to the tasks that have its key, or a range for that key already
        key = ".".join(rest)
        has_range = any(f"{key}.".startswith(f"{known}.") for known in flat_ranges(section.get("space") or {}))
        has_net_key = rest[0] in NET_KEYS and section.get("model") == "mlp"
        return has_range or has_net_key or (rest[0] not in NET_KEYS and _task_has_key(section, rest[:2]))
    inner = section.get(name)
    if ".".join(path) in flat_ranges(section.get("space") or {}):
        return True
    if not isinstance(inner, dict):
        return False
    return rest[0] in inner if len(rest) == 1 else _task_has_key(inner, rest)
