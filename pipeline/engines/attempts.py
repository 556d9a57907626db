"""Failures of the user's code, turned into failed trajectories so that the study can go on."""

import dataclasses
import re
import sysconfig
import threading
import time
import traceback
from pathlib import Path

from pipeline.engines.devices import is_device_error
from pipeline.engines.jobs import Failure, Job, Timing, Trajectory
from pipeline.engines.trajectories import run
from tasks.errors import CodeFailed
from tasks.problem import Problem
from tasks.user_code.target_configs import summarize_error

_PACKAGE_FOLDERS = tuple(str(Path(__file__).parents[2] / package) + "/" for package in ("pipeline", "tasks"))
# Frames that only pass a call on, and would clutter a traceback.
_STDLIB_WRAPPERS = re.compile(re.escape(sysconfig.get_path("stdlib")) + r".(contextlib|threading|concurrent)|<string>")


def run_catching_failures(problem: Problem, job: Job, cancelled: threading.Event | None = None) -> list[Trajectory]:
    """Run a job, and return failed trajectories if the user's code raises or exits, or memory or a GPU fails.

    An error in the config is still raised, because other hyperparameters would not fix it.
    """
    try:
        return run(problem, job, cancelled)
    except CodeFailed as error:
        return failed_trajectories(job, Failure(str(error), format_traceback(error.__cause__ or error)))
    except (MemoryError, SystemExit) as error:
        cause = "It ran out of memory" if isinstance(error, MemoryError) else f"It called sys.exit({error.code!r})"
        return failed_trajectories(job, Failure(cause, format_traceback(error)))
    except RuntimeError as error:
        if not is_device_error(error):
            raise
        cause = f"It failed on device={job.device} ({summarize_error(error)})"
        return failed_trajectories(job, Failure(cause, format_traceback(error)))


def failed_trajectories(job: Job, failure: Failure) -> list[Trajectory]:
    """Return a failed trajectory for each of the job's trials."""
    return [Trajectory.from_failure(failure) for _ in job.lanes]


def note_failures(job: Job, trajectories: list[Trajectory], started: float) -> list[Trajectory]:
    """Return a job's trajectories with start and end times on the failed ones, and record those runs as ended.

    The end is written to each failed run's events file. Without it the run would look interrupted, and a later command
    would resume it. `started` is the Unix time at which the job began.
    """
    noted = []
    for lane, trajectory in enumerate(trajectories):
        if trajectory.failure:
            trajectory = dataclasses.replace(trajectory, timing=Timing(started, time.time()))
            if job.files:
                job.files[lane].on_this_machine().append({"end": trajectory.as_json()})
        noted.append(trajectory)
    return noted


def format_traceback(error: BaseException) -> str:
    """Return the error's traceback as text, without this project's frames."""
    summary = traceback.TracebackException.from_exception(error)
    summary.stack[:] = [frame for frame in summary.stack if not is_internal_file(frame.filename)]
    if not summary.stack and isinstance(error, CodeFailed):
        return ""  # with no frames left, the text would only repeat the error's message
    return "".join(summary.format()).rstrip()


def is_internal_file(filename: str) -> bool:
    """Return whether a traceback frame's file is this project's, or only wraps a call."""
    return filename.replace("\\", "/").startswith(_PACKAGE_FOLDERS) or bool(_STDLIB_WRAPPERS.match(filename))
