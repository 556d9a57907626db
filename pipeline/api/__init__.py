"""The Python API, for notebooks and scripts: tune and compare optimizers, and open past results."""

from pipeline.api.optimizers import Optimizer
from pipeline.api.past import history, load
from pipeline.api.results import CompareResult, TuneResult
from pipeline.api.running import compare, tune
from tasks.errors import InputError

__all__ = ["CompareResult", "InputError", "Optimizer", "TuneResult", "compare", "history", "load", "tune"]
