"""The class or function that makes a user's torch optimizer, and the names of its arguments."""

import contextlib
import inspect
import pkgutil
from collections.abc import Callable, Mapping
from typing import Any

from pipeline.methods.hyperparameters import Hyperparameters
from pipeline.methods.method import Method
from tasks.errors import InputError
from tasks.user_code import target_configs

OWN = "options."  # before a setting that is the optimizer's own argument, though we have one of that name
_NAMES_FOR_STEPS = ("num_iterations", "total_steps", "num_training_steps", "max_steps")
# What the shipped optimizers name, and what each needs.
SHIPPED = {
    "pipeline.methods.muon.muon": "torch.optim.Muon",
    "pytorch_optimizer.SOAP": "pytorch_optimizer",
    "schedulefree.AdamWScheduleFree": "schedulefree",
}


def source_of(method: Method) -> Callable[..., Any]:
    if method.torch_source in SHIPPED and not _is_installed(SHIPPED[method.torch_source]):
        raise InputError(f"{method.torch_source} needs the deep extra: pip install '.[deep]' in this project's folder")
    target_configs.require_torch()
    from torch.optim import Optimizer

    source = target_configs.resolve(str(method.torch_source))
    is_optimizer = isinstance(source, type) and issubclass(source, Optimizer)
    if method.torch_factory and (is_optimizer or not callable(source)):
        raise InputError(f"method.torch_factory={method.torch_factory} must name a function that takes the model")
    if method.torch_class and not is_optimizer:
        raise InputError(
            f"method.torch_class={method.torch_class} must name a torch.optim.Optimizer class; "
            "for a function that makes one, write torch_factory"
        )
    return source


def _is_installed(name: str) -> bool:
    try:
        return pkgutil.resolve_name(name) is not None
    except (ImportError, AttributeError):
        return False


def arguments_of(method: Method) -> Mapping[str, inspect.Parameter]:
    """As far as its signature shows them."""
    source = source_of(method)
    with contextlib.suppress(ValueError, TypeError):
        return inspect.signature(source).parameters
    return {}


def has_modes(optimizer: Any) -> bool:
    """Whether it is measured at another point than it trains at, as a schedule-free optimizer is."""
    return hasattr(optimizer, "train") and hasattr(optimizer, "eval")


def arguments_for(method: Method, settings: Hyperparameters, steps: int) -> dict[str, Any]:
    """The run's number of steps goes to the argument that the method names, or to a usual one that lacks a value."""
    lacking = [name for name, each in arguments_of(method).items() if each.default is each.empty]
    names = [method.steps_argument] if method.steps_argument else [name for name in lacking if name in _NAMES_FOR_STEPS]
    if names and not steps and not settings.options.keys() >= set(names):
        raise InputError(f"{method.torch_source} needs the run's number of steps, which is not known or is 0")
    lr = {"lr": settings.alpha} if settings.alpha else {}
    return dict.fromkeys(names, steps) | lr | with_tuples(method, settings.options)


def member_of(name: str) -> tuple[str, int] | None:
    """`betas.0` is the first member of the tuple `betas`."""
    argument, _, place = name.rpartition(".")
    return (argument, int(place)) if argument and place.isdigit() else None


def with_tuples(method: Method, options: Mapping[str, Any]) -> dict[str, Any]:
    """Members are put into their tuples. The others come from the options, or else from the signature."""
    members: dict[str, dict[int, Any]] = {}
    whole = {name: value for name, value in options.items() if not member_of(name)}
    for name, value in options.items():
        if member := member_of(name):
            members.setdefault(member[0], {})[member[1]] = value
    for argument, given in members.items():
        usual = whole.get(argument, getattr(arguments_of(method).get(argument), "default", None))
        usual = dict(enumerate(usual)) if isinstance(usual, tuple | list) else {}
        places = range(len(usual) or max(2, max(given) + 1))
        if (usual | given).keys() != set(places):
            raise InputError(
                f"{method.torch_source} has {len(usual) or 'no known'} members in `{argument}`, so "
                f"{argument}.{max(given)} does not make one: give the whole tuple as optimizer.options.{argument}"
            )
        whole[argument] = tuple((usual | given)[place] for place in places)
    return whole
