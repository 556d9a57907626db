"""Adam's step."""

from collections.abc import Mapping
from typing import ClassVar

from pipeline.methods.hyperparameters import NotNegative, Option, Positive, Share, Switch
from pipeline.methods.step_rules.base import Several, StepRule
from tasks.arithmetic import Values, fma, sqrt

_FLOOR = 1e-37  # keeps the mean of the squares clear of the slow subnormal numbers


class Adam(StepRule):
    """Adam (Kingma and Ba, 2015), with its variants NAdam and AdamW.

        m ← β₁m + (1 − β₁)g,    m̂ = m/(1 − β₁ᵗ)
        v ← β₂v + (1 − β₂)g²,   v̂ = v/(1 − β₂ᵗ)
        x ← x − η·m̂/(√v̂ + ε)

    Hyperparameters:
        beta1: β₁, the decay rate of the running mean m of g.
        beta2: β₂, the decay rate of the running mean v of g².
        eps: ε, which keeps the divisor above 0.
        nesterov: look one step ahead, with m̂ = β₁m/(1 − β₁ᵗ⁺¹) + (1 − β₁)g/(1 − β₁ᵗ) (Dozat, 2016).
        weight_decay: `weight_decay`·x is added to g.
        decoupled_weight_decay: add it to m̂/(√v̂ + ε) instead, which is AdamW (Loshchilov and Hutter, 2019).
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

    def coefficients(self, hyperparameters: Mapping[str, float]) -> tuple[float, ...]:
        """Return β₁, β₂, ε, `nesterov`, the coupled and the decoupled decay, and the two bias corrections."""
        beta1, beta2, eps, nesterov, decay, decoupled = super().coefficients(hyperparameters)
        return beta1, beta2, eps, nesterov, decay * (1 - decoupled), decay * decoupled, 0.0, 0.0

    def advance(self, coefficients: Several) -> Several:
        """Return the coefficients with the bias corrections 1 − β₁ᵗ and 1 − β₂ᵗ moved on by one step."""
        beta1, beta2, eps, nesterov, coupled, decoupled, debias1, debias2 = coefficients
        debias1 = debias1 * beta1 + (1.0 - beta1)
        debias2 = debias2 * beta2 + (1.0 - beta2)
        return beta1, beta2, eps, nesterov, coupled, decoupled, debias1, debias2

    def direction(self, g: Values, x: Values, memory: Several, coefficients: Several) -> tuple[Values, Values, Several]:
        # Return Adam's direction and divisor, and the new moments. The step is along their quotient.
        beta1, beta2, eps, nesterov, coupled, decoupled, debias1, debias2 = coefficients
        # These are the same for every weight, so the compiler takes them out of the loop.
        mean_factor = (1.0 - nesterov) / debias1 + nesterov * beta1 / (debias1 * beta1 + (1.0 - beta1))
        g_factor = nesterov * (1.0 - beta1) / debias1
        square_factor = 1.0 / debias2

        g = fma(x, coupled, g)
        mean = self.faded(fma(g, 1.0 - beta1, memory[0] * beta1))
        # Adding the tiny _FLOOR keeps the mean of the squares clear of the slow subnormal numbers.
        square = fma(g * (1.0 - beta2), g, fma(memory[1], beta2, _FLOOR))
        divisor = sqrt(square * square_factor) + eps
        # The decoupled decay is multiplied by the divisor, which the engine's division then cancels.
        return fma(x * decoupled, divisor, fma(mean, mean_factor, g * g_factor)), divisor, (mean, square)
