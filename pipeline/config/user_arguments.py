"""The arguments of a user's torch optimizer in a config, and how they are kept apart from built-in hyperparameters.

Names can clash: `alpha` is the step length here, and RMSprop has an `alpha` too. Everything under `optimizer.options`
is an argument of the torch optimizer. So is everything under `optimizer.space.options`, and any name in
`optimizer.space` that is not built in. A member of a tuple argument is written NAME.INDEX, as in `betas.0`.
"""

import dataclasses
import inspect
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

from pipeline.config.ranges import Range, flat_ranges
from pipeline.config.suggestions import did_you_mean, nearest_names
from pipeline.methods.method import Method
from pipeline.methods.torch_source import OPTIONS_PREFIX, parse_tuple_member, read_signature
from tasks.errors import InputError
from tasks.options.trial_values import NET_KEYS, TARGET_SECTIONS
from tasks.spec import TaskSpec
from tasks.user_code.hashing import code_hashes
from tasks.user_code.target_configs import resolve

# Built-in names that a user could mistake for the torch optimizer's argument. Nobody does so with `alpha`.
_EASILY_MISTAKEN = ("beta", "epoch_length", "restart_every")
INT_ANNOTATIONS = (int, "int", int | None, "int | None", "Optional[int]")


def flatten_space(space: dict[str, Any], builtin_names: Collection[str]) -> dict[str, Any]:
    """Return a nested search space with one range for each dotted name.

    A name keeps its prefix `options.` only where it would otherwise clash with one of `builtin_names`.
    """

    def shortest_name(name: str) -> str:
        bare_name = name.removeprefix(OPTIONS_PREFIX)
        return name if bare_name.partition(".")[0] in builtin_names else bare_name

    return flat_ranges(space, shortest_name)


def flatten_pins(pins: dict[str, Any], space: Collection[str], split_lists_of: Collection[str]) -> dict[str, Any]:
    """Return fixed hyperparameter values ("pins"), which may be nested, under the dotted names of a search space.

    `model: {width: 64}` becomes `model.width: 64` if the space has that name. Each member of a tuple gets a key too,
    so that `betas: {0: 0.8}` becomes `betas.0: 0.8`. A list is split in that way only if one of its members is among
    the names in `split_lists_of`.
    """
    if not isinstance(space, dict):  # it is refused later, with the rest of the section
        return pins
    searched = {name.removeprefix(OPTIONS_PREFIX) for name in space}
    members = [parse_tuple_member(name.removeprefix(OPTIONS_PREFIX)) for name in split_lists_of]
    split_tuples = {member[0] for member in members if member}
    flat, others = _take_searched(pins, searched)
    for name, value in others.items():
        if isinstance(value, list) and name in split_tuples:
            value = dict(enumerate(value))
        if isinstance(value, dict) and value and all(str(index).isdigit() for index in value):
            flat = {f"{name}.{index}": member for index, member in value.items()} | flat
        else:
            flat[name] = value
    return flat


def _take_searched(
    pins: dict[Any, Any], searched: Collection[str], prefix: str = ""
) -> tuple[dict[str, Any], dict[Any, Any]]:
    """Split nested hyperparameter values into those whose dotted name is in `searched`, and the others.

    The first part is flat and keyed by dotted name, while the second stays nested. `prefix` is the dotted path so
    far.
    """
    found = {}
    others = {}
    for key, value in pins.items():
        name = f"{prefix}{key}"
        if name in searched:
            found[name] = value
        elif isinstance(value, dict) and any(other.startswith(f"{name}.") for other in searched):
            found_inside, others_inside = _take_searched(value, searched, f"{name}.")
            found |= found_inside
            if others_inside or not found_inside:
                others[key] = others_inside
        else:
            others[key] = value
    return found, others


def checked_ranges(
    optimizer: str, method: Method, space: dict[str, Range], options: Collection[str]
) -> dict[str, Range]:
    """Check a search space against a torch optimizer's signature, and return it with `int` arguments made integer.

    Raises:
        InputError: if a name in the space could mean either a built-in hyperparameter or the optimizer's argument.
    """
    arguments = read_signature(method)
    # These built-in names, such as beta, are ones that a torch optimizer may use for something else.
    for name in _EASILY_MISTAKEN:
        if name in space and name in arguments and name not in options and OPTIONS_PREFIX + name not in space:
            raise InputError(
                f"{optimizer} has an argument {name}, but optimizer.space.{name} is the built-in hyperparameter of "
                f"that name: search the argument as optimizer.space.{OPTIONS_PREFIX}{name}, "
                f"or fix it with optimizer.{OPTIONS_PREFIX}{name}=VALUE"
            )
    checked = dict(space)
    for name, search_range in space.items():
        if name in ("alpha", "beta"):  # the step length and its decay, not the torch optimizer's arguments
            continue
        annotation = getattr(arguments.get(name.removeprefix(OPTIONS_PREFIX)), "annotation", None)
        if annotation in INT_ANNOTATIONS and search_range.could_be_integer:
            checked[name] = dataclasses.replace(search_range, integer=True)
    return checked


