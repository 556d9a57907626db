"""A study's search space on one problem: which hyperparameters are searched, and which are pinned to a value."""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pipeline.analysis.outcomes import Edge
from pipeline.config import user_arguments
from pipeline.config.commands import unused_hyperparameter_notes
from pipeline.config.conditions import Condition, holds, parents_first
from pipeline.config.method_keys import SEARCHABLE_METHOD_KEYS, with_method_default
from pipeline.config.optimizer import CORE_PARAMS, Params, hyperparameter_types
from pipeline.config.ranges import Range, with_dotted_names
from pipeline.config.specs import RunSpec, SearchSpec
from pipeline.config.suggestions import did_you_mean, nearest_names
from pipeline.config.task_space import TASK_TYPES
from pipeline.engines import sampling
from pipeline.methods.snapshots.base import tail_length
from pipeline.methods.torch_source import read_signature
from pipeline.search.axes import Axis, make_axis
from pipeline.search.budget_notes import budget_notes
from pipeline.search.default_step import default_step, shortened_step_note
from pipeline.search.metric_checks import check_metrics_exist
from tasks.errors import InputError
from tasks.messages import Remark
from tasks.problem import Problem
from tasks.user_code.objects import path_for_display

# On a linear task, any step rule but the plain one touches every feature at each step. A batch size is not searched
# if the features outnumber the batch's non-zero entries by more than this factor.
_MOST_FEATURES_PER_NON_ZERO = 32


@dataclass(frozen=True)
class Space:
    """The hyperparameters of one optimizer and its task, on one problem.

    A hyperparameter whose condition does not hold in a trial is inactive, and is absent from that trial.
    """

    names: tuple[str, ...]  # all of them, in the config's order
    pinned: Params  # those that have one value in every trial
    axes: tuple[Axis, ...]  # those that are searched
    notes: tuple[str, ...] = ()  # messages for the user on the ranges and the budget
    initial: tuple[Params, ...] = ()  # the complete hyperparameters of the trials that come first
    default_step_note: str = ""  # a message for the user if the default step length was shortened
    conditions: Mapping[str, Condition] = field(default_factory=dict)  # of those that have a `when`

    @property
    def on_log_scales(self) -> tuple[str, ...]:
        """The names of the hyperparameters that are searched on a log scale."""
        return tuple(axis.name for axis in self.axes if axis.is_log and not axis.range.choices)

    @functools.cached_property
    def size(self) -> float:
        """The number of points in the space, which is infinite if a real number is searched."""
        return self.count_points({axis.name: axis.values for axis in self.axes})

    def count_points(self, values: Mapping[str, Sequence[Any] | None]) -> float:
        """Return the number of distinct trials if each searched hyperparameter takes these values (None: any real)."""
        sizes = {name: math.inf if options is None else len(options) for name, options in values.items()}
        return sum(math.prod(sizes[name] for name in free) for _, free in self.branches(values))

    def branches(self, values: Mapping[str, Sequence[Any] | None]) -> Iterator[tuple[Params, list[str]]]:
        """Yield each distinct way to set the searched hyperparameters on which conditions depend.

        With each come the names of the other searched hyperparameters that are then active. `values` has the values of
        all that are searched. A space without conditions has one branch, in which nothing is set.
        """
        parents = {parent for condition in self.conditions.values() for parent in condition}
        settings: list[Params] = [{}]
        for name in parents_first(self.conditions):
            if name not in parents or name not in values:
                continue
            extended = []
            for setting in settings:
                is_active = name in self.complete(setting)
                extended += [setting | {name: value} for value in values[name] or ()] if is_active else [setting]
            settings = extended
        for setting in settings:
            active = self.complete(setting)
            yield setting, [name for name in values if name in active and name not in parents]

    def complete(self, searched: Params) -> Params:
        """Return a trial's active hyperparameters: those in `searched`, the pinned ones, and defaults for the rest."""
        params = {axis.name: axis.default for axis in self.axes} | self.pinned | searched
        for name in self._conditional_names:
            if not holds(self.conditions[name], params):
                params.pop(name, None)
        return {name: params[name] for name in self.names if name in params}

    @functools.cached_property
    def _conditional_names(self) -> list[str]:
        """The hyperparameters that have a condition, each after those on which it depends."""
        return [name for name in parents_first(self.conditions) if name in self.conditions]

    def edges(self, params: Params) -> tuple[Edge, ...]:
        """Return the hyperparameters in `params` that lie at an end of their range, and how to widen each range."""
        edges = (axis.edge(params[axis.name]) for axis in self.axes if axis.name in params)
        return tuple(edge for edge in edges if edge)


