"""The heavy ball's step."""

from typing import ClassVar

from pipeline.methods.hyperparameters import NotNegative, Option, Switch
from pipeline.methods.step_rules.base import Several, StepRule
from tasks.arithmetic import Values, fma


class Momentum(StepRule):
    """v ← momentum·v + g, and x ← x − η·v (Polyak, 1964), as torch's SGD writes it.

    `nesterov` steps along g + momentum·v (Sutskever, Martens, Dahl and Hinton, 2013). `weight_decay`·x is added
    to g, or with `decoupled_weight_decay` to the step (Loshchilov and Hutter, 2019).
    """

    name = "momentum"
    settings: ClassVar = {
        "momentum": Option(0.0, NotNegative),
        "nesterov": Option(False, Switch),
        "weight_decay": Option(0.0, NotNegative),
        "decoupled_weight_decay": Option(False, Switch),
    }
    memory = ("velocity",)
    torch_twin = "torch.optim.SGD"
    torch_settings = ("momentum", "nesterov", "weight_decay")

    def direction(self, g: Values, x: Values, memory: Several, coefficients: Several) -> tuple[Values, Values, Several]:
        momentum, nesterov, decay, decoupled = coefficients
        g = fma(x, decay * (1.0 - decoupled), g)
        velocity = self.faded(fma(memory[0], momentum, g))
        ahead = fma(velocity, nesterov * momentum + (1.0 - nesterov), g * nesterov)
        return fma(x, decay * decoupled, ahead), 1.0, (velocity,)
