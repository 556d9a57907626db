"""The base class of gradient estimators, and the stages in which they describe a run."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pipeline.methods.hyperparameters import Hyperparameters
from tasks.arithmetic import Values
from tasks.parts import Part

ENDLESS = sys.maxsize  # the steps of a stage that only the budget ends


class GradientCosts(NamedTuple):
    """The costs of a task's gradients, in evaluations of one row's gradient."""

    rows: int  # the cost of a full gradient, which is the number of rows n
    reference: int  # the cost of a row's gradient at the snapshot; 0 where it is stored, or is not charged


class Stage(NamedTuple):
    """A stretch of a run: a snapshot, if `snapshot_cost` is not 0, and then `steps` steps."""

    steps: int
    batch_size: int
    step_cost: int  # in gradient evaluations
    snapshot_cost: int = 0  # likewise
    round: int = 0  # the restarts so far; a new round starts from a random iterate of the round before


class Estimator(Part, ABC):
    """A way to estimate the gradient at each step.

    Every estimator has the form

        g = mean over the batch of correction(∇fᵢ(x), rᵢ) + μ + λx.

    A snapshot sets each row's reference rᵢ to its gradient at the current x, and μ to their mean. Before the first
    snapshot, both are 0. The engine stores them. On a linear task, a row's gradient is stored as one number: the slope
    of its loss.
    """

    takes_snapshots = True  # whether it ever computes a full gradient
    draws_rows = True  # whether it samples batches
    has_tail = False  # whether a snapshot rule chooses where each epoch starts
    moves_references = False  # whether a step makes its rows' gradients their references, which moves μ
    is_recursive = False  # whether each step's point is the next one's snapshot, with its estimate as μ

    @property
    def reduces_variance(self) -> bool:
        """Whether the estimator corrects a batch's gradient with a full gradient."""
        return self.takes_snapshots and self.draws_rows

    @abstractmethod
    def stages(
        self, costs: GradientCosts, hyperparameters: Hyperparameters, random: np.random.Generator
    ) -> Iterator[Stage]:
        """Yield the stages of a run with their costs, without end. The budget cuts them off.

        A stage is an optional full gradient (a snapshot), followed by a number of steps.
        """

    def correction(self, gradient: Values, reference: Values) -> Values:
        """Return a row's term in the gradient estimate: its gradient now, less its earlier one, `reference`."""
        return gradient - reference


def epoch_steps(costs: GradientCosts, hyperparameters: Hyperparameters) -> int:
    """Return the number of steps, at least 1, in which an epoch draws `epoch_length` times the training rows."""
    return max(1, int(hyperparameters.epoch_length * costs.rows / hyperparameters.batch_size))


def exact_step(costs: GradientCosts) -> Stage:
    """Return the stage of a run that takes one step along the full gradient.

    The stage's snapshot computes that gradient and bears the whole cost, so the step itself draws no rows.
    """
    return Stage(steps=1, batch_size=0, step_cost=0, snapshot_cost=costs.rows)