def space_for(problem: Problem, run: RunSpec, search: SearchSpec) -> Space:
    """Build the search space of `run`'s optimizer and task on a problem.

    Raises:
        InputError: if the criterion, a range, a pinned value, the budget or `search.initial` does not suit the problem.
    """
    check_metrics_exist(problem, run, search)
    ranges, notes = _configured_ranges(run, search)
    space = _without_unreachable_axes(_searched_and_pinned(problem, run, search, ranges))

    # The smallest batch is the one that a small budget is most likely to pay for.
    smallest_batch = {
        axis.name: min(axis.range.choices or [int(axis.low)]) for axis in space.axes if axis.name == "batch_size"
    }
    notes += space.notes
    if run.task.command:
        notes += unused_hyperparameter_notes(run.task.command, run.optimizer)
    notes += budget_notes(problem, run, space.complete(smallest_batch))
    space = replace(space, notes=tuple(notes))

    if "alpha" in ranges and "alpha" not in run.optimizer.pinned:
        space = _with_safe_default_step(problem, run, space)
    initial = tuple(_initial_trial(params, space, run.optimizer.name) for params in search.initial)
    return replace(space, initial=initial)


def _configured_ranges(run: RunSpec, search: SearchSpec) -> tuple[dict[str, Range], list[str]]:
    """Return the range of every hyperparameter, λ included, and messages on those that may not be as intended."""
    optimizer = run.optimizer
    ranges = dict(optimizer.space)
    notes: list[str] = []
    if optimizer.method.step_rule.delegates:  # a torch optimizer, whose arguments are checked against its class
        ranges = user_arguments.checked_ranges(optimizer.name, optimizer.method, ranges, optimizer.options)
        searched = {name: ranges[name] for name in ranges if name not in optimizer.pinned}
        notes += user_arguments.integer_hints(optimizer.name, optimizer.method, searched)
        notes += _check_torch_arguments(run)
    for name in optimizer.method_keys:
        ranges[name] = with_method_default(name, ranges[name], optimizer.method)
    ranges |= run.task_space.ranges
    for name in run.task_space.guessed_integers:
        if name not in run.task_space.pinned:
            key = name.replace("task.", "task.space.", 1)
            notes.append(f"{name} is searched over integers, as its default is one; {key}.integer=false changes that")
    if run.engine_kind.reads_task_data:
        if search.l2.when:
            raise InputError("search.l2 takes no `when`, as every trial needs a λ")
        ranges = ranges | {"l2": search.l2}
        if "batch_size" not in ranges and optimizer.method.draws_rows and not optimizer.method.solver:
            notes.append(f"{optimizer.name} has no batch_size in its space, so it steps on single rows")
    return ranges, notes


def _check_torch_arguments(run: RunSpec) -> Iterator[str]:
    """Refuse a range for which the torch optimizer has no argument, and yield a message on each that is in doubt.

    A user's loop may read such a hyperparameter itself, so there it is not refused.
    """
    optimizer = run.optimizer
    source = path_for_display(str(optimizer.method.torch_source))
    names = [name for name in optimizer.space if name not in (*CORE_PARAMS, *optimizer.method_keys)]
    for name in user_arguments.foreign_names(optimizer.method, names, run.task):
        complaint = f"optimizer.space has {name}, but {source} has no such argument"
        arguments = read_signature(optimizer.method)
        advice = did_you_mean(nearest_names(name, arguments)) or user_arguments.misplaced_range_advice(name, run.task)
        if not run.engine_kind.delegates_training:
            raise InputError(f"{complaint}; {advice}")
        yield f"{complaint}, so run.make_optimizer cannot take it; {advice}"
    for name in names:
        if name in SEARCHABLE_METHOD_KEYS and not run.engine_kind.delegates_training:
            yield f"{name} is passed to {source}, which accepts it, in place of the built-in optimizer.{name}"


