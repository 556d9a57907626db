"""An optimizer's ranges, made concrete for one problem."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pipeline.analysis.outcomes import Edge
from pipeline.config import own_arguments
from pipeline.config.optimizer import Params, setting_types
from pipeline.config.parsing import parse
from pipeline.config.ranges import Range
from pipeline.config.specs import RunSpec, SearchSpec
from pipeline.engines import sampling
from pipeline.methods.snapshots.base import tail_length
from pipeline.search.budget_notes import budget_notes
from pipeline.search.default_step import default_step
from tasks.errors import InputError
from tasks.problem import Problem

# Trials side by side have the same samples, and so the same of these.
SHARED = ("batch_size", "epoch_length", "restart_every")
DIGITS = 4
_FEWEST_VALUES = 8
_EDGE = 0.03  # of a range's length
# On a linear task, any but a plain step costs every feature.
# Batches in which that outweighs the rows more than this are skipped.
_MOST_FEATURES_PER_NON_ZERO = 32


@dataclass(frozen=True)
class Axis:
    name: str
    range: Range  # as configured
    low: float
    high: float
    default: Any
    kind: Any = float  # the values that the setting takes, as a type for pydantic

    @property
    def is_integer(self) -> bool:
        return bool(self.range.integer) or self.name in ("batch_size", "restart_every")

    @property
    def is_log(self) -> bool:
        return self.range.log or self.name in SHARED

    @property
    def is_real(self) -> bool:
        return not (self.is_integer or self.range.choices)

    @property
    def digits(self) -> int:
        """Four are as good as sixteen and keep a command readable, unless they leave a narrow range few values."""
        if self.low >= self.high or self.is_integer:
            return DIGITS
        last_digit = 10.0 ** (math.floor(math.log10(max(-self.low, self.high))) + 1 - DIGITS)
        values = (self.high - self.low) / last_digit
        return DIGITS if values >= _FEWEST_VALUES else DIGITS + math.ceil(math.log10(1000 / values))

    @property
    def key(self) -> str:
        return "search.l2" if self.name == "l2" else f"optimizer.space.{self.name}"

    @property
    def extent(self) -> str:
        if self.range.choices:
            return f"only {', '.join(map(str, self.range.choices))}"
        return f"{'whole numbers' if self.is_integer else 'it'} from {self.low:g} to {self.high:g}"

    @property
    def values(self) -> Sequence[Any] | None:
        """All of them, unless they are real numbers."""
        return self.range.choices or (range(int(self.low), int(self.high) + 1) if self.is_integer else None)

    def holds(self, value: Any) -> bool:
        if self.range.choices:
            return value in self.range.choices
        return type(value) in ((int,) if self.is_integer else (int, float)) and self.low <= value <= self.high

    def at(self, position: float) -> Any:
        """The value at a position from 0 to 1."""
        if choices := self.range.choices:
            return choices[min(int(position * len(choices)), len(choices) - 1)]
        if self.is_log:
            return self.rounded(self.low * (self.high / self.low) ** position)
        return self.rounded(self.low + (self.high - self.low) * position)

    def rounded(self, value: Any) -> Any:
        if self.range.choices:
            return value
        return round(value) if self.is_integer else min(max(_rounded(value, self.digits), self.low), self.high)

    def edge(self, value: Any) -> Edge | None:
        if self.range.choices:
            return None
        scale = math.log if self.is_log else float
        position = (scale(value) - scale(self.low)) / (scale(self.high) - scale(self.low))
        side = "low" if position <= _EDGE else "high" if position >= 1 - _EDGE else None
        if side is None or side == self.range.bounded or (wider := self._widened(side)) is None:
            return None
        return Edge(self.name, side, f"{self.key}.{side}={wider:.12g}")

    def _widened(self, side: str) -> float | None:
        end: float = getattr(self.range, side)
        if self.is_integer and self.is_log:
            # An end that the data moved, or a batch of one, cannot be widened through the range.
            fixed = end != getattr(self, side) or (side == "low" and end == 1)
            if fixed:
                return None
            return max(1, end // 4) if side == "low" else end * 4
        is_share = self.low >= 0 and self.high <= 1  # such as β or a momentum
        halfway_to_one = (1 + end) / 2 if end < 1 else None
        if self.is_log:
            factor = 4 if self.name in SHARED else 100
            further = [end / factor] if side == "low" else [end * factor, halfway_to_one]
        elif side == "high":
            further = [halfway_to_one if is_share and not self.is_integer else end + (self.high - self.low)]
        elif self.low < 0:
            further = [end - (self.high - self.low)]
        else:  # a range that is not negative stays so
            least = 1 if self.is_integer else 0
            further = [None if end <= least else 0 if is_share else max(least, end - (self.high - self.low))]
        return next((each for each in further if each is not None and self._takes(each)), None)

    def _takes(self, value: float) -> bool:
        with contextlib.suppress(InputError):
            parse(self.kind, round(value) if self.is_integer else float(value))
            return True
        return False


@dataclass(frozen=True)
class Space:
    names: tuple[str, ...]
    pinned: Params
    axes: tuple[Axis, ...]  # what is searched
    notes: tuple[str, ...] = ()
    initial: tuple[Params, ...] = ()  # whole settings, to be tried first
    about_defaults: str = ""

    @property
    def on_log_scales(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self.axes if axis.is_log and not axis.range.choices)

    @property
    def size(self) -> float:
        """The number of settings."""
        return math.prod(math.inf if axis.values is None else len(axis.values) for axis in self.axes)

    def complete(self, searched: Params) -> Params:
        """The params of a trial: the searched ones given, the pins, and defaults for the rest."""
        params = {axis.name: axis.default for axis in self.axes} | self.pinned | searched
        return {name: params[name] for name in self.names}

    def edges(self, params: Params) -> tuple[Edge, ...]:
        return tuple(edge for axis in self.axes if (edge := axis.edge(params[axis.name])))


def space_for(problem: Problem, run: RunSpec, search: SearchSpec) -> Space:
    needs_classes = search.uses_accuracy or search.target_measure == "validation_accuracy"
    if needs_classes and not (problem.data.classes or run.task.loop):
        key = "criterion" if search.uses_accuracy else "target_measure"
        raise InputError(f"{run.task.name} has no classes, and so no accuracy: use search.{key}=validation_loss")
    optimizer = run.optimizer
    ranges = run.optimizer.space
    notes = list[str]()
    if optimizer.method.step_rule.delegates:
        ranges = own_arguments.checked_ranges(optimizer.name, optimizer.method, ranges, optimizer.options)
        searched = {name: given for name, given in ranges.items() if name not in optimizer.pinned}
        notes += own_arguments.doubts(optimizer.name, optimizer.method, searched)
    pinned = optimizer.pinned
    if not run.task.loop:
        ranges = ranges | {"l2": search.l2}
        pinned = pinned | ({} if run.task.l2 is None else {"l2": run.task.l2})
        if "batch_size" not in ranges and optimizer.method.draws_rows and not optimizer.method.solver:
            notes.append(f"{optimizer.name} has no batch_size in its space, so it steps on single rows")
    smoothness = _smoothness(problem, run.task.l2 or 0)
    axes = []
    for name in ranges.keys() - pinned.keys():
        axis = _axis(name, ranges[name], problem, smoothness)
        axis = replace(axis, kind=setting_types(optimizer.method).get(name, float))
        if search.leaves_at_default(name):
            pinned[name] = axis.default
            continue
        if name == "batch_size" and not axis.range.choices and (least := _least_batch(problem, run)) > axis.low:
            axis = replace(axis, low=min(least, axis.high))
            notes.append(
                f"{run.optimizer.name}: each step costs all features, so batches under {axis.low:g} are not "
                "searched on data this sparse; optimizer.batch_size= pins any size"
            )
        if axis.range.choices or axis.low < axis.high:
            axes.append(axis)
        else:
            pinned[name] = axis.rounded(axis.low)
    if not run.task.loop and pinned.get("batch_size", 1) > problem.rows:
        raise InputError(f"optimizer.batch_size={pinned['batch_size']} is more than the {problem.rows} training rows")
    if pinned.get("alpha") == "theory":
        pinned["alpha"] = _theory_step(problem, run, {axis.name: axis.default for axis in axes} | pinned)
    order = list(ranges)
    space = Space(tuple(order), pinned, tuple(sorted(axes, key=lambda axis: order.index(axis.name))), tuple(notes))
    batches = [axis for axis in axes if axis.name == "batch_size"]
    smallest = {axis.name: min(axis.range.choices or [int(axis.low)]) for axis in batches}
    space = replace(space, notes=(*space.notes, *budget_notes(problem, run, space.complete(smallest))))
    if "alpha" in ranges and "alpha" not in optimizer.pinned:
        space = _with_sound_default(problem, run, space)
    return replace(space, initial=tuple(_initial(given, space, run.optimizer.name) for given in search.initial))


def _with_sound_default(problem: Problem, run: RunSpec, space: Space) -> Space:
    defaults = space.complete({})
    given = run.optimizer.space["alpha"]
    follows_data = given.unit != "1" and len(set(given.ends)) > 1
    if not follows_data or (step := default_step(problem, run, defaults)) == defaults["alpha"]:
        return space
    axes = tuple(replace(axis, default=step) if axis.name == "alpha" else axis for axis in space.axes)
    pinned = space.pinned | ({"alpha": step} if "alpha" in space.pinned else {})
    note = f"The default step is shortened from {defaults['alpha']:g} to {step:g}, as a few large rows throw that off."
    return replace(space, axes=axes, pinned=pinned, about_defaults=note)


def _initial(given: Params, space: Space, optimizer: str) -> Params:
    """What is left out takes its default. A pinned setting may be repeated, so that a result can be pasted in."""
    axes = {axis.name: axis for axis in space.axes}
    for name, value in given.items():
        wrong = f"search.initial has {name}={value}, but {optimizer}"
        if name not in space.names:
            raise InputError(f"{wrong} has only {', '.join(space.names)}")
        if name not in axes and value != space.pinned[name]:
            raise InputError(f"{wrong} has it fixed at {space.pinned[name]}")
        if name in axes and not axes[name].holds(value):
            raise InputError(f"{wrong} searches {axes[name].extent}; change it, or {axes[name].key}")
    defaults = {name: axis.default if axis.holds(axis.default) else axis.at(0.5) for name, axis in axes.items()}
    numbers = {name: float(value) for name, value in given.items() if name in axes and axes[name].is_real}
    return space.complete(defaults | {name: given[name] for name in given.keys() & axes} | numbers)


def _axis(name: str, given: Range, problem: Problem, smoothness: float) -> Axis:
    unit = {"1": 1, "1/L": 1 / smoothness, "1/sqrt(L)": smoothness**-0.5}[given.unit]
    default = given.default_for(problem.spec.is_linear)
    if given.choices:
        return Axis(name, given, 0, 0, given.choices[0] if default is None else default)
    digits = Axis(name, given, (given.low or 0) * unit, (given.high or 0) * unit, None).digits

    def in_units(value: float) -> float:
        """A number that the user wrote stays as it is."""
        return float(value) if given.unit == "1" else _rounded(value * unit, digits)

    low, high = (in_units(end or 0) for end in (given.low, given.high))
    if name == "batch_size" and not problem.spec.loop:
        low, high = (min(end or 1, problem.rows) for end in (given.low, given.high))
        return Axis(name, given, low, high, int(min(default or low, problem.rows)))
    axis = Axis(name, given, low, high, None)
    if axis.is_integer:
        axis = Axis(name, given, given.ends[0], given.ends[1], None)
        return replace(axis, default=axis.at(0.5) if default is None else round(default))
    return replace(axis, default=axis.at(0.5) if default is None else in_units(default))


def _smoothness(problem: Problem, l2: float) -> float:
    if not problem.spec.is_linear:
        return problem.spec.smoothness
    # Rows of a great weight make most of the gradient, and so they set the step.
    mean = float(np.average(sampling.row_smoothness(problem), weights=problem.data.train.weights))
    if not 0 < mean < math.inf:
        raise InputError(f"the features of {problem.data.source} are all zero, or too large to square")
    return mean + l2


def _least_batch(problem: Problem, run: RunSpec) -> int:
    rule = run.optimizer.method.step_rule
    if not problem.spec.is_linear or rule.is_plain or rule.delegates:
        return 1
    matrix = problem.data.train.features
    return math.ceil(matrix.shape[1] * problem.rows / matrix.nnz / _MOST_FEATURES_PER_NON_ZERO)


def _theory_step(problem: Problem, run: RunSpec, params: Params) -> float:
    """η = 1/(m₀L), where L bounds the smoothness of every sampled term. Without epochs, m₀ is 1."""
    method = run.optimizer.method
    rows = sampling.row_smoothness(problem)
    smoothness = (rows.mean() if method.way_of_sampling.follows_smoothness else rows.max()) + (run.task.l2 or 0)
    if not method.estimator.has_tail:
        return float(1 / smoothness)
    steps = run.job([params | {"l2": 0}]).plan(problem).epoch_steps
    return float(1 / (tail_length(steps, method.tail_length) * smoothness))


def _rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")
