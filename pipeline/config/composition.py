"""Hydra's configs as plain dicts, and Hydra's errors as one-line messages."""

import contextlib
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.types import ChoiceSweep, Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from pipeline.config.overrides import check_searched_keys_are_not_copied, given_keys_entry, task_space_keys
from pipeline.config.ranges import RANGE_KEYS
from pipeline.config.suggestions import advise_on_name, did_you_mean, nearest_keys, unknown_key_message
from pipeline.config.sweeps import parse_sweep
from tasks.errors import InputError

Config = dict[str, Any]
_PACKAGE = Path(__file__).parents[1]
CONFIG_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"  # wheel or checkout
_MAIN_SECTIONS = ("task", "optimizer", "search", "executor", "suite")
# An override inside a section whose keys depend on the optimizer or the task, so that conf/ cannot list them all.
_IN_OPEN_SECTION = re.compile(r"(optimizer|per_optimizer|per_task|search\.points|search\.initial)\.[^=]+=")
_IN_TASK_SPACE = re.compile(r"task\.space(\.[^=]+)?=")
_TARGET_ARGUMENT = re.compile(r"task\.((module|loss_module|loop)\.[\w.]+)=")
# An override inside a search space, or of λ's range, whose value has a comma or parentheses and so may be a sweep.
_MAY_BE_RANGE_AS_TEXT = re.compile(r"(?P<key>[^=]*\.space\.(?P<name>[^=]+)|[^=]*search\.l2)=(?P<value>.*[,(].*)")


def compose(command: str, overrides: Sequence[str] = ()) -> Config:
    """Return the config of conf/COMMAND.yaml with these overrides, as a plain dict.

    Inside a running command, the user's --config-dir is searched too. Hydra's state is global, so call this from
    one thread only.
    """
    with short_errors(command), _hydra_with_builtin_configs():
        allowed = allow_task_pins([allow_new_key(override) for override in overrides])
        return to_config(hydra.compose(command, allowed), allowed)


def to_config(composed: DictConfig, overrides: Sequence[str]) -> Config:
    """Return a command's config as plain dicts and lists, with a list of the keys that these overrides gave it."""
    check_searched_keys_are_not_copied(composed, overrides)
    return to_dict(composed) | given_keys_entry(overrides)


def to_dict(config: DictConfig) -> Config:
    """Return a Hydra config as plain dicts and lists, with its interpolations resolved."""
    values: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    return values


def merged(config: Config, changes: Config) -> Config:
    """Return a copy of `config` updated with `changes`. Nested dicts are merged, and other values replaced."""
    result = dict(config)
    for key, value in changes.items():
        if isinstance(value, dict) and isinstance(config.get(key), dict):
            result[key] = merged(config[key], value)
        else:
            result[key] = value
    return result


def quoted(text: str) -> str:
    """Quote text so that Hydra reads it as one string in the value of an override."""
    return QuotedString(text, Quote.single).with_quotes()


def override_key(override: str) -> str:
    """Return the KEY of KEY=VALUE, without Hydra's prefixes + and ~."""
    return override.lstrip("+~").partition("=")[0]


def allow_new_key(override: str) -> str:
    """Prefix an override with ++ if its key may be valid though conf/ does not list it.

    An optimizer's keys, for example, depend on the optimizer. They are checked later, with a better message than
    Hydra's. A range in the sweep syntax is quoted too, or Hydra would run the command once for each of its values.
    """
    override = _with_range_quoted(override)
    return "++" + override if _IN_OPEN_SECTION.match(override) or _IN_TASK_SPACE.match(override) else override


def allow_task_pins(overrides: Sequence[str]) -> list[str]:
    """Prefix with ++ each override of an argument that has a range in task.space, as the task's file may lack it."""
    arguments = {override: match[1] for override in overrides if (match := _TARGET_ARGUMENT.match(override))}
    if not arguments:
        return list(overrides)
    tasks = [override for override in overrides if override_key(override) == "task"]
    ranges = [override for override in overrides if _IN_TASK_SPACE.match(override.lstrip("+"))]
    try:
        with _hydra_with_builtin_configs():
            searched = task_space_keys(hydra.compose("train", tasks + ranges))
    except (HydraException, OmegaConfBaseException, yaml.YAMLError):  # the command's own composition reports it
        searched = []
    return [f"++{override}" if arguments.get(override) in searched else override for override in overrides]


