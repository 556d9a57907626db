"""The interface of an engine: the capabilities that it declares, and the methods that the run loop calls."""

import contextlib
import pkgutil
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pipeline.engines.clock import thread_seconds
from pipeline.engines.jobs import Job
from pipeline.methods.hyperparameters import Hyperparameters
from pipeline.methods.method import Method
from tasks.problem import Problem, Split
from tasks.spec import TaskSpec
from tasks.user_code.target_configs import require_torch


@dataclass(frozen=True)
class EngineKind:
    """An engine's capabilities, which can be read without importing the engine, as that may take seconds."""

    name: str  # as it is recorded with a run
    implementation: str  # the `Engine` subclass that the shared run loop drives, as "module:class"; "" without one
    models: tuple[str, ...]  # the values of `task.model` that it can train
    estimators: tuple[str, ...] | None  # its gradient estimators; None: any, as it calls their arithmetic
    is_compiled: bool  # if so, it runs any step rule that defines its arithmetic, but no torch code of the user's
    has_lanes: bool = False  # whether it can run several trials side by side, one in each SIMD lane
    # The function that runs a job, as "module:function". It takes and returns the same as `trajectories.run`.
    runner: str = "pipeline.engines.trajectories:run_on_engine"
    # Whether it counts gradient evaluations and stops at `passes` or `steps`. If not, a run sets its own length and
    # evaluation points, and neither its cost nor its speed can be checked.
    enforces_budget: bool = True
    # Whether it draws batches from the task's data and adds the L2 penalty. If not, there is no λ and no sampling,
    # and nothing is known of the rows or their classes.
    reads_task_data: bool = True
    returns_weights: bool = True  # whether a detailed run ends with weights, from which a model can be logged
    always_detailed: bool = False  # whether every run has all of its curves, whatever its job asks for
    # Whether all of the training is the user's code. It is given the optimizer's name and hyperparameters as they are
    # configured, and may do anything with them.
    delegates_training: bool = False

    def supports_method(self, method: Method) -> bool:
        """Return whether the engine can run this method, on a task that it supports.

        A compiled engine cannot run a torch optimizer (a step rule that `delegates`) or clip gradients.
        """
        if self.estimators is not None and method.gradient not in self.estimators:
            return False
        needs_torch = method.step_rule.delegates or method.clip_norm
        return not (self.is_compiled and needs_torch)

    def supports(self, task: TaskSpec, method: Method) -> bool:
        """Return whether the engine can run this method on this task."""
        needs_torch = bool(task.loss_module or task.dataset or (task.class_weight and not task.is_linear))
        return task.model in self.models and self.supports_method(method) and not (self.is_compiled and needs_torch)

    def load(self) -> type["Engine"]:
        """Import the engine and return its class."""
        if not self.is_compiled:
            require_torch()
        return pkgutil.resolve_name(self.implementation)


class Scores(NamedTuple):
    """The loss and accuracy on one split of the data, with an entry for each lane."""

    loss: np.ndarray  # the mean loss, without the L2 penalty
    accuracy: np.ndarray | None  # the share of rows that are classified correctly; None if the task has no classes


