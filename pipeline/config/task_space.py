"""`task.space`: the ranges of the task's own hyperparameters, such as a model's width.

In a config their names are keys inside `task`, as in `module.width`. Among a trial's hyperparameters they have the
prefix `task.`. The value in the task's file is the default, and a value from the command line pins one.
"""

import dataclasses
import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from pydantic import NonNegativeInt, PositiveFloat, PositiveInt

from pipeline.config.conditions import possible_names, with_checked_conditions
from pipeline.config.parsing import parse
from pipeline.config.ranges import Range, flat_ranges
from pipeline.config.suggestions import advise_on_name, did_you_mean, nearest_keys
from pipeline.config.user_arguments import INT_ANNOTATIONS, accepts_any_keyword, read_parameters
from tasks.errors import InputError
from tasks.losses import LOSSES
from tasks.options.checking import checked_dataclass
from tasks.options.data import DataOptions
from tasks.options.trial_values import NET_KEYS, PLAIN_KEYS, TARGET_SECTIONS, TASK_PREFIX, names_code, with_values
from tasks.spec import TaskSpec
from tasks.user_code.objects import path_for_display

# The values that the task's plain keys accept, by their names among a trial's hyperparameters.
TASK_TYPES: dict[str, Any] = {"task.width": PositiveInt, "task.depth": NonNegativeInt, "task.smoothing": PositiveFloat}
_DATA_KEYS = (*(field.name for field in dataclasses.fields(DataOptions)), "dataset", "test_dataset", "files")
_LOSS_KEYS = ("loss_module", "smoothing")
_ABSENT: Any = inspect.Parameter.empty


