"""AdaGrad's step."""

import functools
from collections.abc import Callable
from typing import Any

from pipeline.methods.step_rules.base import Several, StepRule
from tasks.arithmetic import Values, fma, sqrt

EPSILON = 1e-10  # torch.optim.Adagrad's


class AdaGrad(StepRule):
    """x ← x − η·g/(√(Σg²) + ε), where the sum runs over all steps so far (Duchi, Hazan and Singer, 2011)."""

    name = "adagrad"
    memory = ("sum_of_squares",)
    usual_schedule = "constant"

    def direction(self, g: Values, x: Values, memory: Several, coefficients: Several) -> tuple[Values, Values, Several]:
        squares = fma(g, g, memory[0])
        return g, sqrt(squares) + EPSILON, (squares,)

    def torch_optimizer(self) -> Callable[..., Any]:
        from torch.optim import Adagrad

        return functools.partial(Adagrad, eps=EPSILON)
