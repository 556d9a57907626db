"""The heavy ball's step."""

from typing import ClassVar

from pipeline.methods.hyperparameters import NotNegative, Option, Switch
from pipeline.methods.step_rules.base import Several, StepRule
from tasks.arithmetic import Values, fma


class Momentum(StepRule):
    """Heavy-ball momentum (Polyak, 1964), in the form of torch's SGD.

        v ← momentum·v + g,    x ← x − η·v

    Hyperparameters:
        momentum: the decay rate of the velocity v.
        nesterov: step along g + momentum·v instead (Sutskever, Martens, Dahl and Hinton, 2013).
        weight_decay: `weight_decay`·x is added to g.
        decoupled_weight_decay: add it to the step's direction instead (Loshchilov and Hutter, 2019).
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
        # Return the step's direction, a divisor of 1, and the new velocity, for the gradient g at the weights x.
        momentum, nesterov, decay, decoupled = coefficients
        # The switches are 0 or 1 and act as factors, so that trials in one vector can differ in them.
        g = fma(x, decay * (1.0 - decoupled), g)
        velocity = self.faded(fma(memory[0], momentum, g))
        ahead = fma(velocity, nesterov * momentum + (1.0 - nesterov), g * nesterov)
        return fma(x, decay * decoupled, ahead), 1.0, (velocity,)