@checked_dataclass
class TaskSpace:
    """The task's hyperparameters, by names such as `task.module.width`. Every optimizer gets the same ones."""

    ranges: dict[str, Range] = dataclasses.field(default_factory=dict)
    pinned: dict[str, Any] = dataclasses.field(default_factory=dict)
    guessed_integers: tuple[str, ...] = ()  # searched over integers only because their default is one

    def values_in(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """Return the task's hyperparameters among those of a trial, by their keys inside `task`."""
        return {name.removeprefix(TASK_PREFIX): value for name, value in params.items() if name in self.ranges}

    def others_in(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """Return those of a trial's hyperparameters that are not the task's."""
        return {name: value for name, value in params.items() if name not in self.ranges}


def parse_task_space(space: Any, task: TaskSpec, given_keys: Collection[str]) -> tuple[TaskSpec, TaskSpace]:
    """Check `task.space` against its task, and return the task and the space.

    The task gains a value for each searched argument that its code requires and its config leaves out, so that the
    module can be built to examine it. `given_keys` are the keys inside `task` that the command line gave a value.
    """
    entries = flat_ranges(parse(dict[Any, Any], space or {}, "task.space"))
    ranges = {}
    pinned = {}
    guessed = []
    for key, entry in entries.items():
        _check_can_be_searched(key, task)
        search_range = parse(Range, entry, f"task.space.{key}")
        argument = _argument(task, key)
        if search_range.could_be_integer and (key in NET_KEYS or argument.annotation in INT_ANNOTATIONS):
            search_range = dataclasses.replace(search_range, integer=True)
        elif search_range.could_be_integer and _is_count(argument):
            search_range = dataclasses.replace(search_range, integer=True)
            guessed.append(TASK_PREFIX + key)
        _check_values(key, search_range)

        if key in given_keys:
            pinned[TASK_PREFIX + key] = argument.default
        elif argument.default is _ABSENT:
            task = with_values(task, {key: search_range.ends[0]})
        elif search_range.default is None and (search_range.choices or type(argument.default) in (int, float)):
            search_range = dataclasses.replace(search_range, default=argument.default)
        ranges[key] = search_range

    for key, search_range in _fixed_parents(ranges, task).items():
        ranges[key] = search_range
        pinned[TASK_PREFIX + key] = search_range.choices[0]
    ranges = with_checked_conditions(_with_width_needing_layers(ranges), "task", other_ranges={})
    prefixed = {TASK_PREFIX + key: _with_prefixed_parents(search_range) for key, search_range in ranges.items()}
    return task, TaskSpace(ranges=prefixed, pinned=pinned, guessed_integers=tuple(guessed))


def task_hyperparameter_names(task_section: Mapping[str, Any]) -> list[str]:
    """Return the names that the ranges of an unchecked `task` section have among a trial's hyperparameters."""
    space = task_section.get("space")
    return [TASK_PREFIX + key for key in flat_ranges(space)] if isinstance(space, dict) else []


def check_metric_is_comparable(space: TaskSpace, tuned_curve: str, is_left_at_default: Callable[[str], bool]) -> None:
    """Raise InputError if a search would rank trials by a metric that means something else in each of them.

    A loop's objective is whatever the loop reports, so only its author can tell whether it is comparable.
    """
    for name, search_range in space.ranges.items():
        section = name.split(".")[1]
        is_fixed = name in space.pinned or is_left_at_default(name) or len(set(map(repr, search_range.ends))) == 1
        if is_fixed or section == "loop":
            continue
        is_validation = tuned_curve.startswith("validation")
        if section in _LOSS_KEYS and (not is_validation or tuned_curve == "validation_loss"):
            raise InputError(
                f"task.space searches {name}, so each trial has another loss, and neither objectives nor validation "
                "losses can be compared: use a validation metric such as search.criterion=validation_accuracy"
            )
        if not is_validation:
            raise InputError(
                f"task.space searches {name}, so each trial has another model, and their objectives cannot be "
                "compared: use a validation metric, such as search.criterion=validation_loss or validation_accuracy"
            )


def _check_can_be_searched(key: str, task: TaskSpec) -> None:
    """Raise InputError if this key inside `task` cannot have a range, and say what to do instead."""
    section, _, argument = key.partition(".")
    start = f"task.space cannot search {key}"
    if task.command:
        raise InputError(f"{start}: a command gets the optimizer's hyperparameters, so put it in optimizer.space")
    if section in _DATA_KEYS:
        raise InputError(f"{start}, which changes the data or its split: all trials must be judged on the same rows")
    if section in TARGET_SECTIONS and argument:
        if getattr(task, section) is None:
            raise InputError(f"{start}, as this task has no task.{section}. {_searchable_keys(task)}")
        if "_target_" in argument.split("."):
            raise InputError(f"{start}, which names code; `compare` takes vary.task.{key}=[A,B]")
    elif key == "l2" and not task.loop:
        raise InputError(f"{start}: set task.l2=null to search λ, and give its range in search.l2")
    elif key not in _plain_keys_in_use(task):
        suggestion = did_you_mean(nearest_keys(key, [*_plain_keys_in_use(task), *_argument_keys(task)]))
        raise InputError(f"{start}; {suggestion}" if suggestion else f"{start}. {_searchable_keys(task)}")


def _plain_keys_in_use(task: TaskSpec) -> tuple[str, ...]:
    """Return those of the plain keys that can be searched which have an effect on this task."""
    if task.model == "mlp":
        return NET_KEYS
    return ("smoothing",) if task.is_linear and LOSSES[task.loss].uses_smoothing else ()


def _argument_keys(task: TaskSpec) -> list[str]:
    """Return the keys, such as `module.width`, of the arguments of the task's module, loss and loop."""
    keys = []
    for section in TARGET_SECTIONS:
        if config := getattr(task, section):
            names = [*config, *_named_parameters(config, is_loop=section == "loop")]
            keys += [f"{section}.{name}" for name in dict.fromkeys(names) if not name.startswith("_")]
    return keys


def _searchable_keys(task: TaskSpec) -> str:
    """Return a sentence on the keys that task.space can have on this task."""
    keys = [*_plain_keys_in_use(task), *_argument_keys(task)]
    if keys:
        return f"Here it can search {', '.join(keys)}"
    return "It is for the arguments of task.module, task.loss_module and task.loop, and for an mlp's width and depth"


def _argument(task: TaskSpec, key: str) -> inspect.Parameter:
    """Describe the argument at a key inside `task`. Its default is the config's value, or else that of the code.

    The code is imported only if the config has no value. InputError is raised if it has no such argument either.
    """
    *path, name = key.split(".")
    holder = _value_at(task, path)
    if name in _members(holder):
        return inspect.Parameter("value", inspect.Parameter.KEYWORD_ONLY, default=_members(holder)[name])
    if not isinstance(holder, dict):
        raise InputError(f"task.space has {key}, but the task's config has no task.{key} and no place for it")

    if "_target_" in holder:
        parameters = _named_parameters(holder, is_loop=path == ["loop"])
        if name in parameters:
            return parameters[name]
        if not accepts_any_keyword(read_parameters(holder["_target_"])):
            advice = advise_on_name(name, parameters) if parameters else "add it there"
            target = path_for_display(holder["_target_"])
            raise InputError(f"task.space has {key}, but {target} has no argument {name}; {advice}")
    return inspect.Parameter("value", inspect.Parameter.KEYWORD_ONLY)


def _value_at(task: TaskSpec, path: Sequence[str]) -> Any:
    """Return what the task's config has at a path among the keys that can be searched, or `_ABSENT`."""
    value: Any = {field: getattr(task, field) for field in (*PLAIN_KEYS, *TARGET_SECTIONS)}
    for name in path:
        value = _members(value).get(name, _ABSENT)
    return value


def _members(container: Any) -> dict[str, Any]:
    """Return the members of a dict or a list by the names that a dotted key has for them, or {} for another value."""
    if isinstance(container, list):
        return {str(index): member for index, member in enumerate(container)}
    return container if isinstance(container, dict) else {}


def _named_parameters(config: Mapping[str, Any], is_loop: bool) -> dict[str, inspect.Parameter]:
    """Return the parameters that a target config can give by name. A loop's first one is taken by the run."""
    parameters = list(read_parameters(config["_target_"]).values())[1 if is_loop else 0 :]
    return {each.name: each for each in parameters if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)}


def _is_count(argument: inspect.Parameter) -> bool:
    """Return whether an argument without a type looks like a count. A default of 0 or 1 is as likely a real number."""
    return argument.annotation is _ABSENT and type(argument.default) is int and argument.default > 1


def _check_values(key: str, search_range: Range) -> None:
    """Raise InputError if a range has values that this key inside `task` cannot take."""
    if search_range.unit != "1":
        raise InputError(f"task.space.{key} takes no unit, which is for step lengths")
    if names_code([*search_range.choices, search_range.default]):
        raise InputError(
            f"task.space.{key} has a _target_ among its values: search a name, and let your code make the object"
        )
    if key in NET_KEYS and not (search_range.integer or search_range.choices):
        raise InputError(f"task.space.{key} needs whole numbers")
    if value_type := TASK_TYPES.get(TASK_PREFIX + key):
        for end in search_range.ends:
            parse(value_type, end, f"task.space.{key}")


def _fixed_parents(ranges: Mapping[str, Range], task: TaskSpec) -> dict[str, Range]:
    """Return a range for each key that a `when` names and that has only a value, as it does in a variant of `compare`.

    The first choice is that value, and the others are those that the conditions list.
    """
    parents: dict[str, Range] = {}
    for child, search_range in ranges.items():
        for written, values in search_range.when.items():
            spellings = possible_names(written, child, "task")
            keys = [key for key in spellings if _value_at(task, key.split(".")) is not _ABSENT]
            if keys and not ranges.keys() & set(spellings):
                so_far = parents[keys[0]].choices if keys[0] in parents else (_value_at(task, keys[0].split(".")),)
                parents[keys[0]] = Range(choices=(*so_far, *values))
    return parents


def _with_width_needing_layers(ranges: dict[str, Range]) -> dict[str, Range]:
    """Return the ranges with the mlp's width inactive at depth 0, where the net has no hidden layer."""
    depths = (ranges["depth"].values or ()) if "depth" in ranges else ()
    if "width" not in ranges or ranges["width"].when or 0 not in depths or len(depths) == 1:
        return ranges
    condition = {"depth": tuple(depth for depth in depths if depth)}
    return ranges | {"width": dataclasses.replace(ranges["width"], when=condition)}


def _with_prefixed_parents(search_range: Range) -> Range:
    """Return a range of the task whose `when` has the names of a trial's hyperparameters."""
    condition = {TASK_PREFIX + parent: values for parent, values in search_range.when.items()}
    return dataclasses.replace(search_range, when=condition)
