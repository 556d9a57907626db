"""The keys of a task that can differ from trial to trial, because its data does not depend on them."""

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeVar

from tasks.errors import InputError

Spec = TypeVar("Spec")

TASK_PREFIX = "task."  # among a trial's hyperparameters, it marks the task's
TARGET_SECTIONS = ("module", "loss_module", "loop")  # any argument of these can differ
NET_KEYS = ("width", "depth")
PLAIN_KEYS = (*NET_KEYS, "smoothing")


def task_values_in(params: Mapping[str, Any]) -> dict[str, Any]:
    """Return the task's hyperparameters among those of a trial, by their keys inside `task`."""
    return {name.removeprefix(TASK_PREFIX): value for name, value in params.items() if name.startswith(TASK_PREFIX)}


def with_values(spec: Spec, values: Mapping[str, Any]) -> Spec:
    """Return a copy of a task's spec with a trial's values at dotted keys, such as {"module.width": 64}.

    Raises:
        InputError: if a key cannot differ between trials, or a value would name other code to run.
    """
    changes: dict[str, Any] = {}
    for key, value in values.items():
        section, *path = key.split(".")
        if section not in (TARGET_SECTIONS if path else PLAIN_KEYS):
            raise InputError(f"task.{key} cannot differ between trials")
        # The code that a task names is hashed into a study's key, and `replay` asks before it runs it.
        if "_target_" in path or names_code(value):
            raise InputError(f"task.{key} cannot name other code for each trial")
        changes[section] = with_value(changes.get(section, getattr(spec, section)), path, value, TASK_PREFIX + key)
    return dataclasses.replace(spec, **changes) if changes else spec  # type: ignore[type-var]


def names_code(value: Any) -> bool:
    """Return whether a value has a `_target_`, at any depth."""
    if isinstance(value, dict):
        return "_target_" in value or names_code(list(value.values()))
    return isinstance(value, list | tuple) and any(map(names_code, value))


def with_value(container: Any, path: list[str], value: Any, key: str) -> Any:
    """Return a copy of nested dicts and lists with `value` at `path`. `key` is the path's name in messages."""
    if not path:
        return value
    name, *rest = path
    if isinstance(container, dict) and (name in container or not rest):
        return container | {name: with_value(container.get(name), rest, value, key)}
    if isinstance(container, list) and name.isdigit() and int(name) < len(container):
        index = int(name)
        return [*container[:index], with_value(container[index], rest, value, key), *container[index + 1 :]]
    raise InputError(f"the task has no place for {key}: write what holds it in the task's file")
