"""Tuning and comparing from Python, and what a store holds, for notebooks and scripts."""

from pipeline.api.optimizers import Optimizer
from pipeline.api.past import history, load
from pipeline.api.results import CompareResult, TuneResult
from pipeline.api.running import compare, tune
from tasks.errors import InputError

__all__ = ["CompareResult", "InputError", "Optimizer", "TuneResult", "compare", "history", "load", "tune"]
