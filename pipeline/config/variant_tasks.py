"""The task of a variant, and the checks of variants that need no data."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any

from pipeline.config.composition import Config, merged
from pipeline.config.hints import config_hints
from pipeline.config.interpolations import resolve_again
from pipeline.config.specs import StudySpec
from pipeline.config.suggestions import did_you_mean, nearest_keys
from pipeline.config.variants import TARGET_KEYS, Variant
from tasks.errors import InputError
from tasks.options.data import DataOptions
from tasks.spec import TaskSpec

# These keys of the data say how a row becomes features, or how much it counts. The others choose rows or labels.
_KEYS_THAT_KEEP_ROWS = ("intercept", "scale", "class_weight", "ignore", "keep", "categorical")
_ROW_KEYS = [field.name for field in dataclasses.fields(DataOptions) if field.name not in _KEYS_THAT_KEEP_ROWS]
_SAME_FOR_ALL = {"task.name": "it names the comparison", "task.space": "all contestants get the same task ranges"}


def variant_task(config: Config, keys: Mapping[str, Any]) -> Config:
    """Return the config's `task` section with these dotted keys set, such as {"task.module.depth": 4}.

    Interpolations follow the new values.
    """
    if keys.get("task.module") or keys.get("task.module._target_"):
        keys = {"task.model": "custom", **keys}
    elif keys.get("task.model", "custom") != "custom":  # a built-in model takes the place of the task's module
        keys = {"task.module": None, **keys}

    task = config["task"]
    changed = []
    for key, value in sorted(keys.items(), key=_order_of_setting):
        _check_may_differ(key)
        inner_key = key.removeprefix("task.")
        if key in TARGET_KEYS and isinstance(value, str):
            value = {"_target_": value}
        changed += _keys_replaced_by(inner_key, value, task)
        task = _with_value(task, inner_key, value, key)
    return resolve_again(config | {"task": task}, changed)


def check_variants(specs: Mapping[str, StudySpec], variants: Mapping[str, Variant]) -> None:
    """Raise InputError if the contestants' configs name different rows, or if what sets variants apart has no effect.

    `workflows.comparability` makes the checks that need the data.
    """
    if not variants:
        return
    for (first_name, first), (second_name, second) in itertools.combinations(specs.items(), 2):
        pair = f"{first_name} and {second_name}"
        if first.run.engine_kind.reads_task_data != second.run.engine_kind.reads_task_data:
            raise InputError(f"{pair} cannot be judged on the same rows, as only one of them reads its data itself")
        for key in (*_ROW_KEYS, "test_dataset"):
            if getattr(first.run.task, key) != getattr(second.run.task, key):
                raise InputError(
                    f"{pair} would not be judged on the same rows, as task.{key} changes the data or its split. "
                    f"Give all contestants one value, or run a comparison for each with --multirun task.{key}=A,B"
                )
        if first == second:
            keys = {key for name in (first_name, second_name) if name in variants for key in variants[name].keys}
            raise InputError(f"{pair} are the same: their values of {', '.join(sorted(keys))} change nothing here")
    for key in dict.fromkeys(key for variant in variants.values() for key in variant.keys):
        _check_has_effect(key, [specs[name] for name, variant in variants.items() if key in variant.keys])


def no_effect_hint(key: str, spec: StudySpec) -> str | None:
    """Return the hint that this dotted key does nothing in a study, or None if there is no such hint."""
    return next((hint for hint in config_hints(spec.run) if hint.startswith(f"{key} does nothing")), None)


def _check_has_effect(key: str, specs: list[StudySpec]) -> None:
    """Raise InputError if a key does nothing in any of the studies that set it."""
    name = key.removeprefix("task.")
    # A key at its default value never gets a hint.
    changed = [spec for spec in specs if getattr(spec.run.task, name, None) != getattr(TaskSpec, name, None)]
    hints = [no_effect_hint(key, spec) for spec in changed or specs]
    if all(hints):
        raise InputError(f"{str(hints[0]).removesuffix('.')}, so it cannot set variants apart")


def _check_may_differ(key: str) -> None:
    """Raise InputError if all contestants must have the same value of this key."""
    section = ".".join(key.split(".")[:2])
    if section in _SAME_FOR_ALL:
        raise InputError(f"{section} cannot differ between contestants, as {_SAME_FOR_ALL[section]}")


def _order_of_setting(item: tuple[str, Any]) -> int:
    """Return a sort key by which a section, such as task.module, is set before the keys inside it."""
    return item[0].removesuffix("._target_").count(".")


def _with_value(section: Config, path: str, value: Any, full_key: str) -> Config:
    """Return a copy of `section` with the value at a dotted path. `full_key` is that key's name in messages."""
    name, dot, rest = path.partition(".")
    old: Any = section.get(name)
    if not dot:
        return section | {name: merged(old, value) if _is_merged_into(old, value) else value}
    parent = full_key.removesuffix(f".{rest}")
    if parent in TARGET_KEYS and isinstance(old, str):
        old = {"_target_": old}
    if old is None and rest == "_target_":
        old = {}
    if not isinstance(old, dict):
        problem = f"this task has no {parent}" if old is None else f"{parent} has no keys inside it"
        nearest = nearest_keys(full_key, [f"task.{field.name}" for field in dataclasses.fields(TaskSpec)])
        raise InputError("; ".join(filter(None, [f"{full_key} cannot be set, as {problem}", did_you_mean(nearest)])))
    return section | {name: _with_value(old, rest, value, full_key)}


def _is_merged_into(old: Any, new: Any) -> bool:
    """Return whether a new value adds to a target's arguments. A different `_target_` brings its own arguments."""
    if not (isinstance(old, dict) and isinstance(new, dict) and "_target_" in old):
        return False
    return new.get("_target_", old["_target_"]) == old["_target_"]


def _keys_replaced_by(key: str, value: Any, task: Config) -> list[str]:
    """Return the dotted keys inside `task` whose values are lost if `key` gets this value."""
    old: Any = task
    for name in key.split("."):
        old = old.get(name) if isinstance(old, dict) else None
    return keys_given_by(key, value) if _is_merged_into(old, value) else [key]


def keys_given_by(key: str, value: Any) -> list[str]:
    """Return the dotted keys to which KEY=VALUE gives a value: the key itself, or those inside a dict."""
    if not isinstance(value, dict):
        return [key]
    return [inner for name, item in value.items() for inner in keys_given_by(f"{key}.{name}", item)]
