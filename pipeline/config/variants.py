"""The `vary` section of a config: which keys are varied, the combinations of their values, and their names.

Each combination becomes keys of a contestant, as if they had been written under `per_optimizer`.
"""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from pipeline.config.composition import Config, known_keys
from pipeline.config.suggestions import did_you_mean, nearest_keys
from tasks.errors import InputError
from tasks.options.checking import checked_dataclass
from tasks.user_code.objects import bare_name_of

NAME_SEPARATOR = "+"  # as in adam+depth=4. A comma or a space would be misread in a list of names.
TARGET_KEYS = ("task.module", "task.loss_module", "task.dataset", "task.test_dataset", "task.loop")
_UNSAFE_IN_NAMES = re.compile(r"[^A-Za-z0-9_.,+=@()\[\]-]+")
_MOST_VALUE_CHARACTERS = 40
_EXAMPLE = "vary.task.depth=[2,4]"
# Keys that look as if they could be varied, with what to do instead.
_ALTERNATIVES = {
    "optimizer": "list the optimizers, as in optimizers=[sgd,adam]",
    "optimizer.name": "list the optimizers, as in optimizers=[sgd,adam]",
    "optimizer.base": "list the optimizers, as in optimizers=[sgd,adam]",
    "optimizer.label": "it changes no result",
    "task": "different tasks have different rows. To compare on each of them, write tasks=[A,B]",
}


@checked_dataclass
class Variant:
    """A contestant that comes from `vary`, or that has task keys under `per_optimizer`."""

    optimizer: str  # the name of the optimizer that it runs
    keys: dict[str, Any]  # what sets it apart, by dotted key, as in {"task.depth": 4}


class VariedKey(NamedTuple):
    """One key under `vary`."""

    key: str  # dotted, such as "task.module.depth"
    values: dict[str, Any]  # by their part of a contestant's name, such as "depth=4"


class Combination(NamedTuple):
    """One value for each of some varied keys."""

    name: str  # such as "depth=4+width=64", or "" for no keys
    keys: dict[str, Any]  # the values, by dotted key


def contestant_noun(variants: Mapping[str, Variant]) -> str:
    """Return the word for a contestant in a comparison that has these variants, which may be none."""
    return "variant" if variants else "optimizer"


def has_variants(config: Config) -> bool:
    """Return whether the config of `compare` varies a key, or gives some contestant its own task keys."""
    entries = config["per_optimizer"].values() if isinstance(config["per_optimizer"], dict) else ()
    return bool(config.get("vary")) or any(isinstance(entry, dict) and task_keys(entry) for entry in entries)


def parse_vary(section: object) -> list[VariedKey]:
    """Check the `vary` section, whose keys may be nested or dotted, and return its keys with their named values."""
    if not section:
        return []
    if not isinstance(section, dict):
        raise InputError(f"vary holds keys, each with a list of values, as in {_EXAMPLE}")
    lists = {key: values for key, values in dotted_items(section) if values is not None}
    for key, values in lists.items():
        _check_varied_key(key, values)
    varied = []
    for key, values in lists.items():
        short_key = _short_key(key, list(lists))
        names = [f"{short_key}={text}" for text in _distinct_texts(key, values)]
        varied.append(VariedKey(key, dict(zip(names, values, strict=True))))
    return varied


def combinations(varied: Sequence[VariedKey]) -> Iterator[Combination]:
    """Yield every combination of these keys' values. Without keys there is one, which is empty."""
    for names in itertools.product(*(each.values for each in varied)):
        keys = {each.key: each.values[name] for each, name in zip(varied, names, strict=True)}
        yield Combination(NAME_SEPARATOR.join(names), keys)


def is_task_key(key: object, value: object) -> bool:
    """Return whether a key of a `per_optimizer` entry is for the task. An optimizer may have an argument `task`."""
    return str(key).startswith("task.") or (key == "task" and isinstance(value, dict))


def task_keys(entry: Config) -> dict[str, Any]:
    """Return the task keys of a `per_optimizer` entry in dotted form, as in {"task.module.depth": 4}."""
    return dict(dotted_items({key: value for key, value in entry.items() if is_task_key(key, value)}))


