"""The division of a time limit among the stages of a command, by forecasts of how long their runs take.

A stage is a part of the work, such as the trials, and its level is how far it has got. It advances in steps, such as
from 8 to 16 trials of each study. A step begins only if it is expected to leave enough time for the later stages. A
step that is still running at the time limit is stopped.
"""

import bisect
import math
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import NamedTuple

from pipeline.workflows.session import Session
from tasks.errors import InputError

_MARGIN_SHARE = 0.05  # the share of the time limit that is kept back for errors in the forecasts
# The seconds that are kept back for writing the record and the report, and their largest share of the time limit.
_REPORT_SECONDS = 3.0
_MOST_REPORT_SHARE = 0.1
_GRACE_SECONDS = 2.0  # after the limit, before runs are stopped
# A stage keeps back at most this share of the remaining time for later stages, so that it makes some progress itself.
_MOST_RESERVED_SHARE = 2 / 3
# It keeps back at most this share for confirmation rounds that may turn out not to be needed.
_MOST_UNCERTAIN_SHARE = 1 / 4


class OutOfTimeError(InputError):
    """The time limit came before the runs without which there is no result."""


class Jobs(NamedTuple):
    """Jobs of about the same length."""

    number: int
    seconds: float  # of each


def forecast(work: Iterable[Jobs], workers: int) -> float:
    """Return the seconds that `workers` parallel workers need for these jobs.

    The jobs are assumed to run in waves of one job per worker, and a partly filled last wave takes as long as a full
    one. The result is never less than the longest job.
    """
    work = [jobs for jobs in work if jobs.number > 0]
    if not work:
        return 0.0
    number = sum(jobs.number for jobs in work)
    mean_seconds = sum(jobs.number * jobs.seconds for jobs in work) / number
    return max(math.ceil(number / workers) * mean_seconds, *(jobs.seconds for jobs in work))


class Needs(NamedTuple):
    """The seconds that the later stages are expected to take."""

    required: float = 0.0  # for the runs without which there is no result
    planned: float = 0.0  # for all runs that are certain to be wanted, including the required ones
    uncertain: float = 0.0  # in addition, for confirmation rounds that run only if results depend much on the seed


@dataclass(frozen=True)
class Stage:
    """A part of the work that can go more or less far. Its level counts trials, rounds or seeds."""

    # Computes the stage up to a level, starting no trial after a given time on the monotonic clock. It returns the
    # level reached, which is higher than asked for if the store already has more, or if the stage turns out to be
    # complete. For a level that was reached before, it starts no run.
    run_to: Callable[[int, float], int]
    seconds: Callable[[int, int], float]  # forecasts the seconds from one level to another
    most: int  # the level at which it is complete
    is_required: bool = False  # whether there is no result without its first level
    wave: int = 1  # the number of levels that keep all workers busy
    later: Callable[[int], Needs] = lambda _: Needs()  # the later stages' needs if this one ends at a level


