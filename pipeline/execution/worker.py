"""What runs in one of the processes of `processes.py`."""

import contextlib
import importlib
from typing import Any

from pipeline.engines.jobs import Job, Trajectory
from pipeline.engines.trajectories import run
from tasks.problem import Problem


class Worker:
    def __init__(self) -> None:
        self._problems: dict[int, Problem] = {}

    def __call__(self, method: str, *arguments: Any) -> Any:
        return getattr(self, method)(*arguments)

    def awaken(self, with_torch: bool) -> bool:
        if with_torch:
            importlib.import_module("pipeline.engines.autograd.engine")
            importlib.import_module("torch._dynamo")  # torch's first optimizer would, and keep a job waiting
        return True

    def run(self, number: int, new: Problem, in_use: list[int], job: Job) -> list[Trajectory] | None:
        """A problem is sent once, as `new`, and known by its number after that."""
        self._problems = {each: self._problems.get(each, new) for each in in_use}
        with contextlib.suppress(Exception):
            return run(self._problems[number], job)
        return None
