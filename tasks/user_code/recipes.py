"""Users' own classes and functions, named by dotted path in a config."""

import pkgutil
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

from tasks.errors import InputError


def require_torch() -> None:
    if find_spec("torch") is None:
        raise InputError("This task or optimizer needs PyTorch: install the torch extra, or run pip install torch")


def one_line(error: BaseException) -> str:
    lines = str(error).strip().splitlines()
    return f"{type(error).__name__}: {lines[0][:200]}" if lines else type(error).__name__


@contextmanager
def blamed(problem: str, cure: str) -> Iterator[None]:
    """Report whatever a user's code raises as bad input."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{problem} ({one_line(error)}): {cure}") from error


def resolve(path: str) -> Any:
    with blamed(f"Cannot import {path}", "check the name, and keep its file in the --config-dir folder"):
        return pkgutil.resolve_name(path)


def build(recipe: Any) -> Any:
    """Call `_target_` with `_args_` and the other keys as arguments, which may be recipes themselves."""
    if isinstance(recipe, list):
        return [build(item) for item in recipe]
    if not isinstance(recipe, dict):
        return recipe
    arguments = {key: build(value) for key, value in recipe.items()}
    if "_target_" not in arguments:
        return arguments
    path = arguments.pop("_target_")
    target = resolve(path)
    with blamed(f"Cannot build {path}", "check its arguments in the task's file"):
        return target(*arguments.pop("_args_", ()), **arguments)
