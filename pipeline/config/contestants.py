"""The contestants that the config of `compare` names, each with its optimizer's file, its own keys and its task.

`optimizers` may name groups, which stand for several optimizers and are defined under `lineups`. An entry of
`per_optimizer` with a `base` is a further contestant, which starts from another optimizer's file. `vary` replaces each
of these contestants by one for every combination of values, which join its keys from `per_optimizer`.
"""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from pipeline.config.composition import Config, compose, merged, quoted
from pipeline.config.optimizer import (
    applicable_keys,
    method_and_space,
    suggest_optimizer_key,
    with_loop_method,
    without_label,
)
from pipeline.config.parsing import parse
from pipeline.config.specs import parse_task
from pipeline.config.suggestions import advise_on_name
from pipeline.config.variant_tasks import keys_given_by, variant_task
from pipeline.config.variants import (
    NAME_SEPARATOR,
    Combination,
    Variant,
    VariedKey,
    combinations,
    is_task_key,
    nested,
    parse_vary,
    task_keys,
)
from tasks.errors import InputError

# The Python API puts its `Optimizer` objects in the config under this key: by name, what their files would hold.
PYTHON_OPTIMIZERS = "optimizers from Python"
_KEYS_OF_ANY_OPTIMIZER = ("method", "options")


@dataclass(frozen=True)
class ContestantConfig:
    """One contestant's part of the config, before the keys that are given to all optimizers are applied."""

    name: str  # in results
    label: Any  # what reports call it instead, not yet checked, or None
    listed_as: str  # its optimizer's name under `optimizers` and `per_optimizer`
    file: Config  # the `optimizer` section as that optimizer's file has it
    overrides: Config  # the optimizer keys that only this contestant gets
    task: Config  # its `task` section
    variant: Variant | None
    is_only_from_group: bool  # then it is left out where it cannot run

    @property
    def given_keys(self) -> list[str]:
        """The dotted keys that only this contestant was given. Like those of the command line, they pin a range."""
        variant_keys = self.variant.keys if self.variant else {}
        inner_keys = [inner for key, value in variant_keys.items() for inner in keys_given_by(key, value)]
        return [*(f"optimizer.{key}" for key in self.overrides), *variant_keys, *inner_keys]


def contestant_configs(config: Config) -> list[ContestantConfig]:
    """Return the contestants of a comparison on one task, in order."""
    names, only_from_groups = compared_optimizers(config)
    varied = parse_vary(config.get("vary"))
    unused = {each.key for each in varied}
    offered: list[str] = []
    contestants = []
    for name in names:
        file = _optimizer_file(name, config)
        has_keys = _keys_of_optimizer(name, file, varied, config) if varied else []
        offered += has_keys
        applicable = [each for each in varied if _applies(each.key, has_keys)]
        unused -= {each.key for each in applicable}
        for combination in combinations(applicable):
            contestants.append(
                _contestant(
                    name, file, combination, config, len(names) > 1, is_only_from_group=name in only_from_groups
                )
            )
    if unused:
        key = min(unused)
        suggestion = suggest_optimizer_key(key.split(".")[1], offered).replace("optimizer.", "vary.optimizer.")
        raise InputError("; ".join(filter(None, [f"vary.{key} applies to none of {', '.join(names)}", suggestion])))
    return contestants


def compared_optimizers(config: Config) -> tuple[list[str], list[str]]:
    """Return the names of all optimizers to compare, and the names of those that only a group brought in.

    A group, such as `modern`, is an entry of `lineups` that stands for several optimizers. If an optimizer and a
    group have the same name, the optimizer is meant. The entries of `per_optimizer` that name another optimizer as
    their `base` are compared too.
    """
    requested = parse_names(config["optimizers"], "optimizers")
    entries = _parse_per_optimizer(config)
    names = []
    for name in requested:
        is_group = name in config["lineups"] and not _is_optimizer(name, config)
        names += parse_names(config["lineups"][name] if is_group else name, f"lineups.{name}")
    names = list(dict.fromkeys(names))

    with_base = [name for name, keys in entries.items() if "base" in keys]
    if unknown := entries.keys() - {*names, *with_base}:
        raise InputError(f"per_optimizer.{min(unknown)} is not being compared; {advise_on_name(min(unknown), names)}")
    only_from_groups = [name for name in names if name not in requested]
    return list(dict.fromkeys(names + with_base)), only_from_groups


def parse_names(value: object, key: str) -> list[str]:
    """Return the value of a config key as a list of distinct names. A single name counts as a list of one."""
    names = parse(list[str], [value] if isinstance(value, str) else value, key)
    if not names or len(set(names)) < len(names):
        raise InputError(f"{key} must list one or more names, each once")
    return names


