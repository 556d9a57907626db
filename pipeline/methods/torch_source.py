"""The source of a torch optimizer, which is the class or factory that a method names, and its arguments."""

import contextlib
import inspect
import pkgutil
from collections.abc import Callable, Mapping
from typing import Any

from pipeline.methods.hyperparameters import Hyperparameters
from pipeline.methods.method import Method
from tasks.errors import InputError
from tasks.user_code import target_configs

# The prefix that marks a hyperparameter as the optimizer's argument, where a built-in hyperparameter has the same name.
OPTIONS_PREFIX = "options."
# The usual names of an argument that takes the run's number of steps.
_NAMES_FOR_STEPS = ("num_iterations", "total_steps", "num_training_steps", "max_steps")
# The sources that the built-in optimizer configs name, each with what must be importable for it.
SHIPPED = {
    "pipeline.methods.muon.muon": "torch.optim.Muon",
    "pytorch_optimizer.SOAP": "pytorch_optimizer",
    "schedulefree.AdamWScheduleFree": "schedulefree",
}


def import_torch_source(method: Method) -> Callable[..., Any]:
    """Import and return the method's `torch_class` or `torch_factory`, and check that it is a class or a factory."""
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
    """Return whether the dotted name can be imported."""
    try:
        return pkgutil.resolve_name(name) is not None
    except (ImportError, AttributeError):
        return False


def read_signature(method: Method) -> Mapping[str, inspect.Parameter]:
    """Return the parameters of the optimizer's class or factory, or none if it has no readable signature."""
    source = import_torch_source(method)
    with contextlib.suppress(ValueError, TypeError):
        return inspect.signature(source).parameters
    return {}


def has_train_and_eval(optimizer: Any) -> bool:
    """Return whether the optimizer has `train()` and `eval()`.

    Such an optimizer, like a schedule-free one, has one set of weights for training and another for evaluation.
    """
    return hasattr(optimizer, "train") and hasattr(optimizer, "eval")


def build_torch_arguments(method: Method, hyperparameters: Hyperparameters, steps: int) -> dict[str, Any]:
    """Return the keyword arguments with which to make the method's torch optimizer.

    The run's number of `steps` goes to the argument that `method.steps_argument` names, or else to any required
    argument with a usual name for it. A hyperparameter of the same name overrides it.
    """
    required = [name for name, parameter in read_signature(method).items() if parameter.default is parameter.empty]
    if method.steps_argument:
        names_for_steps = [method.steps_argument]
    else:
        names_for_steps = [name for name in required if name in _NAMES_FOR_STEPS]
    if not steps and any(name not in hyperparameters.options for name in names_for_steps):
        raise InputError(f"{method.torch_source} needs the run's number of steps, which is not known or is 0")
    lr = {"lr": hyperparameters.alpha} if hyperparameters.alpha else {}
    return dict.fromkeys(names_for_steps, steps) | lr | assemble_tuples(method, hyperparameters.options)


def parse_tuple_member(name: str) -> tuple[str, int] | None:
    """Split a name like `betas.0` into the tuple argument and the index, or return None for a plain name."""
    argument, _, index = name.rpartition(".")
    return (argument, int(index)) if argument and index.isdigit() else None


def assemble_tuples(method: Method, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options with members like `betas.0` put together into tuples like `betas`.

    The other members of a tuple come from the whole tuple in `options`, or else from the default in the signature.
    """
    arguments = {}
    members_by_argument: dict[str, dict[int, Any]] = {}
    for name, value in options.items():
        if member := parse_tuple_member(name):
            argument, index = member
            members_by_argument.setdefault(argument, {})[index] = value
        else:
            arguments[name] = value

    for argument, overrides in members_by_argument.items():
        signature_default = getattr(read_signature(method).get(argument), "default", None)
        base = arguments.get(argument, signature_default)
        defaults = dict(enumerate(base)) if isinstance(base, tuple | list) else {}
        length = len(defaults) or max(2, max(overrides) + 1)
        members = defaults | overrides
        if members.keys() != set(range(length)):
            raise InputError(
                f"{method.torch_source} has {len(defaults) or 'no known'} members in `{argument}`, so "
                f"{argument}.{max(overrides)} cannot be set by itself: "
                f"give the whole tuple as optimizer.options.{argument}"
            )
        arguments[argument] = tuple(members[index] for index in range(length))
    return arguments
