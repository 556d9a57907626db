"""An optimizer that only a user's loop knows."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pipeline.methods.solvers.base import Oracle, Solver
from tasks.errors import InputError


class InTheLoop(Solver):
    """The loop makes it from its name and its settings. An optimizer that has no `method` is this one."""

    name = "loop"
    delegates = True
    draws_rows = False

    def solve(self, oracle: Oracle, x: np.ndarray, settings: Mapping[str, Any]) -> None:
        raise InputError("an optimizer with the solver `loop` needs task.loop")
