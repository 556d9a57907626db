"""The translation of the arguments of `tune` and `compare` into the config of the command of the same name.

Python objects, such as a model or a loop, enter the config as target configs: `{_target_: dotted.path, ...}`.
"""

import contextlib
import inspect
import os
import re
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pipeline.cli import user_configs
from pipeline.config.composition import Config, compose, misspelt_key_warnings, quoted
from pipeline.config.overrides import GIVEN_KEYS
from pipeline.config.parsing import parse
from pipeline.tracking.database import store_at_uri
from pipeline.workflows.session import Session
from tasks.errors import InputError
from tasks.load import from_arrays
from tasks.options.net import TargetConfig
from tasks.options.trial_values import PLAIN_KEYS, TARGET_SECTIONS, with_value
from tasks.problem import Problem
from tasks.spec import TaskSpec
from tasks.user_code import objects

_TARGET_KEYS = ("module", "loss_module", "dataset", "test_dataset", "loop")  # task keys that hold a target config
# Two of those keys have another name as arguments. It is also the task key for a built-in choice, as in model="mlp".
_ARGUMENT_NAMES = {"module": "model", "loss_module": "loss"}


@dataclass(frozen=True)
class ArrayData:
    """The arrays that a call was given. All are None if its data comes from elsewhere."""

    X: Any
    y: Any
    X_test: Any
    y_test: Any

    def load_problem(self, session: Session, task: TaskSpec) -> Problem:
        """Return the task with these arrays as its data, or with the data that it names if there are none."""
        if self.X is None:
            return session.load(task)
        session.prepare_user_code(task)
        problem = from_arrays(task, self.X, self.y, self.X_test, self.y_test)
        session.say_data_notes(problem)
        return problem


@contextlib.contextmanager
def api_call(config_dir: str | os.PathLike[str] | None) -> Iterator[None]:
    """Set up one call of the Python API, and clean up after it.

    Inside the block, Hydra finds the files in `config_dir`. That folder stays on sys.path afterwards, because a
    result's `predict` may need to import its modules later. What was cached about the caller's Python objects, such
    as data sets, is released at the end.
    """
    flags = []
    if config_dir:
        folder = Path(config_dir).expanduser().resolve()
        if not folder.is_dir():
            raise InputError(f"config_dir={config_dir} is not a folder")
        if str(folder) not in sys.path:
            sys.path.append(str(folder))
        flags = ["--config-dir", str(folder)]
    try:
        with user_configs.prefer_user_files(flags):
            yield
    finally:
        objects.forget()


def compose_call(
    command: str, choices: list[str], arrays: ArrayData, task_objects: Mapping[str, Any], keys: Config
) -> Config:
    """Return the whole config of a command, composed from the arguments of a call.

    Args:
        command: "tune" or "compare".
        choices: overrides that choose a config file, such as "optimizer=sgd".
        arrays: the call's X and y.
        task_objects: its model, loss, data sets and loop, by their keys under `task`. Each may be None.
        keys: its other config keys, as nested dicts.
    """
    if keys.get("tasks"):
        raise InputError("a call compares on one task; call it for each, or use the command's tasks=")
    task_name, task = _split_task_argument(keys.get("task"))
    pins = keys.get("optimizer") or {}
    task_pins = {name: value for name, value in pins.items() if is_task_pin(name)}
    keys = keys | {"optimizer": {name: value for name, value in pins.items() if name not in task_pins}}
    for key, value in task_objects.items():
        # The model and the loss may be given as the name of a built-in one, as in model="mlp".
        names_builtin = key in _ARGUMENT_NAMES and isinstance(value, str) and "." not in value
        if names_builtin:
            task[_ARGUMENT_NAMES[key]] = value
        elif value is not None:
            task[key] = value
    target_configs = {}
    for key in _TARGET_KEYS:
        value = task.pop(key, None)
        if value is not None:
            target_configs[key] = _as_target_config(key, value)

    _check_data_source(arrays, task_name, task, target_configs)
    values = keys | {"task": _implied_task_keys(arrays, target_configs) | task}
    # mlflow.set_tracking_uri sets this variable, so it may name a store that the user only browsed earlier. The
    # `store` argument wins over that.
    if "store" in keys and store_at_uri(os.environ.get("MLFLOW_TRACKING_URI")):
        values.setdefault("tracking_uri", None)
    # The config does not hold the Python objects yet, so the pins of their arguments are applied to them afterwards.
    object_pins = {name: value for name, value in task_pins.items() if name.split(".")[1] in target_configs}
    values |= {name: value for name, value in task_pins.items() if name not in object_pins}
    config = compose(command, [f"task={quoted(task_name or 'file')}", *choices, *_as_overrides(values)])
    for name, value in object_pins.items():
        _, key, *path = name.split(".")
        target_configs[key] = with_value(parse(TargetConfig, target_configs[key], f"task.{key}"), path, value, name)
        config[GIVEN_KEYS] = [*config.get(GIVEN_KEYS, ()), name]
    if user_configs.has_user_folder():
        for warning in misspelt_key_warnings(config):
            warnings.warn(warning, stacklevel=3)
    return config | {"task": config["task"] | target_configs}


