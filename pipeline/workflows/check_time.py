"""The time that one command may spend on check runs, and how it is shared among them.

A check run is a stored run that is computed again, to see whether its study can be reused.
"""

import statistics
import threading
from collections.abc import Sequence
from typing import NamedTuple

from pipeline.engines.derived import once_per_object
from pipeline.workflows.check_runs import CheckRun, Stop
from pipeline.workflows.session import Session

_LEAST_SECONDS = 60.0
_SHARE_OF_A_RUN = 0.1
_SLACK = 1.1  # so that the first of ten equal epochs counts as a tenth of its run
# The shares of the remaining time that a study's check runs get at first. The rest is for repeats and other studies.
_SHARE_OF_A_SOLE_STUDY = 2 / 3
_SHARE_OF_ONE_OF_SEVERAL = 1 / 3


class Booking(NamedTuple):
    """The time that is set aside for the first computation of a check run."""

    run: CheckRun
    stop: Stop
    most_seconds: float  # the run's allowance, within which it may go to a later stop if it turns out to be fast


class CheckTime:
    """A command's time budget for computing stored runs again, which all of its studies share.

    The times of the runs are added up, even if they run in parallel.
    """

    def __init__(self, is_limited: bool) -> None:
        self.limit = _LEAST_SECONDS if is_limited else float("inf")
        # A study holds this lock while it repeats a run that differed. One study with all of the remaining time can
        # reach a conclusion, whereas several at once might all run out of time.
        self.turn_to_repeat = threading.Lock()
        self._spent = 0.0
        self._lock = threading.RLock()

    def book(self, runs: Sequence[CheckRun], is_sole_study: bool) -> list[Booking]:
        """Decide how far to compute each of a study's stored runs again, and count the time for that as spent.

        The runs go to their end if all of them fit in the study's share of the remaining time. Otherwise they are
        stopped early, and those that still do not fit are left out. The share is larger if the command has no other
        study to check. For very slow runs, the limit is first raised to a tenth of a typical run.
        """
        if not runs:
            return []
        whole_seconds = [run.stops[-1].seconds for run in runs]
        with self._lock:
            self.limit = max(self.limit, _SHARE_OF_A_RUN * statistics.median(whole_seconds))
            # The rest of the remaining time is kept for repeats, and for other studies.
            share = _SHARE_OF_A_SOLE_STUDY if is_sole_study else _SHARE_OF_ONE_OF_SEVERAL
            seconds = share * max(self.limit - self._spent, 0.0)
            if sum(whole_seconds) <= seconds:
                self.spend(sum(whole_seconds))
                return [Booking(run, run.stops[-1], run.stops[-1].seconds) for run in runs]
            # Half of the share is kept back, because a slow run that differs will need much time for its repeats.
            return self._book_partial_runs(runs, seconds / 2)

    def _book_partial_runs(self, runs: Sequence[CheckRun], seconds: float) -> list[Booking]:
        """Divide `seconds` among the runs, and book each one up to the furthest stop that it can reach in its part.

        A run is left out if even its first stop takes more than is left of `seconds`. The first run to be booked may
        take more, up to the command's limit, because the study would otherwise not be checked at all.
        """
        bookings: list[Booking] = []
        for index, run in enumerate(runs):
            seconds_for_run = seconds / (len(runs) - index)
            stop = run.furthest_stop(seconds_for_run)
            if stop.seconds <= seconds or (not bookings and self.has_time_for(stop.seconds)):
                bookings.append(Booking(run, stop, seconds_for_run))
                seconds -= stop.seconds
                self.spend(stop.seconds)
        return bookings

    def has_time_for(self, seconds: float) -> bool:
        """Return whether spending `seconds` more would stay within the limit, allowing a little slack."""
        # The slack lets the first of ten equal epochs count as a tenth of its run, despite uneven timing.
        return self._spent + seconds <= _SLACK * self.limit

    def spend(self, seconds: float) -> None:
        """Count time as spent, or give it back if `seconds` is negative."""
        with self._lock:
            self._spent += seconds


@once_per_object
def check_time(session: Session) -> CheckTime:
    """Return the session's one time budget for checking stored runs, which is limited only under verify=auto."""
    return CheckTime(is_limited=session.options.verify == "auto")