class Schedule:
    """The time that a command has left, which is unlimited without a session or without its `time_limit`.

    A command with several tasks divides the time into shares, one for each task. Otherwise all of it is one share.
    """

    def __init__(self, session: Session | None = None) -> None:
        self.limit = (session.options.time_limit if session else None) or math.inf
        self._session = session
        self._started = session.started if session else time.monotonic()
        # When all runs should have ended, on the monotonic clock. It is somewhat before the time limit.
        self._command_deadline = self._started + self.limit * (1 - _MARGIN_SHARE)
        # Keep some time back for writing the record and the report.
        self._command_deadline -= min(_REPORT_SECONDS, self.limit * _MOST_REPORT_SHARE)
        self._share_deadline = self._command_deadline  # when the current task's runs should have ended
        self._has_stopped_runs = False  # whether runs overran the limit, so that the executor was closed
        # The real and the forecast seconds of the current stage's steps so far. Their ratio corrects later forecasts
        # for overhead that the runs' own times leave out, such as the sampler's work.
        self._seconds_taken = 0.0
        self._seconds_forecast = 0.0

    @property
    def is_limited(self) -> bool:
        return math.isfinite(self.limit)

    def share_of_rest(self, shares: int) -> float:
        """Return the seconds that the command has left for runs, divided by `shares`."""
        return (self._command_deadline - time.monotonic()) / shares

    def begin_share(self, seconds: float) -> None:
        """Begin one task's share of the time, so that the stages that follow are planned to end `seconds` from now.

        Raises:
            OutOfTimeError: if earlier runs overran the time limit. That closed the executor, so nothing more can run.
        """
        if self._has_stopped_runs:
            raise self._out_of_time()
        self._share_deadline = time.monotonic() + seconds

    def grow(self, stage: Stage) -> int | None:
        """Run a stage step by step while there is time, and return the level reached, or None if it is complete.

        A stage's level is the number of trials, rounds or seeds that all of its studies have.

        Raises:
            OutOfTimeError: if there is no result without this stage, and it did not reach its first level.
        """
        seconds_at_start = max(0.0, self._share_deadline - time.monotonic())
        self._seconds_taken = 0.0
        self._seconds_forecast = 0.0
        level = 0
        while level < stage.most and not self._has_stopped_runs:
            goal, deadline = self._next_step(stage, level, seconds_at_start)
            if goal == level:
                break
            level = self._take_step(stage, level, goal, deadline)
            if level < goal:
                break
        if stage.is_required and stage.most and not level:
            raise self._out_of_time()
        return level if level < stage.most else None

    def _next_step(self, stage: Stage, level: int, seconds_at_start: float) -> tuple[int, float]:
        """Return the highest level that the next step has time for, and the time after which it may start no trial.

        A level is a number of trials, rounds or seeds. If there is no time for another step, the current `level` is
        returned. A step at most doubles the level, unless it takes more to keep all workers busy, so that a wrong
        forecast is corrected early. `seconds_at_start` is the time that was left when the stage began.
        """
        goals = range(level + 1, min(stage.most, max(2 * level, level + stage.wave)) + 1)
        seconds_left = self._share_deadline - time.monotonic()
        remaining_work_seconds = stage.seconds(level, stage.most) + stage.later(stage.most).planned
        # If this stage and all certain later work fit, no time is kept for confirmation rounds that may never run.
        most_uncertain = (
            0.0 if self._slowdown * remaining_work_seconds <= seconds_left else _MOST_UNCERTAIN_SHARE * seconds_at_start
        )

        def reserved_seconds(goal: int) -> float:
            """Return the seconds to keep back for the later stages if this one ends at the level `goal`.

            Their required runs always get their time. Their other runs get it only up to a cap.
            """
            required, planned, uncertain = (self._slowdown * seconds for seconds in stage.later(goal))
            wanted = planned + min(uncertain, most_uncertain)
            return max(required, min(wanted, _MOST_RESERVED_SHARE * seconds_at_start))

        def seconds_needed(goal: int) -> float:
            return self._slowdown * stage.seconds(level, goal) + reserved_seconds(goal)

        if affordable_count := bisect.bisect_right(goals, seconds_left, key=seconds_needed):
            goal = goals[affordable_count - 1]
            return goal, self._share_deadline - reserved_seconds(goal)
        # No step fits. The smallest is taken anyway if a result needs it, or if the command has computed nothing yet,
        # as repeating the command would otherwise never make progress.
        if (stage.is_required and not level) or not self._successful_runs:
            as_quick_as_next_level = [
                goal for goal in goals if stage.seconds(level, goal) <= stage.seconds(level, level + 1)
            ]
            return as_quick_as_next_level[-1], math.inf
        return level, math.inf

    def _take_step(self, stage: Stage, level: int, goal: int, deadline: float) -> int:
        """Run a stage up to the level `goal`, and return the level (trials, rounds or seeds) that it reached.

        The step runs in another thread, so that this one can watch the clock. If the step overruns the time limit, its
        runs are stopped, and the stage stays at about `level`, where it was before. `deadline` is the time after which
        no trial starts.
        """
        if not (self._session and self.is_limited):
            return stage.run_to(goal, deadline)
        expected = stage.seconds(level, goal)
        runs_before = self._successful_runs
        started = time.monotonic()
        thread = ThreadPoolExecutor(1, "step")
        step = thread.submit(stage.run_to, goal, deadline)
        thread.shutdown(wait=False)
        if not wait([step], self._started + self.limit + _GRACE_SECONDS - started).done:
            self._has_stopped_runs = True
            self._session.executor.close()
            # Asking for the old level starts no run, but also counts the trials that finished before the stop.
            return stage.run_to(level, deadline) if level else 0
        # The step's time corrects later forecasts, unless it is untypical: a command's first runs wait for the workers
        # to start, and a step that found all of its runs in the store takes no time.
        if 0 < runs_before < self._successful_runs and expected:
            self._seconds_taken += time.monotonic() - started
            self._seconds_forecast += expected
        return step.result()

    @property
    def _successful_runs(self) -> int:
        """The number of runs that this command has computed so far without a failure."""
        return self._session.progress.successful_runs if self._session else 0

    @property
    def _slowdown(self) -> float:
        """The factor by which steps have taken longer than their forecasts, or 1 if they have not."""
        return max(1.0, self._seconds_taken / self._seconds_forecast) if self._seconds_forecast else 1.0

    def _out_of_time(self) -> OutOfTimeError:
        return OutOfTimeError(
            f"time_limit={self.limit:g} ended before the runs that a result needs. Finished work is kept, and the same "
            "command goes on from there. If one run takes longer than the limit and saves no checkpoint, raise it"
        )
