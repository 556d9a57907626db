"""Hydra's configs as plain dicts, and its errors as one line."""

import contextlib
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from tasks.errors import InputError

Config = dict[str, Any]
_PACKAGE = Path(__file__).parents[1]
CONFIG_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"  # wheel or checkout


def plain(config: DictConfig) -> Config:
    values: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    return values


def compose(name: str, overrides: Sequence[str] = ()) -> Config:
    """A command's config. Inside a command it sees the user's --config-dir too. Call it from one thread."""
    with short_errors(name), contextlib.ExitStack() as stack:
        if not _has_our_configs():
            stack.enter_context(_own_hydra())
        return plain(hydra.compose(name, [lenient(override) for override in overrides]))


def merged(config: Config, changes: Config) -> Config:
    """`changes` laid over `config`, map by map."""
    return config | {
        key: merged(config[key], value) if isinstance(value, dict) and isinstance(config.get(key), dict) else value
        for key, value in changes.items()
    }


def quoted(text: str) -> str:
    """Text as the value of an override."""
    return QuotedString(text, Quote.single).with_quotes()


def lenient(override: str) -> str:
    """An optimizer's keys depend on the optimizer, so they are checked later, with a better message."""
    return (
        "++" + override
        if re.match(r"(optimizer|per_optimizer|per_task|search\.points|search\.initial)\.[^=]+=", override)
        else override
    )


@contextlib.contextmanager
def short_errors(name: str) -> Iterator[None]:
    try:
        yield
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        raise InputError(_explain(error, name)) from None


def _explain(error: Exception, name: str) -> str:
    text = str(error)
    if isinstance(error, MissingConfigException) and error.options:
        group, _, choice = str(error.missing_cfg_file).rpartition("/")
        return f"unknown {group} '{choice}'; choose from {', '.join(error.options)}"
    if name == "compare" and "Could not override 'optimizer'" in text:
        return "compare takes a list: write optimizers=[sgd,svrg2]"
    if found := re.search(r"Could not override '([^']+)'", text):
        section = ""
        known = compose(name)
        for part in found[1].split(".")[:-1]:
            if not isinstance(known.get(part), dict):
                break
            section = f"{section}{part}."
            known = known[part]
        return f"unknown key {found[1]}; choose from {', '.join(section + key for key in known)}"
    if found := re.search(r"Ambiguous value for argument '([^=]+)=(.*)'", text):
        return f"{found[1]}={found[2]} has a comma: write [{found[2]}] for a list, or add --multirun to run each"
    if override := getattr(error, "override", None):
        return f"cannot read the argument {override}; write KEY=VALUE, with special characters in quotes"
    lines = [line.strip() for line in text.split("\n\n")[0].splitlines()]
    return " ".join(line for line in lines if not line.startswith(("object_type", "See https")))


def _has_our_configs() -> bool:
    state = GlobalHydra.instance()
    sources = state.config_loader().get_sources() if state.is_initialized() else []
    return any(os.path.normpath(source.path) == str(CONFIG_DIR) for source in sources)


@contextlib.contextmanager
def _own_hydra() -> Iterator[None]:
    """The caller may be a Hydra application itself."""
    theirs = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        with hydra.initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
            yield
    finally:
        GlobalHydra.instance().hydra = theirs
