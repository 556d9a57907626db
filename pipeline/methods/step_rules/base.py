"""What a step rule provides."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

from pipeline.methods.hyperparameters import Option
from tasks.arithmetic import Values, magnitude, where
from tasks.parts import Part

Several = tuple[Values, ...]
_NEGLIGIBLE = 1e-30


class StepRule(Part):
    """x ← x − η·direction/divisor, weight by weight. One `direction` serves every engine."""

    settings: ClassVar[Mapping[str, Option]] = {}  # its own; a config can search or pin them
    memory: tuple[str, ...] = ()  # what it keeps for each weight, starting from 0
    usual_schedule = "polynomial"
    is_plain = False  # whether the step is η·g, which on sparse rows need not touch every weight
    delegates = False  # whether a torch optimizer that the method names does the arithmetic, and takes any settings
    # The torch optimizer that does the same, and the settings that are its arguments too, with the same defaults.
    torch_twin: str | None = None
    torch_settings: tuple[str, ...] = ()

    def coefficients(self, settings: Mapping[str, float]) -> tuple[float, ...]:
        """The numbers that all weights share, before the first step."""
        return tuple(float(settings.get(name, option.default)) for name, option in self.settings.items())

    def advance(self, coefficients: Several) -> Several:
        """The coefficients of the next step, by + − * and / alone."""
        return coefficients

    def direction(self, g: Values, x: Values, memory: Several, coefficients: Several) -> tuple[Values, Values, Several]:
        """The direction, the divisor and the new memory, for the estimate g."""
        raise NotImplementedError

    def faded(self, kept: Values) -> Values:
        """For memory that shrinks at every step. It ends at 0, and not among the slow subnormal numbers."""
        return where(magnitude(kept) < _NEGLIGIBLE, 0.0, kept)

    def torch_optimizer(self) -> Callable[..., Any] | None:
        """A torch optimizer that is this rule, for autograd to use on plain mini-batch gradients."""
        return None
