"""From the arguments of a call to the config of a command."""

import contextlib
import inspect
import os
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pipeline.cli import own_configs
from pipeline.config.composition import Config, compose, quoted
from pipeline.tracking.database import store_of
from pipeline.workflows.session import Session
from tasks.errors import InputError
from tasks.load import from_arrays
from tasks.problem import Problem
from tasks.spec import TaskSpec
from tasks.user_code import objects

_RECIPES = ("module", "loss_module", "dataset", "test_dataset", "loop")
_WORDS = {"module": "model", "loss_module": "loss"}  # the task's keys for which such an argument is a word


@dataclass(frozen=True)
class Rows:
    X: Any
    y: Any
    X_test: Any
    y_test: Any

    def problem(self, session: Session, task: TaskSpec) -> Problem:
        if self.X is None:
            return session.load(task)
        session.expect(task)
        session.announce(problem := from_arrays(task, self.X, self.y, self.X_test, self.y_test))
        return problem


@contextlib.contextmanager
def call_with(config_dir: str | os.PathLike[str] | None) -> Iterator[None]:
    """The folder's files are found inside. Its modules stay importable, as a result's `predict` may need them."""
    folder = Path(config_dir).expanduser().resolve() if config_dir else None
    if folder and not folder.is_dir():
        raise InputError(f"config_dir={config_dir} is no folder")
    sys.path += [str(folder)] if folder and str(folder) not in sys.path else []
    try:
        with own_configs.preferred(["--config-dir", str(folder)] if folder else []):
            yield
    finally:
        objects.forget()


def composed(command: str, choices: list[str], rows: Rows, given: Mapping[str, Any], config: Config) -> Config:
    """`given` has the objects that stand for the task's recipes, by their keys."""
    if config.get("tasks"):
        raise InputError("a call compares on one task; call it for each, or use the command's tasks=")
    named = config.get("task") if isinstance(config.get("task"), str) else None
    task = {} if named else config.get("task") or {}
    if not isinstance(task, Mapping):
        raise InputError("task= takes a task's name, or a dict of its keys, such as loss and l2")
    task = dict(task)
    for key, value in given.items():
        if value is not None:
            task[_WORDS[key] if isinstance(value, str) and key in _WORDS and "." not in value else key] = value
    target_configs = {key: _recipe(key, value) for key in _RECIPES if (value := task.pop(key, None)) is not None}
    values = config | {"task": _implied(rows, named, task, target_configs) | task}
    # mlflow.set_tracking_uri sets this variable. Having looked at one store must not send the next study there.
    if "store" in config and store_of(os.environ.get("MLFLOW_TRACKING_URI")):
        values.setdefault("tracking_uri", None)
    whole = compose(command, [f"task={quoted(named or 'file')}", *choices, *_overrides(values)])
    return whole | {"task": whole["task"] | target_configs}


def _implied(rows: Rows, named: str | None, task: Config, target_configs: Config) -> Config:
    """The keys that follow from where the rows come from."""
    sources = {
        "X": rows.X is not None,
        "task=NAME": named,
        "dataset=": "dataset" in target_configs,
        "loop=": "loop" in target_configs,
    }
    found = [name for name, is_given in sources.items() if is_given]
    if len(found) > 1:
        raise InputError(f"{found[0]} and {found[1]} both say where the data comes from; give one of them")
    if not (found or task.get("train") or task.get("data")):
        raise InputError("give X and y, dataset=, loop=, or a task's name, such as task='web'")
    if rows.X is None and any(each is not None for each in (rows.y, rows.X_test, rows.y_test)):
        raise InputError("y, X_test and y_test go with X; for a data set, give test_dataset=")
    implied = {"name": "arrays", "data": "arrays"} if rows.X is not None else {}
    implied |= {"name": "dataset", "data": "custom", "model": "mlp"} if "dataset" in target_configs else {}
    return implied | ({"model": "custom"} if "module" in target_configs else {})


def _recipe(key: str, value: Any) -> Any:
    if isinstance(value, Mapping | str):
        return _with_paths(value)
    if key == "module" and hasattr(value, "state_dict") and not inspect.isclass(value):
        raise InputError(
            "model= takes a function that makes the module, so that each run starts anew: model=lambda: ..."
        )
    is_maker = inspect.isclass(value) if key == "loss_module" else callable(value)
    if key in ("module", "loop") and not is_maker:
        raise InputError(f"{_WORDS.get(key, key)}= takes a function, and got a {type(value).__name__}")
    if key.endswith("dataset") and hasattr(value, "batch_sampler"):
        raise InputError(f"{key}= takes a Dataset, since the batch size is tuned: give the loader's .dataset")
    return {"_target_": objects.path_of(value if is_maker else objects.Given(value))}


def _with_paths(value: Any) -> Any:
    """A recipe in which each object is a path."""
    if isinstance(value, Mapping):
        return {
            key: objects.path_of(item) if key == "_target_" and callable(item) else _with_paths(item)
            for key, item in value.items()
        }
    if isinstance(value, list | tuple):
        return list(map(_with_paths, value))
    is_plain = value is None or isinstance(value, str | int | float)
    return value if is_plain else {"_target_": objects.path_of(objects.Given(value))}


def _overrides(values: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    for key, value in values.items():
        if isinstance(value, Mapping) and key != "class_weight":  # whose keys are labels
            yield from _overrides(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}={_literal(value)}"


def _literal(value: Any) -> str:
    if isinstance(value, str | os.PathLike):
        return quoted(os.fspath(value).replace("${", r"\${"))
    if isinstance(value, Mapping):
        return f"{{{','.join(f'{_key(key)}:{_literal(item)}' for key, item in value.items())}}}"
    if isinstance(value, Sequence | np.ndarray):
        return f"[{','.join(map(_literal, value))}]"
    return "null" if value is None else str(value)


def _key(key: Any) -> str:
    """Hydra takes no quotes around a key, and wants these signs escaped."""
    return re.sub(r"[\\()\[\]{}:=, \t]", r"\\\g<0>", str(key))
