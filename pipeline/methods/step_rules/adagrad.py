"""AdaGrad's step."""

import functools
from collections.abc import Callable
from typing import Any

from pipeline.methods.step_rules.base import Several, StepRule
from tasks.arithmetic import Values, fma, sqrt

EPSILON = 1e-10  # the default of torch.optim.Adagrad


class AdaGrad(StepRule):
    """AdaGrad (Duchi, Hazan and Singer, 2011), which divides each weight's step by the size of its past gradients.

        s ← s + g²,    x ← x − η·g/(√s + ε)

    ε is fixed at torch's default, so the step length is the only hyperparameter.
    """

    name = "adagrad"
    memory = ("sum_of_squares",)
    usual_schedule = "constant"

    def direction(self, g: Values, x: Values, memory: Several, coefficients: Several) -> tuple[Values, Values, Several]:
        # Return AdaGrad's direction and divisor, and the new sum of squares. The step is along their quotient.
        squares = fma(g, g, memory[0])
        return g, sqrt(squares) + EPSILON, (squares,)

    def torch_optimizer(self) -> Callable[..., Any]:
        from torch.optim import Adagrad

        return functools.partial(Adagrad, eps=EPSILON)
