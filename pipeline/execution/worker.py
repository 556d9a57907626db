"""What runs in one of the processes of `processes.py`."""

import contextlib
import importlib
from collections.abc import Callable
from typing import Any

from pipeline.engines.jobs import Job, Trajectory
from pipeline.engines.trajectories import run
from pipeline.storage import provenance
from tasks.problem import Problem
from tasks.user_code.hashing import code_hashes, differing
from tasks.user_code.recipes import outside_code

_OURS = "svrg-pipeline"
_problems: dict[int, Problem] = {}


def versions(problem: Problem, job: Job) -> dict[str, str]:
    """Of the code that this process would run it with."""
    return {_OURS: provenance.source_hash()} | code_hashes(outside_code(problem.spec) + job.method.outside_code)


def other_code(theirs: dict[str, str]) -> list[str]:
    """What this process has in another version, because a file was edited between their imports."""
    return [_OURS] * (theirs[_OURS] != provenance.source_hash()) + differing(theirs)


def serve() -> Callable[..., Any]:
    provenance.source_hash()
    return lambda function, *arguments: function(*arguments)


def awaken(with_torch: bool) -> bool:
    if with_torch:
        importlib.import_module("pipeline.engines.autograd.engine")
        importlib.import_module("torch._dynamo")  # torch's first optimizer would, and keep a job waiting
    return True


def run_job(number: int, new: Problem, in_use: list[int], job: Job) -> list[Trajectory] | None:
    """A problem is sent once, as `new`, and known by its number after that."""
    kept = {each: _problems.get(each, new) for each in in_use}
    _problems.clear()
    _problems.update(kept)
    with contextlib.suppress(Exception):
        return run(_problems[number], job)
    return None
