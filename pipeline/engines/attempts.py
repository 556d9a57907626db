"""A run in which the user's code fails is a result like any other."""

import re
import sysconfig
import threading
import traceback
from pathlib import Path

from pipeline.engines.jobs import Failure, Job, Trajectory
from pipeline.engines.trajectories import run
from tasks.errors import CodeFailed
from tasks.problem import Problem

_OURS = tuple(str(Path(__file__).parents[2] / package) + "/" for package in ("pipeline", "tasks"))
_PLUMBING = re.compile(re.escape(sysconfig.get_path("stdlib")) + r".(contextlib|threading|concurrent)|<string>")


def attempt(problem: Problem, job: Job, cancelled: threading.Event | None = None) -> list[Trajectory]:
    """A fault of the config, which no other setting would mend, is still raised."""
    try:
        return run(problem, job, cancelled)
    except CodeFailed as error:
        return failed(job, Failure(str(error), format_traceback(error.__cause__ or error)))
    except (MemoryError, SystemExit) as error:
        cause = "It ran out of memory" if isinstance(error, MemoryError) else f"It called sys.exit({error.code!r})"
        return failed(job, Failure(cause, format_traceback(error)))


def failed(job: Job, failure: Failure) -> list[Trajectory]:
    return [Trajectory.of_failure(failure) for _ in job.lanes]


def format_traceback(error: BaseException) -> str:
    """Its traceback, without this package's own lines."""
    story = traceback.TracebackException.from_exception(error)
    story.stack[:] = [frame for frame in story.stack if not is_ours(frame.filename)]
    return "".join(story.format()).rstrip()


def is_ours(filename: str) -> bool:
    return filename.replace("\\", "/").startswith(_OURS) or bool(_PLUMBING.match(filename))
