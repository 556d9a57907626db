"""Users' own classes and functions, named by dotted path in a config."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

from tasks.errors import CodeFailed, InputError
from tasks.spec import TaskSpec
from tasks.user_code import objects


def require_torch() -> None:
    if find_spec("torch") is None:
        raise InputError("This task or optimizer needs PyTorch: install the torch extra, or run pip install torch")


def one_line(error: BaseException) -> str:
    lines = str(error).strip().splitlines()
    return f"{type(error).__name__}: {lines[0][:200]}" if lines else type(error).__name__


@contextmanager
def blamed(problem: str, advice: str) -> Iterator[None]:
    """Report whatever a user's code raises as bad input."""
    try:
        yield
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        raise CodeFailed(f"{problem} ({one_line(error)}): {advice}") from error


def resolve(path: str) -> Any:
    with blamed(f"Cannot import {path}", "check the name, and keep its file in the --config-dir folder"):
        return objects.find(path)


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


def outside_code(task: TaskSpec) -> list[str]:
    """The dotted paths that a task would import and call."""
    return list(targets([task.loop, task.module, task.loss_module, task.dataset, task.test_dataset]))


def targets(value: Any) -> Iterator[str]:
    """The dotted paths in a recipe and in those inside it."""
    if isinstance(value, dict):
        if "_target_" in value:
            yield str(value["_target_"])
        value = list(value.values())
    if isinstance(value, list):
        for item in value:
            yield from targets(item)


def recipe_orders(value: Any, is_recipe: bool = False) -> Iterator[list[str]]:
    """For each map inside a task's recipes, the keys under which it holds further maps or lists, in their order."""
    if isinstance(value, dict):
        inner = {key: item for key, item in value.items() if isinstance(item, dict | list)}
        if is_recipe and len(inner) > 1:
            yield list(inner)
        value = [inner[key] for key in sorted(inner)]
    if isinstance(value, list):
        for item in value:
            yield from recipe_orders(item, is_recipe=True)
