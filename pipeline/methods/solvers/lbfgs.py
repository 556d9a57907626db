"""L-BFGS, the deterministic reference."""

import sys
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from pipeline.methods.hyperparameters import Option
from pipeline.methods.solvers.base import Oracle, Solver

# Only the budget should end a run, so SciPy's stopping rules are turned off.
_NO_STOP = {"ftol": 0, "gtol": 0, "maxiter": sys.maxsize, "maxfun": sys.maxsize}


class LBFGS(Solver):
    """SciPy's L-BFGS-B on full gradients (Byrd, Lu, Nocedal and Zhu, 1995).

        x ← x − η·H·∇f(x)

    H approximates the inverse Hessian, and a line search finds η. Each evaluation costs n, those of the line search
    too. Once rounding stops the line search, x stays where it is.

    Hyperparameters:
        history: the number of recent pairs of differences, in x and in the gradient, from which H is built.
    """

    name = "lbfgs"
    draws_rows = False
    settings: ClassVar = {"history": Option(10, Annotated[int, Field(ge=1, le=1000, strict=True)])}

    def solve(self, oracle: Oracle, x: np.ndarray, hyperparameters: Mapping[str, Any]) -> None:
        # Run SciPy's L-BFGS-B from x, until the oracle that gives the gradients ends the run or progress stops.
        from scipy.optimize import minimize

        history = hyperparameters.get("history", self.settings["history"].default)
        # SciPy's stopping rules are turned off, so that only the budget ends the run.
        options = _NO_STOP | {"maxcor": history}
        minimize(oracle.value_and_gradient, x, jac=True, method="L-BFGS-B", callback=oracle.report, options=options)
