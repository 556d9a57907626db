"""The time that one command may spend on check runs, and how it is shared among them."""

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
    most_seconds: float  # that it may take instead, if it turns out faster than expected


class CheckTime:
    """The account of a command's time for check runs, which all of its studies share. Runs count by their sum."""

    def __init__(self, is_limited: bool) -> None:
        self.limit = _LEAST_SECONDS if is_limited else float("inf")
        # Held while a study repeats its runs. One that gets all the time can decide, where several might all run out.
        self.turn_to_repeat = threading.Lock()
        self._spent = 0.0
        self._lock = threading.RLock()

    def book(self, runs: Sequence[CheckRun], is_sole_study: bool) -> list[Booking]:
        """Choose how far each of a study's check runs goes, and spend that time. Those that do not fit are left out."""
        if not runs:
            return []
        whole_seconds = [run.stops[-1].seconds for run in runs]
        with self._lock:
            self.limit = max(self.limit, _SHARE_OF_A_RUN * statistics.median(whole_seconds))
            share = _SHARE_OF_A_SOLE_STUDY if is_sole_study else _SHARE_OF_ONE_OF_SEVERAL
            seconds = share * max(self.limit - self._spent, 0.0)
            if sum(whole_seconds) <= seconds:
                self.spend(sum(whole_seconds))
                return [Booking(run, run.stops[-1], run.stops[-1].seconds) for run in runs]
            # The runs are slow, so their repeats will need more of the time.
            return self._book_first_points(runs, seconds / 2)

    def _book_first_points(self, runs: Sequence[CheckRun], seconds: float) -> list[Booking]:
        """Divide `seconds` among the runs. One run may take more, as the study would else not be checked at all."""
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
        return self._spent + seconds <= _SLACK * self.limit

    def spend(self, seconds: float) -> None:
        """Count time as spent, or give it back if `seconds` is negative."""
        with self._lock:
            self._spent += seconds


@once_per_object
def check_time(session: Session) -> CheckTime:
    """Return the session's account, which has a limit unless verify=true."""
    return CheckTime(is_limited=session.options.verify == "auto")