def _searched_and_pinned(problem: Problem, run: RunSpec, search: SearchSpec, ranges: dict[str, Range]) -> Space:
    """Build a space in which each hyperparameter is either searched, as an `Axis`, or pinned to one value.

    A hyperparameter is pinned if the user gave it a value, the sampler leaves it at its default, or its range has only
    one value on this problem.
    """
    optimizer = run.optimizer
    pinned = optimizer.pinned | run.task_space.pinned
    if run.engine_kind.reads_task_data and run.task.l2 is not None:
        pinned["l2"] = run.task.l2
    smoothness = _smoothness(problem, run.task.l2 or 0)
    value_types = hyperparameter_types(optimizer) | TASK_TYPES
    axes = []
    notes: list[str] = []
    for name in ranges.keys() - pinned.keys():
        axis = make_axis(name, ranges[name], problem, smoothness, run.engine_kind.reads_task_data)
        axis = replace(axis, value_type=value_types.get(name, float))
        if name in run.task_space.ranges:
            axis = replace(axis, part="task")
        elif name in optimizer.method_keys:
            axis = replace(axis, part="method")
        if search.leaves_at_default(name):
            pinned[name] = axis.default
            continue
        if name == "batch_size" and not axis.is_listed:
            least_batch = _smallest_worthwhile_batch(problem, run)
            if least_batch > axis.low:
                axis = replace(axis, low=min(least_batch, axis.high))
                finding = (
                    f"{optimizer.name}: each step costs all features, so batches under {axis.low:g} are not "
                    "searched on data this sparse"
                )
                notes.append(Remark(finding, "optimizer.batch_size= pins any size", form="{}; {}"))
        if axis.range.choices or axis.low < axis.high:
            axes.append(axis)
        else:
            pinned[name] = axis.rounded(axis.low)

    if run.engine_kind.reads_task_data and pinned.get("batch_size", 1) > problem.rows:
        raise InputError(f"optimizer.batch_size={pinned['batch_size']} is more than the {problem.rows} training rows")
    if pinned.get("alpha") == "theory":
        pinned["alpha"] = _theory_step(problem, run, {axis.name: axis.default for axis in axes} | pinned)
    names = tuple(ranges)
    axes.sort(key=lambda axis: names.index(axis.name))
    conditions = {name: search_range.when for name, search_range in ranges.items() if search_range.when}
    return Space(names, pinned, tuple(axes), tuple(notes), conditions=conditions)


def _without_unreachable_axes(space: Space) -> Space:
    """Return the space without the searched hyperparameters that are never active, because a parent is pinned."""
    if not space.conditions:
        return space
    reachable: set[str] = set()
    for setting, free in space.branches({axis.name: axis.values for axis in space.axes}):
        reachable.update(setting, free)
    return replace(space, axes=tuple(axis for axis in space.axes if axis.name in reachable))


def _with_safe_default_step(problem: Problem, run: RunSpec, space: Space) -> Space:
    """Return the space with a shorter default step length, if a few rows of large norm make the usual one unstable.

    Only a default that is derived from the data, by a range in units of the smoothness L, is changed. A number that the
    user wrote never is.
    """
    defaults = space.complete({})
    alpha_range = run.optimizer.space["alpha"]
    follows_data = alpha_range.unit != "1" and len(set(alpha_range.ends)) > 1
    if not follows_data:
        return space
    step = default_step(problem, run, defaults)
    if step == defaults["alpha"]:
        return space
    axes = tuple(replace(axis, default=step) if axis.name == "alpha" else axis for axis in space.axes)
    pinned = space.pinned | ({"alpha": step} if "alpha" in space.pinned else {})
    note = shortened_step_note(problem, run, defaults["alpha"], step)
    return replace(space, axes=axes, pinned=pinned, default_step_note=note)