def is_task_pin(name: str) -> bool:
    """Return whether a name in the argument `pins` is one of the task's hyperparameters, such as task.module.width."""
    section, _, key = name.partition(".")
    return section == "task" and (key in PLAIN_KEYS or key.startswith(tuple(f"{each}." for each in TARGET_SECTIONS)))


def _split_task_argument(task: Any) -> tuple[str | None, Config]:
    """Return the argument `task=` as a task's name and a new dict of its keys. Only one of the two is filled."""
    if not task:
        return None, {}
    if isinstance(task, str):
        return task, {}
    if not isinstance(task, Mapping):
        raise InputError("task= takes a task's name, or a dict of its keys, such as loss and l2")
    return None, dict(task)


def _check_data_source(arrays: ArrayData, task_name: str | None, task: Config, target_configs: Config) -> None:
    """Raise InputError if a call gives no data, or gives it in two ways."""
    is_given = {
        "X": arrays.X is not None,
        "task=NAME": task_name is not None,
        "dataset=": "dataset" in target_configs,
        "loop=": "loop" in target_configs,
        "command=": task.get("command") is not None,
    }
    sources = [name for name in is_given if is_given[name]]
    if len(sources) > 1:
        raise InputError(f"{sources[0]} and {sources[1]} both say where the data comes from; give one of them")
    if not (sources or task.get("train") or task.get("data")):
        raise InputError("give X and y, dataset=, loop=, command=, or a task's name, such as task='web'")
    if arrays.X is None and any(array is not None for array in (arrays.y, arrays.X_test, arrays.y_test)):
        raise InputError("y, X_test and y_test go with X; for a data set, give test_dataset=")


def _implied_task_keys(arrays: ArrayData, target_configs: Config) -> Config:
    """Return the task's name, kind of data and kind of model, as far as they follow from what a call was given."""
    implied: Config = {}
    if arrays.X is not None:
        implied |= {"name": "arrays", "data": "arrays"}
    if "dataset" in target_configs:
        implied |= {"name": "dataset", "data": "custom", "model": "mlp"}
    if "module" in target_configs:
        implied["model"] = "custom"
    return implied


def _as_target_config(key: str, value: Any) -> Any:
    """Return the Hydra target config, `{_target_: path, ...}`, for a Python object under the task key `key`.

    The target must be something to call. An object that is ready to use, such as a data set, is wrapped in
    `objects.Given`, which returns it when called.
    """
    if isinstance(value, Mapping | str):
        return _replace_objects_with_paths(value)
    if key == "module" and hasattr(value, "state_dict") and not inspect.isclass(value):
        raise InputError(
            "model= takes a function that makes the module, so that each run starts anew: model=lambda: ..."
        )
    # A loss is callable itself, so only a class counts as something that makes one.
    is_factory = inspect.isclass(value) if key == "loss_module" else callable(value)
    if key in ("module", "loop") and not is_factory:
        raise InputError(f"{_ARGUMENT_NAMES.get(key, key)}= takes a function, and got a {type(value).__name__}")
    if key.endswith("dataset") and hasattr(value, "batch_sampler"):
        raise InputError(f"{key}= takes a Dataset, since the batch size is tuned: give the loader's .dataset")
    return {"_target_": objects.path_of(value if is_factory else objects.Given(value))}


def _replace_objects_with_paths(value: Any) -> Any:
    """Return a Hydra target config with each Python object in it replaced by a dotted path that finds the object."""
    if isinstance(value, Mapping):
        replaced = {}
        for key, item in value.items():
            is_target = key == "_target_" and callable(item)
            replaced[key] = objects.path_of(item) if is_target else _replace_objects_with_paths(item)
        return replaced
    if isinstance(value, list | tuple):
        return [_replace_objects_with_paths(item) for item in value]
    if value is None or isinstance(value, str | int | float):
        return value
    return {"_target_": objects.path_of(objects.Given(value))}


def _as_overrides(values: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    """Yield a Hydra override, KEY=VALUE, for each leaf of nested dicts."""
    for key, value in values.items():
        if isinstance(value, Mapping) and key != "class_weight":  # its keys are class labels, not config keys
            yield from _as_overrides(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}={_hydra_literal(value)}"


def _hydra_literal(value: Any) -> str:
    """Return a Python value in Hydra's override syntax. Text is never read as an interpolation."""
    if isinstance(value, str | os.PathLike):
        return quoted(os.fspath(value).replace("${", r"\${"))
    if isinstance(value, Mapping):
        items = [f"{_escape_dict_key(key)}:{_hydra_literal(item)}" for key, item in value.items()]
        return "{" + ",".join(items) + "}"
    if isinstance(value, Sequence | np.ndarray):
        return "[" + ",".join(map(_hydra_literal, value)) + "]"
    return "null" if value is None else str(value)


def _escape_dict_key(key: Any) -> str:
    """Escape the special characters in a dict's key, since Hydra takes no quotes there."""
    return re.sub(r"[\\()\[\]{}:=, \t]", r"\\\g<0>", str(key))
