"""The keys of a method that can be searched, such as `warmup`, so that each trial has a method of its own."""

import dataclasses
import inspect
import typing
from collections.abc import Collection, Mapping
from typing import Any

from pipeline.config.parsing import parse
from pipeline.config.ranges import Range, as_range_keys
from pipeline.config.user_arguments import accepts_any_keyword, import_user_code
from pipeline.methods.method import Method
from pipeline.methods.schedules import SCHEDULES
from pipeline.methods.torch_source import SHIPPED
from tasks.errors import InputError

SEARCHABLE_METHOD_KEYS = ("warmup", "schedule", "clip_norm", "sgd_passes")
METHOD_KEY_TYPES = {
    name: kind
    for name, kind in typing.get_type_hints(Method, include_extras=True).items()
    if name in SEARCHABLE_METHOD_KEYS
}


def method_keys_in(space: Collection[str], method: Method) -> tuple[str, ...]:
    """Return the names in a search space that set the method, and are not arguments of the user's own optimizer."""
    if method.solver:
        return ()
    return tuple(name for name in space if name in SEARCHABLE_METHOD_KEYS and not _is_user_argument(name, method))


def fits_method_key(name: str, entry: Any) -> bool:
    """Return whether an unchecked entry of a space is a range of values that this key of the method can take."""
    try:
        for end in parse(Range, entry).ends:
            parse(METHOD_KEY_TYPES[name], end)
    except InputError:
        return False
    return True


def with_beta_following_schedule(space: Mapping[str, Any], method: Method) -> dict[str, Any]:
    """Return an unchecked space that searches the schedule, with `beta` active only under schedules that use it."""
    schedules = as_range_keys(space["schedule"]).get("choices")
    beta = as_range_keys(space.get("beta"))
    if not (isinstance(schedules, list | tuple) and beta):  # what is not a range is refused later
        return dict(space)
    users_of_beta = [name for name, schedule in SCHEDULES.items() if schedule.uses_beta]
    with_beta = [name for name in schedules if (name or method.step_rule.usual_schedule) in users_of_beta]
    if not with_beta:
        return {name: entry for name, entry in space.items() if name != "beta"}
    return {**space, "beta": beta | {"when": beta.get("when") or {"schedule": with_beta}}}


def with_method_default(name: str, search_range: Range, method: Method) -> Range:
    """Return the range of a method's key, whose default is the value that the method has without the range."""
    value = method.step_schedule.name if name == "schedule" else getattr(method, name)
    return search_range if search_range.default is not None else dataclasses.replace(search_range, default=value)


def _is_user_argument(name: str, method: Method) -> bool:
    """Return whether the user's torch optimizer has an argument of this name, which then wins over the built-in key.

    A factory with **kwargs may pass any name on, so it has them all. For a class, its base classes are looked at.
    """
    if not method.outside_code or method.torch_source in SHIPPED:
        return False
    try:
        source = import_user_code(str(method.torch_source))
        functions = [base.__init__ for base in source.__mro__] if inspect.isclass(source) else [source]  # type: ignore[misc]
        signatures = [inspect.signature(function).parameters for function in functions]
    except (ValueError, TypeError):  # an InputError is a ValueError, and the optimizer's first use will report it
        return True
    is_open_factory = not inspect.isclass(source) and accepts_any_keyword(signatures[0])
    return is_open_factory or any(name in parameters for parameters in signatures)
