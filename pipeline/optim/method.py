"""What to run and what comes back. A method is data: gradient estimator × step rule × snapshot rule."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from pydantic import PositiveInt

from tasks.validated import validated

Cost = Literal["real", "paper"]
EngineName = Literal["auto", "torch"]
State = Literal["complete", "diverged", "pruned"]


@validated
class Method:
    gradient: Literal["full", "minibatch", "variance_reduced"] = "minibatch"
    # "polynomial" with β = 0 is a constant step. "torch" leaves the update to the class in `torch_class`.
    step: Literal["polynomial", "adagrad", "torch"] = "polynomial"
    snapshot: Literal["last", "average", "sample"] = "last"
    tail_length: PositiveInt | None = None  # m₀; None is ⌈m^(2/3)⌉
    output: Literal["last", "random"] = "last"
    sampling: Literal["uniform", "smoothness"] = "uniform"
    torch_class: str | None = None  # dotted path of a torch.optim.Optimizer


@dataclass(frozen=True)
class Settings:
    """The numbers of one trial."""

    alpha: float
    l2: float
    beta: float = 0.0
    batch_size: int = 1
    epoch_length: float = 2.0  # m·b/n
    options: dict[str, Any] = field(default_factory=dict)  # further arguments of `torch_class`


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


@dataclass(frozen=True, eq=False)
class Trajectory:
    """Entry p of a curve is its value after p passes. Curves are finite, and end early if the run did.

    `objective` is always there. Detailed jobs add `grad_norm_sq` and `seconds`, and `test_accuracy` where
    there is test data.
    """

    state: State
    curves: dict[str, np.ndarray]
    validation_accuracy: float | None = None  # at the end, where there is validation data
    weights: np.ndarray | None = None  # flat

    def final(self, metric: str = "objective") -> float | None:
        """The last value, or None if the run diverged or did not measure it."""
        if self.state == "diverged" or metric not in self.curves:
            return None
        return float(self.curves[metric][-1])
