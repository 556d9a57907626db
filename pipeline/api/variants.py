"""The arguments of `compare` that give variants their own task keys, whose values may be Python objects."""

import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from pipeline.api.arguments import ArrayData, as_target_config, compose_call
from pipeline.config.composition import Config, merged
from pipeline.config.variants import TARGET_KEYS, dotted_items, is_task_key, task_keys
from tasks.errors import InputError


def compose_with_variants(
    arrays: ArrayData, task_objects: Mapping[str, Any], keys: Config, vary: Any, overrides: list[str]
) -> Config:
    """Return the whole config of `compare`, as `compose_call` does, with `vary` and the contestants' task keys.

    Those two do not go through Hydra, which takes no Python objects. `overrides` are further ones for Hydra.
    """
    if not isinstance(vary, Mapping):
        raise InputError("vary= takes a dict of keys, each with a list of values, as in {'task.depth': [2, 4]}")
    lists = {key: _as_list(values) for key, values in dotted_items(dict(vary))}
    if "task.loop" in lists and task_objects["loop"] is None and not keys.get("task"):
        task_objects = {**task_objects, "loop": lists["task.loop"][0]}  # a call must say where its data comes from

    entries = keys.get("per_optimizer")
    own_tasks: Config = {}
    if isinstance(entries, Mapping):
        keys = keys | {"per_optimizer": dict(_without_task_keys(entries))}
        for name, entry in entries.items():
            if isinstance(entry, dict) and task_keys(entry):
                own_tasks[name] = {key: _config_value(key, value) for key, value in task_keys(entry).items()}

    config = compose_call("compare", overrides, arrays, task_objects, keys)
    varied = {
        key: [_config_value(key, value) for value in values] if isinstance(values, list) else values
        for key, values in lists.items()
    }
    return merged(config, {"vary": varied, "per_optimizer": own_tasks})


def _as_list(values: Any) -> Any:
    """Return a tuple, range or array as a list. Anything else is returned as it is, to be checked with the config."""
    return list(values) if isinstance(values, tuple | range | np.ndarray) else values


def _without_task_keys(entries: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Yield each name under `per_optimizer` with its entry, less the keys for the task."""
    for name, entry in entries.items():
        if isinstance(entry, dict):
            entry = {key: value for key, value in entry.items() if not is_task_key(key, value)}
        yield name, entry


def _config_value(key: str, value: Any) -> Any:
    """Return the value of a dotted key as a config holds it. An object for the task becomes a target config."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if value is None or isinstance(value, str | int | float):
        return value
    if key in TARGET_KEYS:
        return as_target_config(key.removeprefix("task."), value)
    if key.startswith(tuple(f"{target}." for target in TARGET_KEYS)):
        argument = key.rpartition(".")[2]
        return as_target_config("module", {argument: value})[argument]
    if isinstance(value, list | tuple):
        return [_config_value(key, item) for item in value]
    if isinstance(value, Mapping):
        return {name: _config_value(key, item) for name, item in value.items()}
    raise InputError(f"{key} takes numbers, text, lists or dicts, and got a {type(value).__name__}")
