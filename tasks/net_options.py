"""The keys of `task` that describe a net."""

from pydantic import PositiveFloat

from tasks.validated import validated


@validated
class NetOptions:
    # A net has no known smoothness; this nominal one sets the unit of the step ranges.
    smoothness: PositiveFloat = 100.0
