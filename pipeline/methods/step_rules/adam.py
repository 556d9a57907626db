"""Adam's step."""

from collections.abc import Mapping
from typing import ClassVar

from pipeline.methods.hyperparameters import NotNegative, Option, Positive, Share, Switch
from pipeline.methods.step_rules.base import Several, StepRule
from tasks.arithmetic import Values, fma, sqrt

_FLOOR = 1e-37  # keeps the mean of the squares clear of the slow subnormal numbers


class Adam(StepRule):
    """x ← x − η·m̂/(√v̂ + ε), for running means m of g and v of g², freed of their bias (Kingma and Ba, 2015).

    `nesterov` takes m̂ one step ahead (Dozat, 2016). `weight_decay`·x is added to g, or with
    `decoupled_weight_decay` to the step, which is AdamW (Loshchilov and Hutter, 2019).
    """

    name = "adam"
    settings: ClassVar = {
        "beta1": Option(0.9, Share),
        "beta2": Option(0.999, Share),
        "eps": Option(1e-8, Positive),
        "nesterov": Option(False, Switch),
        "weight_decay": Option(0.0, NotNegative),
        "decoupled_weight_decay": Option(False, Switch),
    }
    memory = ("mean", "mean_square")
    torch_twin = "torch.optim.Adam"
    torch_settings = ("eps", "weight_decay", "decoupled_weight_decay")

    def coefficients(self, settings: Mapping[str, float]) -> tuple[float, ...]:
        beta1, beta2, eps, nesterov, decay, decoupled = super().coefficients(settings)
        return beta1, beta2, eps, nesterov, decay * (1 - decoupled), decay * decoupled, 0.0, 0.0

    def advance(self, coefficients: Several) -> Several:
        """The last two are 1 − β₁ᵗ and 1 − β₂ᵗ."""
        beta1, beta2, eps, nesterov, coupled, decoupled, filled1, filled2 = coefficients
        filled1 = filled1 * beta1 + (1.0 - beta1)
        filled2 = filled2 * beta2 + (1.0 - beta2)
        return beta1, beta2, eps, nesterov, coupled, decoupled, filled1, filled2

    def direction(self, g: Values, x: Values, memory: Several, coefficients: Several) -> tuple[Values, Values, Several]:
        beta1, beta2, eps, nesterov, coupled, decoupled, filled1, filled2 = coefficients
        # These are the same for every weight, so the compiler takes them out of the loop.
        of_mean = (1.0 - nesterov) / filled1 + nesterov * beta1 / (filled1 * beta1 + (1.0 - beta1))
        of_g = nesterov * (1.0 - beta1) / filled1
        of_square = 1.0 / filled2

        g = fma(x, coupled, g)
        mean = self.faded(fma(g, 1.0 - beta1, memory[0] * beta1))
        square = fma(g * (1.0 - beta2), g, fma(memory[1], beta2, _FLOOR))
        divisor = sqrt(square * of_square) + eps
        return fma(x * decoupled, divisor, fma(mean, of_mean, g * of_g)), divisor, (mean, square)
