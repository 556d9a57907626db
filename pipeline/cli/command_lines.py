"""Command lines that are printed for the user to paste into a shell."""

import shlex
from collections.abc import Sequence

from hydra.core.hydra_config import HydraConfig

from pipeline.cli.arguments import as_typed
from pipeline.cli.help import program_name
from pipeline.cli.user_configs import config_dirs
from pipeline.config.composition import override_key, quoted
from pipeline.config.optimizer import Params
from pipeline.config.specs import RunSpec

_NOT_FOR_TRAIN = ("search", "out", "recompute")


def current_command(name: str) -> str:
    """Return the command line that repeats the running command, which is called `name`."""
    return _command_line(name, HydraConfig.get().overrides.task)


def train_command(spec: RunSpec, params: Params) -> str:
    """Return the `train` command that runs these hyperparameters, with the overrides of the running `tune`."""
    pins = {}
    for name, value in params.items():
        key = "task.l2" if name == "l2" and not spec.task.loop else f"optimizer.{name}"
        pins[key] = value
    if spec.task.validation:  # the search may have set these rows aside without being told to
        pins["task.validation"] = spec.task.validation

    overrides = []
    for override in HydraConfig.get().overrides.task:
        key = override_key(override)
        if key not in pins and key.split(".")[0] not in _NOT_FOR_TRAIN:
            overrides.append(override)
    overrides += [f"{key}={quoted(value) if isinstance(value, str) else value}" for key, value in pins.items()]
    return _command_line("train", overrides)


def _command_line(name: str, overrides: Sequence[str]) -> str:
    """Return a command with these overrides and the running command's --config-dir, quoted for a shell."""
    arguments = [as_typed(override) for override in overrides]
    for folder in config_dirs():
        arguments += ["--config-dir", folder]
    return f"{program_name(name)} {shlex.join(arguments)}".rstrip()
