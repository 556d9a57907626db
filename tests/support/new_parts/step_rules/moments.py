from typing import ClassVar

from pipeline.methods.step_rules.base import StepRule
from tasks.arithmetic import fma, sqrt


class Moments(StepRule):
    """Adam's."""

    name = "moments"
    settings: ClassVar = {"beta1": 0.9, "beta2": 0.999}
    memory = ("first", "second")

    def coefficients(self, settings):
        return (*super().coefficients(settings), 1.0, 1.0)

    def advance(self, coefficients):
        beta1, beta2, power1, power2 = coefficients
        return beta1, beta2, power1 * beta1, power2 * beta2

    def direction(self, g, x, memory, coefficients):
        beta1, beta2, power1, power2 = coefficients
        first, second = fma(memory[0], beta1, g * (1.0 - beta1)), fma(memory[1], beta2, g * g * (1.0 - beta2))
        return first / (1.0 - power1), sqrt(second / (1.0 - power2)) + 1e-8, (first, second)