class Engine(ABC):
    """The weights x of each trial of one job, with the operations that train and evaluate them.

    Each trial has a lane, which is its index in every array that an engine returns. Only the linear engine has
    several. A lane's numbers depend on nothing but the problem, the job's seed and the lane's hyperparameters.
    The objective and all gradients include the L2 penalty λ/2‖x‖².

    An engine is used by one thread, while other engines run in other threads.
    """

    # Whether a step's cost is known only after the step, as with a torch optimizer that calls a closure. Steps are
    # then taken one at a time, and until `accept_step` is called, evaluations see x as it was before the last step.
    is_metered = False

    @abstractmethod
    def __init__(self, problem: Problem, job: Job) -> None:
        """Set every trial of the job to its initial weights."""

    @classmethod
    def thread_context(cls) -> contextlib.AbstractContextManager[None]:
        """Return the context manager inside which a thread must create and use this engine."""
        return contextlib.nullcontext()

    @classmethod
    def lanes_at_once(cls, problem: Problem, job: Job) -> int:
        """Return how many of the job's trials one engine should run side by side."""
        return 1

    @classmethod
    def slows_other_lanes(cls, problem: Problem, job: Job, lane: Hyperparameters) -> bool:
        """Return whether the trial with the hyperparameters `lane` should run alone, as it would slow the others."""
        return False

    def expect_snapshot(self) -> None:  # noqa: B027 (only a hint)
        """Tell the engine that SVRG's next snapshot comes before any further step.

        An evaluation in between sees the same weights, so it may compute the snapshot's full gradient as well.
        """

    @abstractmethod
    def snapshot(self) -> None:
        """Make the current weights x SVRG's snapshot, and compute the full gradient there."""

    @abstractmethod
    def step(self, batches: np.ndarray, first_step: int, tail: np.ndarray | None) -> None:
        """Take one step for each row of `batches`.

        Before the first snapshot, steps use plain mini-batch gradients.

        Args:
            batches: indices of training rows, as an int64 array [step, sample].
            first_step: the number of the first of these steps, counted across epochs.
            tail: if given, the iterate after step i is added to a running sum with the weight `tail[i]`. An epoch's
                tail is its last iterates, whose weighted average starts the next epoch.
        """

    def steps_charged(self) -> int:
        """Return the cost of the last step, in batch gradients.

        It can exceed 1 only in a metered engine, whose optimizer decides for itself how many gradients a step uses.
        """
        return 1

    def accept_step(self) -> None:  # noqa: B027 (only a metered engine has anything to do)
        """Let evaluations see the last step, now that the budget has paid for it.

        Only a metered engine, which learns a step's cost after taking the step, holds a step back until this call.
        """

    @abstractmethod
    def restart_from_tail(self) -> None:
        """Move x to the weighted average of the epoch's last iterates (its tail), and clear that average.

        `step` builds up the average as a running sum, with weights that add up to 1.
        """

    def retire(self, lanes: Sequence[int]) -> None:  # noqa: B027 (most engines have nothing to do)
        """Tell the engine that the trials at these indices have ended, so their weights will not be read again."""

    @abstractmethod
    def objective(self) -> np.ndarray:
        """Return each trial's objective: the mean loss over all training rows, plus the L2 penalty."""

    @abstractmethod
    def penalty(self) -> np.ndarray:
        """Return each trial's L2 penalty λ/2‖x‖²."""

    @abstractmethod
    def grad_norm_sq(self) -> np.ndarray:
        """Return each trial's ‖∇f(x)‖². Like every evaluation, this changes nothing that later steps depend on."""

    def objective_and_grad_norm_sq(self) -> tuple[np.ndarray, np.ndarray]:
        """Return `objective()` and `grad_norm_sq()`. An override may compute both in one sweep over the data."""
        return self.objective(), self.grad_norm_sq()

    @abstractmethod
    def value_on(self, rows: np.ndarray | None) -> float:
        """Return the first trial's objective on these training rows, or on all for None. Solvers use this."""

    @abstractmethod
    def gradient_on(self, rows: np.ndarray | None) -> np.ndarray:
        """Return the gradient of `value_on(rows)` in float64, laid out like the flat weights."""

    @abstractmethod
    def scores(self, split: Split) -> Scores:
        """Return each trial's loss and accuracy on a split of the data."""

    @abstractmethod
    def get_weights(self) -> np.ndarray:
        """Return a copy of the weights x, as [trial, parameter]."""

    @abstractmethod
    def set_weights(self, weights: np.ndarray) -> None:
        """Set the weights x from an array [trial, parameter]."""

    def clock(self) -> float:
        """Return seconds since an arbitrary start, on the clock that best measures this engine's training work."""
        return thread_seconds()
