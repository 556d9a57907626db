"""What to run, and what comes back."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from pipeline.engines.budget import Budget
from pipeline.methods.estimators.base import Prices
from pipeline.methods.hyperparameters import Hyperparameters
from pipeline.methods.method import Method
from pipeline.methods.plan import Plan, make_plan
from tasks.problem import Problem

Cost = Literal["real", "paper"]
EngineName = Literal["auto", "torch"]
State = Literal["complete", "diverged", "pruned", "failed"]
DIVERGENCE_FACTOR = 1e6  # of the first objective. It is generous, as a decaying step can come back from a bad start
WORST_LOSS = float(np.finfo(np.float32).max)  # stands for one that overflowed on rows that the run never saw
VALIDATION = ("validation_loss", "validation_accuracy")  # curves, and fields of a trajectory
_ROUNDING = 1e-6


def sign_of(curve: str) -> float:
    """The factor that makes lower better."""
    return -1.0 if curve.endswith("accuracy") else 1.0


class Failure(NamedTuple):
    """Of a user's code."""

    cause: str  # one line
    traceback: str = ""
    timeout: float | None = None  # the seconds that it ran past, if that is the cause

    @property
    def text(self) -> str:
        return f"{self.cause}\n{self.traceback}".rstrip()


class Streams(NamedTuple):
    """The independent random numbers that a run's seed gives."""

    samples: np.random.SeedSequence
    choices: np.random.SeedSequence  # of snapshots and outputs
    course: np.random.SeedSequence  # for the estimator or the solver


@dataclass(frozen=True)
class Job:
    """Trials that run side by side on one stream of samples, so they share batch size and epoch length."""

    method: Method
    lanes: tuple[Hyperparameters, ...]
    seed: int
    passes: float
    cost: Cost = "real"
    engine: EngineName = "auto"
    device: str = "cpu"
    detailed: bool = False  # also measure the held-out rows and the time, and return the weights
    # Per lane, {point: bound}: it is pruned there if its best `pruned_by` so far, times its sign, is above the bound.
    cutoffs: tuple[dict[int, float], ...] = ()
    marks: tuple[int, ...] = ()  # measure after these numbers of evaluations, whatever `points` says
    until: float = -1.0  # a detailed run is complete once its squared gradient norm is this small
    pruned_by: str = "objective"  # the curve that it is tuned on, if any
    steps: tuple[int, int] | None = None  # in place of `passes`: so many batches, of this size
    points: int | None = None
    objective_rows: int | Literal["auto"] | None = None  # measure the objective on a fixed sample of so many
    grad_norm: bool = True  # whether a detailed run measures it
    validation_curves: bool = False  # measure the validation loss and accuracy at each point
    optimizer: str = ""  # its name, for a loop
    devices: tuple[str, ...] = ()  # where there are several, each worker takes its own for `device`
    timeout: float | None = None  # seconds

    @property
    def streams(self) -> Streams:
        return Streams(*np.random.SeedSequence(self.seed).spawn(3))

    def with_lanes(self, places: Sequence[int]) -> "Job":
        cutoffs = tuple(self.cutoffs[at] for at in places if self.cutoffs)
        return replace(self, lanes=tuple(self.lanes[at] for at in places), cutoffs=cutoffs)

    def stopped_at(self, point: int) -> "Job":
        """Of one lane. The bound that pruned a trial is not stored, and one that nothing meets ends it there too."""
        return replace(self, cutoffs=({point: -math.inf},))

    def on_place(self, place: int) -> "Job":
        return replace(self, device=self.devices[place % len(self.devices)]) if self.devices else self

    def budget(self, problem: Problem) -> Budget:
        if problem.spec.loop:
            return Budget.of_loop(())
        count, size = self.steps or (0, 0)
        whole = Budget(problem.rows, count * size, size) if count else Budget.in_passes(problem.rows, self.passes)
        return replace(whole, points=self.points, given_marks=tuple(self.marks))

    def plan(self, problem: Problem) -> Plan:
        # A linear model keeps the snapshot's derivatives; a net computes them again at each step.
        prices = Prices(problem.rows, reference=0 if problem.spec.is_linear or self.cost == "paper" else 1)
        return make_plan(self.method, self.lanes[0], prices, self.budget(problem).evaluations, self.streams.course)


