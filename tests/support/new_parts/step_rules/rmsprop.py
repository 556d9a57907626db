"""An example of a new step rule."""

from typing import ClassVar

from pipeline.methods.hyperparameters import Option, Share
from pipeline.methods.step_rules.base import StepRule
from tasks.arithmetic import fma, sqrt


class RMSprop(StepRule):
    """RMSprop, which divides each weight's step by the size of its recent gradients.

        v ← ρv + (1 − ρ)g²,    x ← x − η·g/(√v + ε)

    Hyperparameters:
        rho: ρ, the decay rate of the running mean v of g².
        eps: ε, which keeps the divisor above 0.
    """

    name = "rmsprop"
    settings: ClassVar = {"rho": Option(0.99, Share), "eps": Option(1e-8, Share)}
    memory = ("square",)

    def direction(self, g, x, memory, coefficients):
        rho, eps = coefficients
        square = fma(memory[0], rho, g * g * (1.0 - rho))
        return g, sqrt(square) + eps, (square,)
