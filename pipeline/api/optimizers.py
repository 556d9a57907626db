"""An optimizer that is given in Python, as its file would describe it."""

import functools
import inspect
import sys
from collections.abc import Callable, Mapping
from typing import Any

from pipeline.config.comparison import optimizer_file
from pipeline.config.composition import Config, merged
from pipeline.config.optimizer import CORE_PARAMS, OUR_NAMES
from pipeline.methods.torch_source import has_modes
from tasks.errors import InputError
from tasks.user_code import objects


class Optimizer:
    """An optimizer for `tune` or `compare`, without a file.

    Args:
        name: what results call it.
        source: the name of a shipped optimizer, a torch optimizer's class, or a function that makes one from the
            model and `lr`. None is for a loop that makes its own from `run.settings`.
        space: the ranges to search, as in an optimizer's file. A class or a function without any gets those of `adam`.
        **keys: further keys of such a file, such as `schedule`, or fixed arguments.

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


def as_optimizer(given: Any) -> Optimizer | str:
    if isinstance(given, Optimizer | str):
        return given
    named = getattr(given, "func", given)
    return Optimizer(getattr(named, "__name__", type(named).__name__).strip("<>"), given)


def file_of(optimizer: Optimizer, is_for_loop: bool, pinned: Mapping[str, Any]) -> Config:
    """A setting that is pinned for all must be in the space, or it would pass this optimizer by."""
    source = optimizer.source
    keys = dict(optimizer.keys)
    if isinstance(source, functools.partial) and not source.args:
        keys["options"] = source.keywords | keys.get("options", {})
        source = source.func
    if isinstance(source, str):
        file = {key: value for key, value in optimizer_file(source).items() if key != "label"}
        usual = {} if is_for_loop and optimizer.space else file["space"]
    elif source is None:
        if not is_for_loop:
            raise InputError(f"{optimizer.name} has no source, which only a loop can do without: give its class")
        file = {}
        usual = {}
    else:
        file = {"method": _method_of(source, optimizer.name)}
        usual = {} if optimizer.space is not None else _usual_space(source, keys.get("options", {}), is_for_loop)
    space = usual | dict(optimizer.space or {})
    fixed = {name: keys[name] for name in CORE_PARAMS if name in keys}
    fixed = fixed | {"batch_size": pinned["batch_size"]} if pinned.get("batch_size") and source else fixed
    space |= {name: {"choices": [value]} for name, value in fixed.items() if name not in space}
    own = {name: keys.pop(name) for name in list(keys) if name not in (*OUR_NAMES, "label", *space)}
    return merged(merged(file | {"space": space}, keys), {"name": optimizer.name, "options": own})


def _method_of(source: Any, name: str) -> Config:
    torch = sys.modules.get("torch")
    if torch and inspect.isclass(source) and issubclass(source, torch.optim.Optimizer):
        is_torchs = getattr(torch.optim, source.__name__, None) is source
        return {
            "step": "torch",
            "torch_class": f"torch.optim.{source.__name__}" if is_torchs else objects.path_of(source),
        }
    if not callable(source):
        raise InputError(
            f"{name} is a {type(source).__name__}; give an optimizer's class, or a function that makes one"
        )
    first = next(iter(inspect.signature(source).parameters), "")
    factory = _on_parameters(source) if first in ("params", "parameters") else source
    return {"step": "torch", "torch_factory": objects.path_of(factory)}


def _on_parameters(make: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(make)
    def factory(model: Any, **arguments: Any) -> Any:
        return make([each for each in model.parameters() if each.requires_grad], **arguments)

    return factory


def _usual_space(source: Any, options: Mapping[str, Any], is_for_loop: bool) -> Config:
    """Adam's, so that it is tuned as much as a baseline, as far as the ranges mean anything for it."""
    arguments = inspect.signature(source).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in arguments.values())
    has_step = ("lr" in arguments or takes_any) and "lr" not in options
    applies = {"alpha": has_step, "beta": has_step and not (has_modes(source) or "beta" in arguments)}
    applies["batch_size"] = not is_for_loop
    return {name: given for name, given in optimizer_file("adam")["space"].items() if applies.get(name)}