@dataclass(frozen=True, eq=False)
class Trajectory:
    """A curve has a value for each point of the run. Curves are finite, and end early if the run did.

    `objective` is always there. Detailed jobs add `seconds` and `grad_norm_sq`, and as far as the task has the data
    and the classes, `test_accuracy`, `test_loss` and `validation_loss`. Unless point p is pass p, `passes` and
    perhaps `steps` say where the points lie. A loop's curves are NaN where it did not report them.
    """

    state: State
    curves: dict[str, np.ndarray]
    validation_accuracy: float | None = None  # at the end, where there is validation data
    weights: np.ndarray | None = None  # flat
    one_class: bool = False  # whether a detailed run was seen to end by giving every row the same class
    validation_loss: float | None = None  # at the end, like the accuracy
    # Of a detailed run: `test_rmse` for a regression, and for uneven classes the rest of these.
    finals: dict[str, float] = field(default_factory=dict)  # `test_balanced_accuracy`, `test_auc`
    classes_given_up: tuple[int, ...] = ()  # of which it gets no test row right
    beats_chance: bool | None = None  # by balanced accuracy; only where class weights make that the aim
    failure: Failure | None = None
    ignores_batch_size: bool = False  # whether a loop was given one, and never read it
    has_risen: bool = False  # it counts as diverged only because it ended above its start

    @classmethod
    def of_failure(cls, failure: Failure) -> "Trajectory":
        return cls("failed", {"objective": np.empty(0)}, failure=failure)

    def judged(self) -> "Trajectory":
        """A run that ends above its start has diverged. A loop's first report need not be its start."""
        objective = self.curves["objective"]
        is_of_loop = "steps" in self.curves and "passes" not in self.curves
        if self.state != "complete" or is_of_loop or not len(objective):
            return self
        if objective[-1] <= objective[0] + _ROUNDING * abs(objective[0]):
            return self
        measured: dict[str, Any] = {"validation_loss": self.validation_loss, "finals": self.finals}
        return Trajectory("diverged", self.curves, self.validation_accuracy, has_risen=True, **measured)

    @property
    def is_lost(self) -> bool:
        """Then it counts as the worst result there is."""
        return self.state in ("diverged", "failed")

    @property
    def validation(self) -> dict[str, float | None]:
        return {name: getattr(self, name) for name in VALIDATION}

    @property
    def is_detailed(self) -> bool:
        return "seconds" in self.curves

    def positions(self, axis: str = "passes") -> np.ndarray:
        """A loop has no passes, so its steps stand for them."""
        return self.curves.get(axis, self.curves.get("steps", np.arange(len(self.curves["objective"]))))

    def known(self, metric: str = "objective") -> np.ndarray:
        """The values that were measured."""
        curve = self.curves.get(metric, np.empty(0))
        return curve[~np.isnan(curve)] if "steps" in self.curves else curve

    def at(self, metric: str, positions: np.ndarray, axis: str = "passes") -> np.ndarray:
        """The latest value at each position. It is NaN before the first, and after the last of a lost run."""
        curve = self.curves.get(metric, np.empty(0))
        own = self.positions(axis)
        measured = np.flatnonzero(~np.isnan(curve))
        values = np.append(curve[measured], np.nan)[np.searchsorted(own[measured], positions, "right") - 1]
        return np.where(positions > np.max(own, initial=-1), np.nan, values) if self.is_lost else values

    def final(self, metric: str = "objective") -> float | None:
        """The last value, or None if the run was lost or did not measure it."""
        return None if self.is_lost else self.at_end(metric)

    def at_end(self, metric: str = "objective") -> float | None:
        """As results list it. A run that has risen got to its end, so it has values, though none of them counts."""
        if self.is_lost and not self.has_risen:
            return None
        return float(values[-1]) if len(values := self.known(metric)) else self.finals.get(metric)

    def as_json(self) -> dict[str, Any]:
        """All that a trial keeps."""
        curves = {name: [None if math.isnan(x) else x for x in each.tolist()] for name, each in self.curves.items()}
        kept = {name: getattr(self, name) for name in ("state", "validation_accuracy", "validation_loss")}
        further = {"curves": curves, "failure": self.failure, "ignores_batch_size": self.ignores_batch_size}
        further["has_risen"] = self.has_risen
        return kept | {"objective": curves.pop("objective")} | {name: each for name, each in further.items() if each}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Trajectory":
        curves = {"objective": stored["objective"], **stored.get("curves", {})}
        return cls(
            stored["state"],
            {name: np.array(curve, float) for name, curve in curves.items()},
            stored["validation_accuracy"],
            validation_loss=stored.get("validation_loss"),
            failure=Failure(*stored["failure"]) if "failure" in stored else None,
            ignores_batch_size=stored.get("ignores_batch_size", False),
            has_risen=stored.get("has_risen", False),
        )
