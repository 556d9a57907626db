"""The losses of the linear objective, one to a file."""

from tasks.losses.base import Loss
from tasks.parts import discover

LOSSES = discover(__name__, Loss)
