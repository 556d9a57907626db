"""The base class of step rules."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

from pipeline.methods.hyperparameters import Option
from tasks.arithmetic import Values, magnitude, where
from tasks.parts import Part

Several = tuple[Values, ...]  # a rule's memory or its coefficients
_NEGLIGIBLE = 1e-30


class StepRule(Part):
    """A rule that turns the gradient estimate g into a step, weight by weight.

        x ← x − η·direction/divisor

    A subclass defines `direction`, and that one definition serves every engine.
    """

    settings: ClassVar[Mapping[str, Option]] = {}  # its hyperparameters; a config can search or pin them
    memory: tuple[str, ...] = ()  # the names of the state that it keeps for each weight, which starts from 0
    usual_schedule = "polynomial"  # for a method that names no schedule
    is_plain = False  # whether the step is η·g, which on sparse rows need not touch every weight
    delegates = False  # whether a torch optimizer that the method names takes the step, with any hyperparameters
    # The torch optimizer that does the same, and the hyperparameters that it takes by the same names and defaults.
    torch_twin: str | None = None
    torch_settings: tuple[str, ...] = ()

    def coefficients(self, hyperparameters: Mapping[str, float]) -> tuple[float, ...]:
        """Return the numbers that all weights share, as they are before the first step.

        By default they are the values of the hyperparameters, in the order of `settings`.
        """
        return tuple(float(hyperparameters.get(name, option.default)) for name, option in self.settings.items())

    def advance(self, coefficients: Several) -> Several:
        """Return the numbers that all weights share, updated for the next step, as Adam's bias corrections are.

        Compiled kernels call this on SIMD vectors, so an override may use only + − * and /.
        """
        return coefficients

    def direction(self, g: Values, x: Values, memory: Several, coefficients: Several) -> tuple[Values, Values, Several]:
        """Return the direction, the divisor and the new memory, for the gradient estimate g at x.

        The engine then moves x by −(step length)·direction/divisor. `memory` is the rule's state for each weight, such
        as a momentum, and `coefficients` are the numbers that all weights share.
        """
        raise NotImplementedError

    def faded(self, state: Values) -> Values:
        """Return `state` with negligible values set to 0.

        Use it on state that decays at every step, which would otherwise become subnormal and slow the arithmetic down.
        """
        return where(magnitude(state) < _NEGLIGIBLE, 0.0, state)

    def torch_optimizer(self) -> Callable[..., Any] | None:
        """Return a torch optimizer class that equals this rule, or None.

        The autograd engine uses it on plain mini-batch gradients.
        """
        return None
