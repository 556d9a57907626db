"""Lion's step."""

from typing import ClassVar

from pipeline.methods.hyperparameters import NotNegative, Option, Share
from pipeline.methods.step_rules.base import Several, StepRule
from tasks.arithmetic import Values, fma, where


class Lion(StepRule):
    """Lion (Chen et al., 2023), which steps by the sign of a momentum.

        x ← x − η·(sign(β₁m + (1 − β₁)g) + weight_decay·x),    and then    m ← β₂m + (1 − β₂)g

    Hyperparameters:
        beta1: β₁, the weight of the running mean m against g in the step's direction.
        beta2: β₂, the decay rate of m.
        weight_decay: the decoupled weight decay.
    """

    name = "lion"
    settings: ClassVar = {
        "beta1": Option(0.9, Share),
        "beta2": Option(0.99, Share),
        "weight_decay": Option(0.0, NotNegative),
    }
    memory = ("mean",)

    def direction(self, g: Values, x: Values, memory: Several, coefficients: Several) -> tuple[Values, Values, Several]:
        # Return Lion's direction, a divisor of 1, and the new running mean of the gradient g.
        beta1, beta2, decay = coefficients
        mixed = fma(g, 1.0 - beta1, memory[0] * beta1)
        sign = where(mixed > 0.0, 1.0, where(mixed < 0.0, -1.0, mixed))  # 0 and NaN stay as they are
        return fma(x, decay, sign), 1.0, (self.faded(fma(g, 1.0 - beta2, memory[0] * beta2)),)