def _with_range_quoted(override: str) -> str:
    """Return an override with its value in quotes if that is a whole range in the sweep syntax."""
    match = _MAY_BE_RANGE_AS_TEXT.fullmatch(override)
    sweep = parse_sweep(match["value"]) if match else None
    if not (match and sweep):
        return override
    # With --multirun, `space.alpha.high=1,10` and `space.alpha={…},{…}` run the command for each of several ranges.
    parent, _, last_name = (match["name"] or "").rpartition(".")
    is_key_of_range = last_name in RANGE_KEYS and parent not in ("", "module", "loss_module", "loop")
    is_plain_list = isinstance(sweep, ChoiceSweep) and sweep.simple_form
    lists_ranges = is_plain_list and match["value"].lstrip().startswith(("{", "'", '"'))
    if is_key_of_range or lists_ranges or ".when." in match["key"] or match["key"].lstrip("+").startswith("vary."):
        return override
    return f"{match['key']}={quoted(match['value'])}"


def known_keys(command: str) -> list[str]:
    """Return the top-level keys of a command's default config, and those of its main sections as SECTION.KEY."""
    with short_errors(command), _hydra_with_builtin_configs():
        config: Any = OmegaConf.to_container(hydra.compose(command))
    keys = list(config)
    for section in _MAIN_SECTIONS:
        if isinstance(config.get(section), dict):
            keys += [f"{section}.{name}" for name in config[section]]
    return keys


def misspelt_key_warnings(config: Config) -> Iterator[str]:
    """Yield a warning for each top-level key in the config of `train`, `tune` or `compare` that looks like a typo.

    A user's file with `# @package _global_` can add any such key. It is not refused, because it may be there for
    an interpolation.
    """
    known = known_keys("compare")  # which has every top-level key of the other two
    for key in config:
        if key not in known and (question := did_you_mean(nearest_keys(str(key), known))):
            yield f"No command reads the key {key}; {question}"


@contextlib.contextmanager
def short_errors(command: str) -> Iterator[None]:
    """Turn the errors of Hydra, OmegaConf and YAML inside the block into a one-line InputError."""
    try:
        yield
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        raise InputError(_describe_error(error, command)) from None


def _describe_error(error: Exception, command: str) -> str:
    """Return a one-line message for an error in composing the config of a command."""
    text = str(error)
    if isinstance(error, MissingConfigException) and error.options:
        group, _, choice = str(error.missing_cfg_file).rpartition("/")
        return f"unknown {group} '{choice}'; {advise_on_name(choice, error.options)}"
    if command == "compare" and "Could not override 'optimizer'" in text:
        return "compare takes a list: write optimizers=[sgd,svrg2]"
    if match := re.search(r"Could not override '([^']+)'", text):
        return _describe_unknown_key(match[1], error, command)
    if match := re.search(r"Ambiguous value for argument '([^=]+)=(.*)'", text):
        key, value = match.groups()
        return f"{key}={value} has a comma: write [{value}] for a list, or add --multirun to run each"
    if match := re.search(r"Sweep parameters '\+*(task|optimizer)\.([^=]+)=(.*)' requires --multirun", text):
        section, key, value = match.groups()
        return f"{section}.{key} takes one value: search it with {section}.space.{key}='{value}', or add --multirun"
    if override := getattr(error, "override", None):
        return f"cannot read the argument {override}; write KEY=VALUE, with special characters in quotes"
    first_paragraph = [line.strip() for line in text.split("\n\n")[0].splitlines()]
    return " ".join(line for line in first_paragraph if not line.startswith(("object_type", "See https")))


def _describe_unknown_key(key: str, error: Exception, command: str) -> str:
    """Return the message for an override that Hydra refused, because the command's config lacks its key."""
    if command in ("train", "tune"):
        for other_command in ("tune", "compare"):
            if other_command != command and key in known_keys(other_command):
                return f"unknown key {key}; it belongs to the command {other_command}, not to {command}"
    # OmegaConf's error, which Hydra wraps, has the section as it was composed from the chosen files.
    cause = error.__cause__
    if not (isinstance(cause, OmegaConfBaseException) and isinstance(cause.parent_node, DictConfig)):
        return unknown_key_message(key, [], known_keys(command))
    section, dot, _ = (cause.full_key or "").rpartition(".")
    section_keys = [f"{section}{dot}{name!s}" for name in cause.parent_node if name != "hydra"]
    # A key inside something like task.module is an argument of that, and not a misplaced key of another section.
    other_keys = [] if "." in section else known_keys(command)
    return unknown_key_message(key, section_keys, other_keys)


@contextlib.contextmanager
def _hydra_with_builtin_configs() -> Iterator[None]:
    """Initialize Hydra on conf/ for the block, unless a running command has done so.

    The caller may be a Hydra application itself, so its global state is put back afterwards.
    """
    if _hydra_has_builtin_configs():
        yield
        return
    callers_hydra = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        with hydra.initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
            yield
    finally:
        GlobalHydra.instance().hydra = callers_hydra


def _hydra_has_builtin_configs() -> bool:
    """Return whether Hydra is initialized with conf/ on its search path."""
    state = GlobalHydra.instance()
    sources = state.config_loader().get_sources() if state.is_initialized() else []
    return any(os.path.normpath(source.path) == str(CONFIG_DIR) for source in sources)
