"""Target configs, with which a config names a user's class or function to call.

A target config has Hydra's form: `{_target_: DOTTED.PATH, ARGUMENT: VALUE, ...}`.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

from tasks.errors import CodeFailed, InputError
from tasks.spec import TaskSpec
from tasks.user_code import objects


def require_torch() -> None:
    """Raise InputError if PyTorch is not installed, without importing it."""
    if find_spec("torch") is None:
        raise InputError("This task or optimizer needs PyTorch: install the torch extra, or run pip install torch")


def summarize_error(error: BaseException) -> str:
    """Return the error's type and the start of its first line, to quote in a message."""
    lines = str(error).strip().splitlines()
    return f"{type(error).__name__}: {lines[0][:200]}" if lines else type(error).__name__


@contextmanager
def blame_user_code(problem: str, advice: str) -> Iterator[None]:
    """Turn whatever a user's code raises inside the block into CodeFailed("PROBLEM (the error): ADVICE").

    An InputError passes unchanged.
    """
    try:
        yield
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        raise CodeFailed(f"{problem} ({summarize_error(error)}): {advice}") from error


def resolve(path: str) -> Any:
    """Import and return the object at a dotted path, or raise InputError."""
    with blame_user_code(f"Cannot import {path}", "check the name, and keep its file in the --config-dir folder"):
        return objects.find(path)


def build(config: Any) -> Any:
    """Instantiate a config of Hydra's form `{_target_: PATH, ...}`, and return the result.

    The target is called with `_args_` as positional arguments and the other keys as keyword arguments. Such configs
    among the arguments, or inside lists and dicts, are built first. Any other value is returned as it is.
    """
    if isinstance(config, list):
        return [build(item) for item in config]
    if not isinstance(config, dict):
        return config
    arguments = {key: build(value) for key, value in config.items()}
    if "_target_" not in arguments:
        return arguments
    path = arguments.pop("_target_")
    target = resolve(path)
    with blame_user_code(f"Cannot build {path}", "check its arguments in the task's file"):
        return target(*arguments.pop("_args_", ()), **arguments)


def outside_code(task: TaskSpec) -> list[str]:
    """Return the dotted paths that running the task would import and call."""
    return list(iter_target_paths([task.loop, task.module, task.loss_module, task.dataset, task.test_dataset]))


def iter_target_paths(value: Any) -> Iterator[str]:
    """Yield the `_target_` of every target config in a value, at any depth."""
    if isinstance(value, dict):
        if "_target_" in value:
            yield str(value["_target_"])
        value = list(value.values())
    if isinstance(value, list):
        for item in value:
            yield from iter_target_paths(item)


def nested_key_orders(value: Any, is_in_target_config: bool = False) -> Iterator[list[str]]:
    """Yield, for each dict nested in a task's config, the keys that hold dicts or lists, in their written order.

    The arguments of a `_target_` are built in that order, so the order can affect which random numbers each of them
    gets. A dict with fewer than two such keys is skipped. So is the outermost dict, the task itself, for which
    `is_in_target_config` is false.
    """
    if isinstance(value, dict):
        containers = {key: item for key, item in value.items() if isinstance(item, dict | list)}
        if is_in_target_config and len(containers) > 1:
            yield list(containers)
        value = [containers[key] for key in sorted(containers)]
    if isinstance(value, list):
        for item in value:
            yield from nested_key_orders(item, is_in_target_config=True)
