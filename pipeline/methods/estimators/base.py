"""What an estimator provides."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from pipeline.methods.settings import Settings
from tasks.arithmetic import Values
from tasks.parts import Part


@dataclass(frozen=True)
class Budget:
    """In gradient evaluations."""

    total: int
    rows: int  # the price of a full gradient
    reference_price: int  # of a sample's gradient at the snapshot; 0 where it is kept, or is not charged


@dataclass(frozen=True)
class Plan:
    """How a budget is spent: in epochs of a snapshot and then steps."""

    budget: int
    batch_size: int
    epoch_steps: int
    step_cost: int
    snapshot_cost: int = 0  # 0 where there are no snapshots

    @property
    def epochs(self) -> list[int]:
        """The steps that each epoch gets; the budget may cut the last one short."""
        whole, rest = divmod(self.budget, self.snapshot_cost + self.epoch_steps * self.step_cost)
        epochs = [self.epoch_steps] * whole
        if self.step_cost and (last := (rest - self.snapshot_cost) // self.step_cost) > 0:
            epochs.append(last)
        return epochs


class Estimator(Part, ABC):
    """g = mean over the batch of correction(∇fᵢ(x), rᵢ) + μ + λx.

    A snapshot sets each row's reference rᵢ to its gradient there, and μ to their mean. Without one, both are 0.
    The engine holds them; on a linear task a row's gradient is one number, its slope.
    """

    takes_snapshots = True
    has_tail = False  # whether a snapshot rule chooses where each epoch starts
    moves_references = False  # whether a step adds its corrections to their rows' references, and so to μ

    @abstractmethod
    def plan(self, budget: Budget, settings: Settings) -> Plan: ...

    def correction(self, gradient: Values, reference: Values) -> Values:
        return gradient
