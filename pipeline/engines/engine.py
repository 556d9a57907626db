"""What an engine says about itself, and what the run loop asks of it."""

import contextlib
import pkgutil
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pipeline.engines.clock import own_seconds
from pipeline.engines.jobs import Job
from pipeline.methods.hyperparameters import Hyperparameters
from pipeline.methods.method import Method
from tasks.problem import Problem, Split
from tasks.spec import TaskSpec
from tasks.user_code.target_configs import require_torch


@dataclass(frozen=True)
class EngineKind:
    """All that can be known of an engine without importing it, which may take seconds."""

    name: str
    implementation: str  # module:class
    models: tuple[str, ...]
    estimators: tuple[str, ...] | None  # None: any, since it calls an estimator's own arithmetic
    is_compiled: bool  # then it runs any step rule that has arithmetic of its own, and no torch code of a user's
    has_lanes: bool = False  # whether it runs trials side by side

    def runs(self, method: Method) -> bool:
        has_estimator = self.estimators is None or method.gradient in self.estimators
        return has_estimator and not (self.is_compiled and (method.step_rule.delegates or method.clip_norm))

    def supports(self, task: TaskSpec, method: Method) -> bool:
        needs_torch = bool(task.loss_module or task.dataset or (task.class_weight and not task.is_linear))
        return task.model in self.models and self.runs(method) and not (self.is_compiled and needs_torch)

    def load(self) -> type["Engine"]:
        if not self.is_compiled:
            require_torch()
        return pkgutil.resolve_name(self.implementation)


class Scores(NamedTuple):
    """On a split: the mean loss without λ, and the share of rows that get their class, if there are classes."""

    loss: np.ndarray
    accuracy: np.ndarray | None


class Engine(ABC):
    """Holds the current point x of every lane of one job. Arrays that come back have one entry per lane.

    An engine is used by one thread, while other engines run in other threads. A lane's numbers depend on nothing
    but the problem, the job's seed and the lane's settings. The objective and all gradients include λ/2‖x‖².
    """

    # Whether a step's cost is known only once it is taken. Then steps come one by one, and until `accept_step`,
    # measurements see x as it was before the last.
    is_metered = False

    @abstractmethod
    def __init__(self, problem: Problem, job: Job) -> None: ...

    @classmethod
    def conditions(cls) -> contextlib.AbstractContextManager[None]:
        """What must hold in a thread while it makes and uses such an engine."""
        return contextlib.nullcontext()

    @classmethod
    def lanes_at_once(cls, problem: Problem, job: Job) -> int:
        """How many of the job's lanes one engine should take."""
        return 1

    @classmethod
    def holds_up_others(cls, problem: Problem, job: Job, lane: Hyperparameters) -> bool:
        """Whether this lane would cost more beside others than in a run of its own."""
        return False

    def expect_snapshot(self) -> None:  # noqa: B027 (only a hint)
        """No step comes before the next snapshot, so a measurement until then may share its sweep."""

    @abstractmethod
    def snapshot(self) -> None:
        """Make x the snapshot and compute its full gradient."""

    @abstractmethod
    def step(self, batches: np.ndarray, first_step: int, tail: np.ndarray | None) -> None:
        """Take one step for each row of `batches`, an int64 array [step, sample] of training rows.

        Before the first snapshot, they take plain mini-batch gradients.
        Steps are numbered from `first_step`, across epochs. With `tail`, the iterate after step i is added to a
        running sum with the weight `tail[i]`.
        """

    def steps_charged(self) -> int:
        """For how many of the plan's steps the last one has to pay."""
        return 1

    def accept_step(self) -> None:  # noqa: B027 (only a metered engine has anything to do)
        """The budget has paid for the last step."""

    @abstractmethod
    def restart_from_tail(self) -> None:
        """Move x to the running sum, whose weights add up to 1, and clear the sum."""

    def retire(self, lanes: Sequence[int]) -> None:  # noqa: B027 (most engines have nothing to do)
        """These lanes have ended, and will not be read again."""

    @abstractmethod
    def objective(self) -> np.ndarray: ...

    @abstractmethod
    def penalty(self) -> np.ndarray:
        """λ/2‖x‖²."""

    @abstractmethod
    def grad_norm_sq(self) -> np.ndarray:
        """‖∇f(x)‖². Like the other measurements, it changes nothing that later steps depend on."""

    def objective_and_grad_norm_sq(self) -> tuple[np.ndarray, np.ndarray]:
        return self.objective(), self.grad_norm_sq()

    @abstractmethod
    def value_on(self, rows: np.ndarray | None) -> float:
        """The first lane's objective on these training rows, or on all. Solvers ask for this and the next."""

    @abstractmethod
    def gradient_on(self, rows: np.ndarray | None) -> np.ndarray:
        """Its gradient in float64, laid out like the weights."""

    @abstractmethod
    def scores(self, split: Split) -> Scores: ...

    @abstractmethod
    def get_weights(self) -> np.ndarray:
        """A copy of x as [lane, parameter]."""

    @abstractmethod
    def set_weights(self, weights: np.ndarray) -> None: ...

    def clock(self) -> float:
        """Seconds from an arbitrary start, on the clock that measures this engine's own work best."""
        return own_seconds()
