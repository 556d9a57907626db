"""What a step rule provides."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

from tasks.arithmetic import Values
from tasks.parts import Part

Several = tuple[Values, ...]


class StepRule(Part):
    """x ← x − η·direction/divisor, weight by weight. One `direction` serves every engine."""

    settings: ClassVar[Mapping[str, float]] = {}  # its own, with their defaults; a config can search or pin them
    memory: tuple[str, ...] = ()  # what it keeps for each weight, starting from 0
    usual_schedule = "polynomial"
    is_plain = False  # whether the step is η·g, which on sparse rows need not touch every weight
    delegates = False  # whether the class in `torch_class` does the arithmetic, and takes any settings

    def coefficients(self, settings: Mapping[str, float]) -> tuple[float, ...]:
        """The numbers that all weights share, before the first step."""
        return tuple(float(settings.get(name, default)) for name, default in self.settings.items())

    def advance(self, coefficients: Several) -> Several:
        """The coefficients of the next step, by + − * and / alone."""
        return coefficients

    def direction(self, g: Values, x: Values, memory: Several, coefficients: Several) -> tuple[Values, Values, Several]:
        """The direction, the divisor and the new memory, for the estimate g."""
        raise NotImplementedError

    def torch_optimizer(self, torch_class: str | None) -> Callable[..., Any] | None:
        """A torch optimizer that is this rule, for autograd to use on plain mini-batch gradients."""
        return None