def load_optimizer_file(name: str) -> Config:
    """Return the `optimizer` section that `optimizer=NAME` selects, from conf/ or from the user's --config-dir."""
    return compose("train", [f"optimizer={quoted(name)}"])["optimizer"]


@contextlib.contextmanager
def naming_variant(name: str | None) -> Iterator[None]:
    """Begin the message of any InputError inside the block with this variant's name, if there is one."""
    try:
        yield
    except InputError as error:
        if name:
            error.args = (f"for {name}: {error}",)
        raise


def _contestant(
    listed_as: str,
    file: Config,
    combination: Combination,
    config: Config,
    is_one_of_several: bool,
    is_only_from_group: bool,
) -> ContestantConfig:
    """Return the contestant that an optimizer becomes with one combination of varied values, which may be empty.

    Its name begins with the optimizer's if that `is_one_of_several`.
    """
    entry = config["per_optimizer"].get(listed_as, {})
    overrides = _optimizer_keys(entry)
    for key, value in combination.keys.items():
        if key.startswith("optimizer."):
            overrides = merged(overrides, nested(key.removeprefix("optimizer."), value))

    section = merged(file, overrides)
    name = listed_as if "base" in entry and "name" not in entry else str(section["name"])
    label = section["label"] if section != without_label(section) else None
    if combination.name and is_one_of_several:
        name = f"{name}{NAME_SEPARATOR}{combination.name}"
        label = label and f"{label}{NAME_SEPARATOR}{combination.name}"
    elif combination.name:
        name = combination.name
        label = None

    own_keys = task_keys(entry) | combination.keys
    task = config["task"]
    with naming_variant(name if own_keys else None):
        if own_keys:
            own_task_keys = {key: value for key, value in own_keys.items() if key.startswith("task.")}
            task = variant_task(config | {"optimizer": merged(config["optimizer"], overrides)}, own_task_keys)
        file = with_loop_method(file, parse_task(task))
    variant = Variant(optimizer=str(section["name"]), keys=own_keys) if own_keys else None
    return ContestantConfig(name, label, listed_as, file, overrides, task, variant, is_only_from_group)


def _optimizer_file(name: str, config: Config) -> Config:
    """Return the `optimizer` section of one compared optimizer as its file has it, before any override.

    An entry of `per_optimizer` with a `base` gets the file of that base. It does not inherit the base's label, or the
    base's own `per_optimizer` keys.
    """
    entry = config["per_optimizer"].get(name, {})
    base = entry.get("base")
    source = name if base is None else parse(str, base, f"per_optimizer.{name}.base")
    section = {"name": source} | (config.get(PYTHON_OPTIMIZERS, {}).get(source) or load_optimizer_file(source))
    if base is None:
        return section
    # With task keys it still runs its base, under the name by which a user's loop and the stored studies know that.
    return without_label(section) | ({} if task_keys(entry) else {"name": name})


def _optimizer_keys(entry: Config) -> Config:
    """Return the keys of a `per_optimizer` entry that are for the optimizer."""
    return {key: value for key, value in entry.items() if key != "base" and not is_task_key(key, value)}


def _keys_of_optimizer(name: str, file: Config, varied: Sequence[VariedKey], config: Config) -> list[str]:
    """Return what can follow `vary.optimizer.` for one optimizer: its keys, and `space.NAME` for its ranges."""
    # All variants have a user's loop or none has, so the first shows which method the optimizer has.
    first = next(combinations([each for each in varied if each.key.startswith("task.")]))
    contestant = _contestant(name, file, first, config, is_one_of_several=False, is_only_from_group=False)
    method, space = method_and_space(merged(contestant.file, contestant.overrides))
    searchable = [range_name.partition(".")[0] for range_name in (*space, *method.update_rule.settings)]
    return [*applicable_keys(method, space), *_KEYS_OF_ANY_OPTIMIZER, *(f"space.{each}" for each in searchable)]


def _applies(varied_key: str, optimizer_keys: Sequence[str]) -> bool:
    """Return whether a varied key applies to an optimizer that has these keys. A task's key applies to all."""
    return varied_key.startswith("task.") or any(
        f"{varied_key}.".startswith(f"optimizer.{key}.") for key in optimizer_keys
    )


def _parse_per_optimizer(config: Config) -> dict[str, Config]:
    """Return the `per_optimizer` section, after checking that it has a dict of keys for each name."""
    for name, keys in parse(Config, config["per_optimizer"], "per_optimizer").items():
        if not isinstance(keys, dict):
            raise InputError(f"per_optimizer.{name} holds keys, as in per_optimizer.{name}.batch_size=1")
    return config["per_optimizer"]


def _is_optimizer(name: str, config: Config) -> bool:
    """Return whether a name stands for an optimizer: a file, an entry with a `base`, or a Python object."""
    try:
        _optimizer_file(name, config)
    except InputError:
        return False
    return True