def _initial_trial(requested: Params, space: Space, optimizer: str) -> Params:
    """Check one entry of `search.initial` against the space, and fill in defaults for what it leaves out.

    The entry may repeat a pinned value, so that an earlier result can be pasted in.
    """
    axes = {axis.name: axis for axis in space.axes}
    requested = _with_known_names(requested, space.names)
    for name, value in requested.items():
        complaint = f"search.initial has {name}={value}, but {optimizer}"
        if name not in space.names:
            raise InputError(f"{complaint} has only {', '.join(space.names)}")
        if name not in axes and name not in space.pinned:
            raise InputError(f"{complaint} never uses it, as its `when` does not hold")
        if name not in axes and value != space.pinned[name]:
            raise InputError(f"{complaint} has it fixed at {space.pinned[name]}")
        if name in axes and not axes[name].contains(value):
            raise InputError(f"{complaint} searches {axes[name].range_in_words}; change it, or {axes[name].config_key}")

    searched = {}
    for name, axis in axes.items():
        if name in requested:
            takes_floats = not (axis.is_integer or axis.range.choices)
            searched[name] = float(requested[name]) if takes_floats else requested[name]
        else:
            searched[name] = axis.default if axis.contains(axis.default) else axis.at(0.5)
    return space.complete(searched)


def _with_known_names(requested: Params, names: Sequence[str]) -> Params:
    """Return hyperparameters with dotted names in place of nested ones, such as {task: {width: 8}}."""
    flat: Params = {}
    for name, value in requested.items():
        flat |= {name: value} if name in names else with_dotted_names({name: value})
    return flat


def _smoothness(problem: Problem, l2: float) -> float:
    """Return the smoothness L, a bound on the curvature, for ranges that are given in units such as "1/L".

    On a linear task it is the mean smoothness of the rows' losses, plus λ. On any other it is `task.smoothness`.
    """
    if not problem.spec.is_linear:
        return problem.spec.smoothness
    # The mean is weighted, because heavily weighted rows dominate the gradient, and so limit the step length.
    mean = float(np.average(sampling.row_smoothness(problem), weights=problem.data.train.weights))
    if not 0 < mean < math.inf:
        raise InputError(f"the features of {problem.data.source} are all zero, or too large to square")
    return mean + l2


def _smallest_worthwhile_batch(problem: Problem, run: RunSpec) -> int:
    """Return the batch size below which a step on sparse data spends nearly all its time on untouched features.

    A plain gradient step touches only the features that are non-zero in its batch, so any size will do. Other built-in
    step rules, such as Adam's, update every feature at each step. No limit is set for torch optimizers.
    """
    rule = run.optimizer.method.step_rule
    if not problem.spec.is_linear or rule.is_plain or rule.delegates:
        return 1
    matrix = problem.data.train.features
    return math.ceil(matrix.shape[1] * problem.rows / matrix.nnz / _MOST_FEATURES_PER_NON_ZERO)


def _theory_step(problem: Problem, run: RunSpec, params: Params) -> float:
    """Return the step length for `alpha=theory`, which is 1/(m₀L).

    L bounds the smoothness of every sampled term. m₀ is the number of an epoch's last iterates from which the next
    snapshot is taken, or 1 for a method without epochs.
    """
    method = run.optimizer.method
    row_smoothness = sampling.row_smoothness(problem)
    bound = row_smoothness.mean() if method.way_of_sampling.follows_smoothness else row_smoothness.max()
    smoothness = bound + (run.task.l2 or 0)
    if not method.estimator.has_tail:
        return float(1 / smoothness)
    epoch_steps = run.job([params | {"l2": 0}]).plan(problem).epoch_steps
    return float(1 / (tail_length(epoch_steps, method.tail_length) * smoothness))
