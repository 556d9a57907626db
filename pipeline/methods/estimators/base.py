"""What an estimator provides."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pipeline.methods.hyperparameters import Hyperparameters
from tasks.arithmetic import Values
from tasks.parts import Part

ENDLESS = sys.maxsize  # steps


class Prices(NamedTuple):
    """In gradient evaluations."""

    rows: int  # of a full gradient
    reference: int  # of a sample's gradient at the snapshot; 0 where it is kept, or is not charged


class Stage(NamedTuple):
    """A snapshot, if that has a cost, and then steps."""

    steps: int
    batch_size: int
    step_cost: int
    snapshot_cost: int = 0
    round: int = 0  # a later round starts from an iterate that is drawn from the one before


class Estimator(Part, ABC):
    """g = mean over the batch of correction(∇fᵢ(x), rᵢ) + μ + λx.

    A snapshot sets each row's reference rᵢ to its gradient there, and μ to their mean. Before one, both are 0.
    The engine holds them; on a linear task a row's gradient is one number, its slope.
    """

    takes_snapshots = True
    draws_rows = True
    has_tail = False  # whether a snapshot rule chooses where each epoch starts
    moves_references = False  # whether a step makes its rows' gradients their references, which moves μ
    is_recursive = False  # whether each step's point is the next one's snapshot, with its estimate as μ

    @property
    def reduces_variance(self) -> bool:
        return self.takes_snapshots and self.draws_rows

    @abstractmethod
    def stages(self, prices: Prices, settings: Hyperparameters, random: np.random.Generator) -> Iterator[Stage]:
        """The course of a run and its cost, without end. The budget cuts it off."""

    def correction(self, gradient: Values, reference: Values) -> Values:
        return gradient - reference


def epoch_steps(prices: Prices, settings: Hyperparameters) -> int:
    """m = epoch_length·n/b."""
    return max(1, int(settings.epoch_length * prices.rows / settings.batch_size))


def exact_step(prices: Prices) -> Stage:
    """A snapshot, and one step that draws no row, so that g is μ + λx."""
    return Stage(steps=1, batch_size=0, step_cost=0, snapshot_cost=prices.rows)
