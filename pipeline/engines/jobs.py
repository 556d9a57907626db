"""What to run, and what comes back."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from pipeline.methods.estimators.base import Prices
from pipeline.methods.method import Method
from pipeline.methods.plan import Plan, make_plan
from pipeline.methods.settings import Settings
from tasks.problem import Problem

Cost = Literal["real", "paper"]
EngineName = Literal["auto", "torch"]
State = Literal["complete", "diverged", "pruned"]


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
    passes: int
    cost: Cost = "real"
    engine: EngineName = "auto"
    device: str = "cpu"
    detailed: bool = False  # also measure the gradient, the accuracies and the time, and return the weights
    # Per lane, {pass: bound}: it is pruned at that pass if its best objective so far is above the bound.
    cutoffs: tuple[dict[int, float], ...] = ()
    marks: tuple[int, ...] = ()  # measure after these numbers of evaluations, and not at each whole pass
    until: float = -1.0  # a detailed run is complete once its squared gradient norm is this small

    @property
    def streams(self) -> Streams:
        return Streams(*np.random.SeedSequence(self.seed).spawn(3))

    def with_lanes(self, places: Sequence[int]) -> "Job":
        cutoffs = tuple(self.cutoffs[at] for at in places if self.cutoffs)
        return replace(self, lanes=tuple(self.lanes[at] for at in places), cutoffs=cutoffs)

    def plan(self, problem: Problem) -> Plan:
        # A linear model keeps the snapshot's derivatives; a net computes them again at each step.
        prices = Prices(problem.rows, reference=0 if problem.spec.is_linear or self.cost == "paper" else 1)
        return make_plan(self.method, self.lanes[0], prices, self.passes * problem.rows, self.streams.course)


@dataclass(frozen=True, eq=False)
class Trajectory:
    """Entry p of a curve is its value after p passes. Curves are finite, and end early if the run did.

    `objective` is always there. Detailed jobs add `grad_norm_sq` and `seconds`, and as far as the task has
    the data and the classes, `test_accuracy`, `test_loss` and `validation_loss`.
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

    def final(self, metric: str = "objective") -> float | None:
        """The last value, or None if the run diverged or did not measure it."""
        if self.state == "diverged":
            return None
        return float(self.curves[metric][-1]) if metric in self.curves else self.finals.get(metric)
