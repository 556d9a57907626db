"""Optimizers that are given as Python objects, and their translation into the `optimizer` section of a config."""

import functools
import inspect
import sys
from collections.abc import Callable, Mapping
from typing import Any

from pipeline.config.composition import Config, merged
from pipeline.config.contestants import load_optimizer_file
from pipeline.config.optimizer import BUILTIN_NAMES, CORE_PARAMS
from pipeline.methods.torch_source import has_train_and_eval
from tasks.errors import InputError
from tasks.user_code import objects


class Optimizer:
    """An optimizer for `tune` or `compare`, defined in Python instead of in a YAML file.

    Args:
        name: the optimizer's name in results and reports.
        source: the name of a built-in optimizer, a torch optimizer class, or a function that makes an optimizer from
            the model and `lr`. Leave it out if your training loop makes the optimizer from `run.settings`.
        space: the search range of each hyperparameter, as in an optimizer's file. Without it, a class or a function
            gets the ranges of `adam`.
        **keys: other keys of an optimizer's file, such as `schedule`, or fixed arguments of the class or function.

    Examples:
        >>> cosine = Optimizer("cosine", "sgd", schedule="cosine")
        >>> forest = Optimizer("forest", space={"max_depth": {"low": 1, "high": 20, "integer": True}})
    """

    def __init__(self, name: str, source: Any = None, space: Mapping[str, Any] | None = None, **keys: Any) -> None:
        if not (isinstance(name, str) and name):
            raise InputError("an Optimizer needs its name first, as in Optimizer('mine', MyClass)")
        if not (space is None or isinstance(space, Mapping)):
            raise InputError(
                f"the space of {name} must be a dict of ranges, such as {{'alpha': {{'low': 0, 'high': 1}}}}"
            )
        self.name = name
        self.source = source
        self.space = space
        self.keys = keys

    def __repr__(self) -> str:
        return f"Optimizer({self.name!r}, {self.source!r}, {self.space!r})"


def as_optimizer(argument: Any) -> Optimizer | str:
    """Wrap a class or a function in an `Optimizer` that is named after it. A name or an `Optimizer` stays as it is."""
    if isinstance(argument, Optimizer | str):
        return argument
    unwrapped = getattr(argument, "func", argument)  # a functools.partial has no name
    name = getattr(unwrapped, "__name__", type(unwrapped).__name__)
    return Optimizer(name.strip("<>"), argument)


def optimizer_section(optimizer: Optimizer, is_for_loop: bool, pins: Mapping[str, Any]) -> Config:
    """Return the `optimizer` section of a config that describes an `Optimizer`, as its YAML file would.

    Args:
        optimizer: the optimizer.
        is_for_loop: whether the task is a user's training loop.
        pins: the hyperparameters that the call fixes for all of its optimizers.
    """
    source = optimizer.source
    keys = dict(optimizer.keys)
    if isinstance(source, functools.partial) and not source.args:
        keys["options"] = source.keywords | keys.get("options", {})
        source = source.func

    section: Config = {}
    default_space: Config = {}
    if isinstance(source, str):
        section = {key: value for key, value in load_optimizer_file(source).items() if key != "label"}
        if not (is_for_loop and optimizer.space):  # for a loop, a given space replaces the built-in one entirely
            default_space = section["space"]
    elif source is not None:
        section = {"method": _torch_method(source, optimizer.name)}
        if optimizer.space is None:
            default_space = _default_space(source, keys.get("options", {}), is_for_loop)
    elif not is_for_loop:
        raise InputError(f"{optimizer.name} has no source: give its class, unless the task is a training loop")
    space = default_space | dict(optimizer.space or {})

    # A fixed value applies only to a hyperparameter that is in the search space, so it is added as a single choice.
    fixed = {name: keys[name] for name in CORE_PARAMS if name in keys}
    if pins.get("batch_size") and source:
        fixed["batch_size"] = pins["batch_size"]
    for name, value in fixed.items():
        space.setdefault(name, {"choices": [value]})

    config_names = (*BUILTIN_NAMES, "label", *space)
    config_keys = {name: value for name, value in keys.items() if name in config_names}
    fixed_arguments = {name: value for name, value in keys.items() if name not in config_names}
    section = merged(section | {"space": space}, config_keys)
    return merged(section, {"name": optimizer.name, "options": fixed_arguments})


def _torch_method(source: Any, name: str) -> Config:
    """Return `optimizer.method` for a torch optimizer class, or for a function that makes an optimizer."""
    torch = sys.modules.get("torch")  # a caller who has such a class has imported torch already
    if torch and inspect.isclass(source) and issubclass(source, torch.optim.Optimizer):
        is_in_torch_optim = getattr(torch.optim, source.__name__, None) is source
        path = f"torch.optim.{source.__name__}" if is_in_torch_optim else objects.path_of(source)
        return {"step": "torch", "torch_class": path}
    if not callable(source):
        raise InputError(
            f"{name} is a {type(source).__name__}; give an optimizer's class, or a function that makes one"
        )
    first_argument = next(iter(inspect.signature(source).parameters), "")
    factory = _on_parameters(source) if first_argument in ("params", "parameters") else source
    return {"step": "torch", "torch_factory": objects.path_of(factory)}


def _on_parameters(make: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a function that makes an optimizer from parameters, so that it takes the model instead."""

    # This function's code is hashed with the user's, so an edit here can change the keys of stored studies.
    @functools.wraps(make)
    def factory(model: Any, **arguments: Any) -> Any:
        return make([each for each in model.parameters() if each.requires_grad], **arguments)

    return factory


def _default_space(source: Any, options: Mapping[str, Any], is_for_loop: bool) -> Config:
    """Return Adam's search ranges that apply to a class or function, so that it is tuned as much as a built-in one."""
    arguments = inspect.signature(source).parameters
    takes_any_keyword = any(argument.kind is argument.VAR_KEYWORD for argument in arguments.values())
    has_free_lr = ("lr" in arguments or takes_any_keyword) and "lr" not in options
    applies = {
        "alpha": has_free_lr,
        # `beta` decays the learning rate. It is left out for a schedule-free optimizer, which has train() and eval(),
        # and for an optimizer that has its own argument of that name.
        "beta": has_free_lr and not (has_train_and_eval(source) or "beta" in arguments),
        "batch_size": not is_for_loop,
    }
    adam_space = load_optimizer_file("adam")["space"]
    return {name: search_range for name, search_range in adam_space.items() if applies.get(name)}
