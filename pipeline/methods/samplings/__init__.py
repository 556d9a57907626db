"""Ways of sampling: which rows each step gets."""

from pipeline.methods.samplings.base import Sampling
from tasks.parts import discover

SAMPLINGS = discover(__name__, Sampling)