def integer_hints(optimizer: str, method: Method, space: dict[str, Range]) -> Iterator[str]:
    """Yield a hint for each argument that is searched over real numbers though its default is an integer.

    It is only a hint, because a default such as 10 may be a count, or a real number written without a point.
    """
    arguments = read_signature(method)
    # These three are built-in hyperparameters, not the torch optimizer's arguments.
    for name in sorted(space.keys() - {"alpha", "beta", "batch_size"}):
        default = getattr(arguments.get(name.removeprefix(OPTIONS_PREFIX)), "default", None)
        if type(default) is int and default > 0 and space[name].could_be_integer:
            yield (
                f"{optimizer}: {name} is searched over real numbers, though its default is {default}; "
                f"optimizer.space.{name}.integer=true makes them whole"
            )


def misplaced_range_advice(name: str, task: TaskSpec) -> str:
    """Return a clause that says where the range belongs if this name in an optimizer's space is meant for the task."""
    bare_name = name.rpartition(".")[2]
    if task.model == "mlp" and bare_name in NET_KEYS:
        return f"the net's {bare_name} is searched with task.space.{bare_name}"
    sections = [section for section in TARGET_SECTIONS if getattr(task, section)]
    for section in sections:
        if bare_name in getattr(task, section):
            return f"task.{section}.{bare_name} is searched with task.space.{section}.{bare_name}"
    if sections:
        return f"an argument of task.{sections[0]} is searched with task.space.{sections[0]}.{bare_name}"
    return "ranges for the model go in task.space"


def foreign_names(method: Method, names: Iterable[str], task: TaskSpec) -> list[str]:
    """Return those of these hyperparameters that the method's torch optimizer has no argument for.

    One with **kwargs would accept any name, and perhaps ignore it. There only a key of the task counts as foreign.
    """
    arguments = read_signature(method)
    unknown = [name for name in names if name.removeprefix(OPTIONS_PREFIX).partition(".")[0] not in arguments]
    if arguments and not accepts_any_keyword(arguments):
        return unknown
    return [name for name in unknown if name in _task_argument_names(task)]


def check_common_ranges(
    common: Collection[str], in_use: Collection[str], task: TaskSpec, builtin_names: Collection[str]
) -> None:
    """Raise InputError if a range that is offered to all optimizers of a comparison seems to be meant for the task.

    `common` has the names under `optimizer.space`, and `in_use` those of all ranges that the optimizers have.
    """
    used = {name.partition(".")[0] for name in in_use}
    unused = [name for name in common if name.partition(".")[0] not in (*used, *builtin_names)]
    for name in unused:
        if name in _task_argument_names(task) or (len(unused) == len(common) and not task.is_linear):
            advice = did_you_mean(nearest_names(name, sorted(used))) or misplaced_range_advice(name, task)
            raise InputError(f"optimizer.space.{name} applies to none of the optimizers; {advice}")


def _task_argument_names(task: TaskSpec) -> set[str]:
    """Return the names of the arguments that the config gives the task's module, loss or loop, or its built-in net."""
    names = {name for section in TARGET_SECTIONS for name in getattr(task, section) or ()}
    return names | set(NET_KEYS) if task.model == "mlp" else names


def import_user_code(path: str) -> Any:
    """Import the class or function at a dotted path. Its code is hashed first, so that the hash is of this version."""
    code_hashes([path])
    return resolve(path)


def read_parameters(path: str) -> Mapping[str, inspect.Parameter]:
    """Return the parameters of the class or function at a dotted path. Without a signature, it takes any keyword."""
    target = import_user_code(path)
    try:
        return inspect.signature(target).parameters
    except (ValueError, TypeError):
        return {"keywords": inspect.Parameter("keywords", inspect.Parameter.VAR_KEYWORD)}


def accepts_any_keyword(parameters: Mapping[str, inspect.Parameter]) -> bool:
    """Return whether a signature has **kwargs."""
    return any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
