"""Solvers: methods that run their own loop, and ask an oracle for what they need."""

from pipeline.methods.solvers.base import Solver
from pipeline.methods.solvers.imported import ImportedSolver
from tasks.parts import discover

SOLVERS = discover(__name__, Solver)


def solver_named(name: str) -> Solver:
    """Return the built-in solver of this name, or else the user's function at this dotted path."""
    return SOLVERS.get(name) or ImportedSolver(name)
