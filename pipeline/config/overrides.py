"""What a config cannot show once it is composed: which of its values were given as overrides, and so pin a range."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig, OmegaConf

from pipeline.config.ranges import flat_ranges, with_dotted_names
from tasks.errors import InputError
from tasks.options.trial_values import PLAIN_KEYS, TARGET_SECTIONS

# The key under which a config lists the dotted keys that the command line or a Python call gave a value.
GIVEN_KEYS = "keys from overrides"
_MAY_PIN = re.compile(r"\+*((task|optimizer|vary\.optimizer)\.[\w.-]+)=(.*)", re.DOTALL)
_INTERPOLATION = re.compile(r"\$\{(?:oc\.select:)?\s*(\.*)([\w.]+)")


def given_keys_entry(overrides: Sequence[str]) -> dict[str, list[str]]:
    """Return the config's entry that lists the keys of the task and the optimizer in these overrides, or {}."""
    keys = []
    for override in overrides:
        if match := _MAY_PIN.fullmatch(override):
            key, _, value = match.groups()
            keys.append(key)
            if value.startswith("{"):
                keys += with_dotted_names({key: OverridesParser.create().parse_override(override).value()})
    return {GIVEN_KEYS: keys} if keys else {}


def given_keys(config: Mapping[str, Any], section: str) -> set[str]:
    """Return the keys inside "task" or "optimizer" that the user gave a value, as opposed to a config file.

    A key under `per_optimizer` or `vary` counts too, for the contestant whose config this is.
    """
    keys = {key.removeprefix("vary.") for key in config.get(GIVEN_KEYS, ())}
    given = {key.removeprefix(f"{section}.") for key in keys if key.startswith(f"{section}.")}
    if section == "optimizer":
        given |= set(config.get("per_optimizer", {}).get(config["optimizer"].get("name"), ()))
    return given


def task_space_keys(config: DictConfig) -> list[str]:
    """Return the keys inside `task` that have a range in a composed config."""
    space = OmegaConf.select(config, "task.space", default=None)
    ranges: Any = OmegaConf.to_container(space) if isinstance(space, DictConfig) else {}
    return list(flat_ranges(ranges))


def check_searched_keys_are_not_copied(config: DictConfig, overrides: Sequence[str]) -> None:
    """Raise InputError if an interpolation in the task copies a key that task.space searches.

    It is resolved once, before the search. The copy would stay the same in all trials, and then change in `train`.
    """
    pinned = given_keys_entry(overrides).get(GIVEN_KEYS, ())
    # Any other key is refused later, for a better reason.
    keys = [key for key in task_space_keys(config) if key.partition(".")[0] in (*TARGET_SECTIONS, *PLAIN_KEYS)]
    searched = {f"task.{key}" for key in keys} - set(pinned)
    if not searched:
        return
    for key, source in _interpolations(OmegaConf.to_container(config.task), "task"):
        if source in searched and not key.startswith("task.space."):
            raise InputError(
                f"{key} is an interpolation of {source}, and cannot follow it from trial to trial: "
                "let your code work it out from that argument, or give it a value"
            )


def _interpolations(value: Any, key: str) -> Iterator[tuple[str, str]]:
    """Yield the dotted key of each interpolation in nested dicts and lists, with the full key that it reads."""
    if isinstance(value, dict | list):
        for name, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _interpolations(item, f"{key}.{name}")
    elif isinstance(value, str):
        for dots, source in _INTERPOLATION.findall(value):
            start = key.split(".")[: -len(dots)] if dots else []  # each leading dot goes up one level
            yield key, ".".join([*start, source])
