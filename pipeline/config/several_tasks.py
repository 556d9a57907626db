"""The config of `compare` once for each of `tasks`."""

import dataclasses
from collections.abc import Sequence

from pipeline.config.comparison import compared, names
from pipeline.config.composition import Config, compose, quoted
from pipeline.config.parsing import parse
from tasks.errors import InputError
from tasks.options.checking import checked_dataclass
from tasks.options.data import DataOptions
from tasks.options.inapplicable_keys import keys_in_use

_OF_DATA = {field.name for field in dataclasses.fields(DataOptions)}
_FOR_ALL = ("task", "tasks", "level", "store", "out", "workers", "storage", "tracking_uri", "recompute", "executor")


@checked_dataclass
class TaskLineup:
    tasks: dict[str, list[str]]  # with the overrides of each
    overrides: tuple[str, ...] = ()
    per_optimizer: tuple[str, ...] = ()  # as NAME.KEY=VALUE


def task_configs(config: Config, overrides: Sequence[str]) -> list[Config]:
    """A key under `task` goes to every task that has it, and one under `per_task.NAME` to that one."""
    listed = {} if config["tasks"] is None else _with_lineups(config)
    if unknown := config["per_task"].keys() - set(listed):
        raise InputError(f"per_task.{min(unknown)} is not among tasks=[{','.join(listed)}]")
    if not listed:
        return [config]
    common = [each for each in overrides if _key(each) != "task" and not _key(each).startswith("per_task")]
    of_tasks = [each for each in common if _key(each).startswith("task.")]
    configs = []
    unused = set(of_tasks)
    for task in listed:
        words = [*(each for each in common if each not in of_tasks), f"task={quoted(task)}"]
        own = _own_overrides(task, overrides, config)
        data = [each for each in of_tasks + own if _key(each) == "task.data"]
        bare = compose("compare", words + data)["task"]
        applies = [each for each in of_tasks if _has(bare, _key(each).split(".")[1:])]
        unused -= set(applies)
        configs.append(_composed(listed[task], words + applies + own))
    if unused:
        raise InputError(f"{_key(min(unused))} applies to none of {', '.join(listed)}")
    if len({each["task"]["name"] for each in configs}) < len(configs):
        raise InputError("two of the tasks have the same task.name; give each its own")
    return configs


def _with_lineups(config: Config) -> dict[str, list[str]]:
    """Each task, with the overrides that its line-up gives it."""
    listed: dict[str, list[str]] = {}
    for name in names(config["tasks"], "tasks"):
        lineup = parse(TaskLineup, config["task_lineups"].get(name, {"tasks": {name: []}}), f"task_lineups.{name}")
        for_one = [f"per_optimizer.{each}" for each in lineup.per_optimizer]
        listed |= {task: [*lineup.overrides, *own, *for_one] for task, own in lineup.tasks.items()}
    return listed


def _composed(of_lineup: list[str], typed: list[str]) -> Config:
    """What was typed wins. A line-up's keys for an optimizer that is not compared are left out."""
    for_one = [each for each in of_lineup if _key(each).startswith("per_optimizer.")]
    for_all = [each for each in of_lineup if each not in for_one]
    config = compose("compare", for_all + typed)
    present = compared(config)[0]
    given = set(map(_key, typed))
    parts = {each: _key(each).split(".", 2) for each in for_one}
    kept = [each for each, (_, name, key) in parts.items() if name in present and f"optimizer.{key}" not in given]
    return compose("compare", for_all + kept + typed) if kept else config


def _key(override: str) -> str:
    return override.lstrip("+~").partition("=")[0]


def _own_overrides(task: str, overrides: Sequence[str], config: Config) -> list[str]:
    """`per_task.web.l2` may stand for `per_task.web.task.l2`."""
    start = f"per_task.{task}."
    own = []
    for override in (each.lstrip("+").removeprefix(start) for each in overrides if _key(each).startswith(start)):
        if _key(override) in _FOR_ALL:
            raise InputError(f"{_key(override)} is the same for all tasks; take it out of per_task.{task}")
        own.append(override if _key(override).partition(".")[0] in config else f"task.{override}")
    if config["per_task"].get(task) and not own:
        raise InputError(f"give the keys of per_task.{task} one by one, as in per_task.{task}.passes=10")
    return own


def _has(task: Config, path: list[str]) -> bool:
    """An argument of a recipe must be in the task's file."""
    if len(path) > 1:
        inner = task.get(path[0])
        return isinstance(inner, dict) and (path[1] in inner if len(path) == 2 else _has(inner, path[1:]))
    return path[0] not in _OF_DATA or path[0] in keys_in_use(task.get("data"))
