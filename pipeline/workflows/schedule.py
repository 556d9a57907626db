"""The division of a time limit among the stages of a command, by forecasts of how long their runs take.

A stage grows in steps, such as from 8 to 16 trials of each study. A step is begun only if it is expected to leave
enough time for the later stages. A step that is still running at the limit is stopped.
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

# The runs are planned to end early, by this share of the limit for errors in the forecasts,
_MARGIN_SHARE = 0.05
# and by these seconds for the record and the report, unless that is more than this share of the limit.
_REPORT_SECONDS = 3.0
_MOST_REPORT_SHARE = 0.1
_GRACE_SECONDS = 2.0  # after the limit, before runs are stopped
# Of the time that is left when a stage begins, at most so much is kept for later stages, so that each gets somewhere,
_MOST_RESERVED_SHARE = 2 / 3
# and at most so much for confirmation rounds that may turn out not to be needed.
_MOST_UNCERTAIN_SHARE = 1 / 4


class OutOfTimeError(InputError):
    """The time limit came before the runs without which there is no result."""


class Jobs(NamedTuple):
    """Jobs of about the same length."""

    number: int
    seconds: float  # of each


def forecast(work: Iterable[Jobs], workers: int) -> float:
    """Return the seconds in which so many workers do these jobs, counting a last wave that leaves some of them idle."""
    work = [jobs for jobs in work if jobs.number > 0]
    if not work:
        return 0.0
    number = sum(jobs.number for jobs in work)
    mean_seconds = sum(jobs.number * jobs.seconds for jobs in work) / number
    return max(math.ceil(number / workers) * mean_seconds, *(jobs.seconds for jobs in work))


class Needs(NamedTuple):
    """The seconds that the later stages are expected to take."""

    required: float = 0.0  # for the runs without which there is no result
    planned: float = 0.0  # for all that is certain to be wanted, those runs included
    uncertain: float = 0.0  # besides, for the confirmation rounds that only erratic results call for


@dataclass(frozen=True)
class Stage:
    """A part of the work that can go more or less far. Its level counts trials, rounds or seeds."""

    # Takes a level, and a time on the clock after which no trial is to start. It returns the level that is reached,
    # which is higher if the store has more or no more is needed. It starts no run for a level that was reached before.
    run_to: Callable[[int, float], int]
    seconds: Callable[[int, int], float]  # the forecast for getting from one level to another
    most: int  # the level at which it is complete
    is_required: bool = False  # whether there is no result without its first level
    wave: int = 1  # the number of levels that keep all workers busy
    later: Callable[[int], Needs] = lambda _: Needs()  # takes the level at which this stage would end


class Schedule:
    """The time that a command has left. Without a session or its `time_limit`, there is no end to it."""

    def __init__(self, session: Session | None = None) -> None:
        self.limit = (session.options.time_limit if session else None) or math.inf
        self._session = session
        self._started = session.started if session else time.monotonic()
        self._last_end = self._started + self.limit * (1 - _MARGIN_SHARE)
        self._last_end -= min(_REPORT_SECONDS, self.limit * _MOST_REPORT_SHARE)
        self._end = self._last_end  # of the present share
        self._has_stopped_runs = False
        # Of the present stage's steps. The ratio covers what runs' own times leave out, such as the sampler's work.
        self._seconds_taken = 0.0
        self._seconds_forecast = 0.0

    @property
    def is_limited(self) -> bool:
        return math.isfinite(self.limit)

    def share_of_rest(self, shares: int) -> float:
        """Return the seconds in one of so many equal shares of the time that is left."""
        return (self._last_end - time.monotonic()) / shares

    def begin_share(self, seconds: float) -> None:
        """Give the following stages so many seconds.

        Raises:
            OutOfTimeError: if runs had to be stopped, as nothing can then be computed or checked.
        """
        if self._has_stopped_runs:
            raise self._out_of_time()
        self._end = time.monotonic() + seconds

    def grow(self, stage: Stage) -> int | None:
        """Take a stage as far as there is time for, and return its level, or None if it is complete.

        Raises:
            OutOfTimeError: if it is required, and did not reach its first level.
        """
        seconds_at_start = max(0.0, self._end - time.monotonic())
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
        """Return the level to go for, which is `level` if time is up, and the time after which no trial starts.

        A step at most doubles the level, so that a wrong forecast is corrected before much rests on it.
        """
        goals = range(level + 1, min(stage.most, max(2 * level, level + stage.wave)) + 1)
        seconds_left = self._end - time.monotonic()
        rest = stage.seconds(level, stage.most) + stage.later(stage.most).planned
        # If all of this stage fits, it is not cut short for the sake of rounds that may never be needed.
        most_uncertain = 0.0 if self._slowdown * rest <= seconds_left else _MOST_UNCERTAIN_SHARE * seconds_at_start

        def reserve(goal: int) -> float:
            required, planned, uncertain = (self._slowdown * seconds for seconds in stage.later(goal))
            wanted = planned + min(uncertain, most_uncertain)
            return max(required, min(wanted, _MOST_RESERVED_SHARE * seconds_at_start))

        def seconds_needed(goal: int) -> float:
            return self._slowdown * stage.seconds(level, goal) + reserve(goal)

        if goal_count := bisect.bisect_right(goals, seconds_left, key=seconds_needed):
            goal = goals[goal_count - 1]
            return goal, self._end - reserve(goal)
        # A command that has computed nothing takes a step anyway, or repeating it would never get any further.
        if (stage.is_required and not level) or not self._successful_runs:
            same_time = [goal for goal in goals if stage.seconds(level, goal) <= stage.seconds(level, level + 1)]
            return same_time[-1], math.inf
        return level, math.inf

    def _take_step(self, stage: Stage, level: int, goal: int, deadline: float) -> int:
        """Run a stage up to `goal`, or until its runs have to be stopped, and return the level that it has reached."""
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
            return stage.run_to(level, deadline) if level else 0
        # The first runs wait for workers to start, and stored runs take no time, so neither tells the pace.
        if 0 < runs_before < self._successful_runs and expected:
            self._seconds_taken += time.monotonic() - started
            self._seconds_forecast += expected
        return step.result()

    @property
    def _successful_runs(self) -> int:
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
