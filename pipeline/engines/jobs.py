"""What to run, and what comes back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from pipeline.engines.budget import Budget
from pipeline.methods.estimators.base import Prices
from pipeline.methods.method import Method
from pipeline.methods.plan import Plan, make_plan
from pipeline.methods.settings import Settings
from tasks.problem import Problem

Cost = Literal["real", "paper"]
EngineName = Literal["auto", "torch"]
State = Literal["complete", "diverged", "pruned"]


def sign_of(curve: str) -> float:
    """The factor that makes lower better."""
    return -1.0 if curve.endswith("accuracy") else 1.0


def curves_from(objective: Sequence[float], further: Mapping[str, Sequence[float]]) -> dict[str, np.ndarray]:
    return {name: np.array(curve, float) for name, curve in {"objective": objective, **further}.items()}


class Streams(NamedTuple):
    """The independent random numbers that a run's seed gives."""

    samples: np.random.SeedSequence
    choices: np.random.SeedSequence  # of snapshots and outputs
    course: np.random.SeedSequence  # for the estimator or the solver


@dataclass(frozen=True)
class Job:
    """Trials that run side by side on one stream of samples, so they share batch size and epoch length."""

    method: Method
    lanes: tuple[Settings, ...]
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
    pruned_by: str = "objective"
    steps: tuple[int, int] | None = None  # in place of `passes`: so many batches, of this size
    points: int | None = None
    objective_rows: int | Literal["auto"] | None = None  # measure the objective on a fixed sample of so many
    grad_norm: bool = True  # whether a detailed run measures it
    validation_curves: bool = False  # measure the validation loss and accuracy at each point

    @property
    def streams(self) -> Streams:
        return Streams(*np.random.SeedSequence(self.seed).spawn(3))

    def with_lanes(self, places: Sequence[int]) -> "Job":
        cutoffs = tuple(self.cutoffs[at] for at in places if self.cutoffs)
        return replace(self, lanes=tuple(self.lanes[at] for at in places), cutoffs=cutoffs)

    def budget(self, problem: Problem) -> Budget:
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
    perhaps `steps` say where the points lie.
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

    @property
    def is_detailed(self) -> bool:
        return "seconds" in self.curves

    @property
    def further_curves(self) -> dict[str, list[float]]:
        """Beside the objective, as JSON."""
        return {name: curve.tolist() for name, curve in self.curves.items() if name != "objective"}

    def positions(self, axis: str = "passes") -> np.ndarray:
        return self.curves.get(axis, np.arange(len(self.curves["objective"])))

    def final(self, metric: str = "objective") -> float | None:
        """The last value, or None if the run diverged or did not measure it."""
        if self.state == "diverged":
            return None
        return float(self.curves[metric][-1]) if metric in self.curves else self.finals.get(metric)