def nested(key: str, value: Any) -> Config:
    """Return a dotted key and its value as nested dicts."""
    first, dot, rest = key.partition(".")
    return {first: nested(rest, value) if dot else value}


def dotted_items(section: dict[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the dotted key and the value of each leaf of nested dicts."""
    for name, value in section.items():
        key = f"{prefix}{name}"
        if isinstance(value, dict) and not _is_one_value(key, value):
            yield from dotted_items(value, f"{key}.")
        else:
            yield key, value


def _is_one_value(key: str, value: dict[Any, Any]) -> bool:
    """Return whether a dict is a value as a whole: class weights, or a target with its arguments."""
    return key == "task.class_weight" or (isinstance(value.get("_target_"), str) and len(value) > 1)


def _check_varied_key(key: str, values: object) -> None:
    """Raise InputError unless this is a key of the task or the optimizer, with a list of different values."""
    if key in _ALTERNATIVES:
        raise InputError(f"vary.{key} is not possible; {_ALTERNATIVES[key]}")
    if not key.startswith(("task.", "optimizer.")):
        raise InputError(f"vary.{key} is no key of the task or the optimizer; {_advise_on_key(key)}")
    if not isinstance(values, list | tuple) or len(values) < 2:
        raise InputError(f"vary.{key} takes a list of two or more values, as in vary.{key}=[A,B]")
    for first, second in itertools.combinations(values, 2):
        if first == second and isinstance(first, bool) == isinstance(second, bool):
            raise InputError(f"vary.{key} lists {_as_text(first)} twice")


def _advise_on_key(key: str) -> str:
    """Return what to do about a key under `vary` that belongs to neither the task nor the optimizer."""
    keys = known_keys("compare")
    if key in keys or key.startswith("search."):
        return f"all variants get the same budget and search. For a comparison at each value, use --multirun {key}=A,B"
    variable = [f"vary.{known}" for known in keys if known.startswith(("task.", "optimizer."))]
    return did_you_mean(nearest_keys(key, variable)) or f"give the whole key, as in {_EXAMPLE}"


def _short_key(key: str, all_keys: Sequence[str]) -> str:
    """Return the shortest end of a dotted key that no other varied key ends with, as `depth` for task.module.depth."""
    parts = key.removesuffix("._target_").split(".")
    others = [other.removesuffix("._target_") for other in all_keys if other != key]
    for count in range(1, len(parts) + 1):
        end = ".".join(parts[-count:])
        is_ambiguous = any(f".{other}".endswith(f".{end}") for other in others)
        if not is_ambiguous and not end.isdigit():  # an index, as in betas.0, says nothing alone
            break
    return _UNSAFE_IN_NAMES.sub("_", end)


def _distinct_texts(key: str, values: Sequence[Any]) -> list[str]:
    """Return a different short text for each of a key's values, made of characters that are safe in any name."""
    is_path = key in TARGET_KEYS or key.endswith("._target_")
    briefs = [_target_name(value, is_path) or _as_text(value) for value in values]
    for texts in (briefs, [_as_text(value) for value in values]):
        safe = [_UNSAFE_IN_NAMES.sub("_", text)[:_MOST_VALUE_CHARACTERS] for text in texts]
        if len({text.lower() for text in safe}) == len(values):  # some file systems ignore case
            return safe
    return [f"{text}({number})" for number, text in enumerate(safe, 1)]


def _target_name(value: Any, is_path: bool) -> str:
    """Return the bare name of the class or function that a value names, or "" if it names none."""
    if isinstance(value, dict) and "_target_" in value:
        return bare_name_of(str(value["_target_"]))
    return bare_name_of(value) if is_path and isinstance(value, str) else ""


def _as_text(value: Any) -> str:
    """Return a value much as it is typed on the command line. A target config reads like a call."""
    if value is None:
        return "null"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, list | tuple):
        return f"[{','.join(map(_as_text, value))}]"
    if isinstance(value, dict):
        arguments = [f"{name}={_as_text(item)}" for name, item in value.items() if name != "_target_"]
        return f"{_target_name(value, is_path=False)}({','.join(arguments)})"
    return str(value)
