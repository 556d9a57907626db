"""The progress display of a command: a bar on a terminal, and plain lines in a log."""

import sys
import threading
import time

from tqdm import tqdm

from pipeline.workflows.progress import Progress
from tasks.messages import counted, format_rough_duration

_SECONDS_BETWEEN_LINES = 5.0
_SECONDS_LEFT_FOR_ADVICE = 60.0
# The time left is estimated once the pace has been timed for so many seconds and over this share of the work,
_SECONDS_TO_ESTIMATE = 3.0
_SHARE_TO_ESTIMATE = 0.1
# or for so many seconds, whatever the share.
_SECONDS_TO_ESTIMATE_ANYWAY = 10.0
_MIN_JOBS_TO_ESTIMATE = 2
_BAR = "{percentage:3.0f}%|{bar}| {desc}"


class ShownProgress(Progress):
    """A display on stderr that counts finished runs, from any thread, against a total that is known in advance.

    The runs of extra confirmation rounds cannot be planned, and are counted separately. Runs that are found in the
    store count as done. Neither they nor the time spent compiling affect the estimate of the time left. A failed run
    counts as done too, but not towards the pace, as it may have taken no time.
    """

    _timing_since: float | None  # when the timing of the pace began; None until a job has finished

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._is_closed = False
        self._is_terminal = sys.stderr.isatty()
        self._is_compiling = False
        self._printed_messages: set[str] = set()
        self._advice: str | None = None
        self._has_advised = False
        self._min_jobs = _MIN_JOBS_TO_ESTIMATE  # the jobs to time before the time left is estimated
        self._bar: tqdm | None = None
        self._computed = 0
        self.restart()

    def say(self, message: str) -> None:
        """Print a message, but only once however many studies send it."""
        with self._lock:
            if not self._is_closed and message not in self._printed_messages:
                self._printed_messages.add(message)
                tqdm.write(message, file=sys.stderr)

    def advise(self, advice: str) -> None:
        """Keep advice on saving time, to be printed if much time is left. Only the first call counts."""
        if self._advice is None:
            self._advice = advice

    def expect(self, runs: int, kinds: int = 0) -> None:
        """Add planned runs to the total.

        `kinds` is how many kinds of run there are that may differ in cost, such as one for each optimizer. The time
        left is not estimated until at least that many jobs have been timed.
        """
        with self._lock:
            self._min_jobs = max(self._min_jobs, kinds)
            self._total += runs

    def skip_runs(self, runs: int) -> None:
        """Count planned runs as done without computing them, because their results are stored or not needed."""
        with self._lock:
            if self._total:
                self._done += runs

    def advance(self, runs: int, is_unplanned: bool = False, failed: int = 0) -> None:
        """Count the runs of a finished job, of which `failed` failed, and update the display.

        `is_unplanned` marks runs that are not in the total: the extra ones that separate a study's best trials when
        those are close. They are counted separately.
        """
        with self._lock:
            super().advance(runs, is_unplanned, failed)
            now = time.monotonic()
            self._computed += runs
            self._failed += failed
            if is_unplanned:
                self._unplanned += runs
            else:
                self._done += runs
            if self._timing_since is None:  # the wait for the first job is mostly start-up, so timing begins after it
                self._timing_since = now
                self._runs_timed = 0
                self._jobs_timed = 0
            elif runs > failed:
                self._runs_timed += runs - failed
                self._jobs_timed += 1
            if not self._is_closed:
                self._show(now)

    def compiling(self, is_compiling: bool) -> None:
        """Note that compilation has begun or ended, and restart the timing from which the time left is estimated."""
        if is_compiling:
            self.say("Compiling for this processor. It takes some seconds, and later commands use the result.")
        with self._lock:
            self._is_compiling = is_compiling
            self._timing_since = None

    def restart(self) -> int:
        """Begin a new count, and return the number of runs that were computed during the old one."""
        with self._lock:
            computed = self._computed
            self._total = 0  # planned runs
            self._done = 0  # planned runs that are computed, stored or not needed
            self._unplanned = 0  # computed runs of extra confirmation rounds
            self._computed = 0  # all computed runs
            self._failed = 0  # those of them that failed
            self._jobs_timed = 0
            self._runs_timed = 0
            self._timing_since = None
            self._started = time.monotonic()
            self._last_line_time = self._started
            self._close_bar()
            return computed

    def close(self) -> None:
        """Remove the bar, and print nothing more."""
        with self._lock:
            self._is_closed = True
            self._close_bar()

    def _close_bar(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def _seconds_left(self, now: float) -> float | None:
        """Estimate the time left from the pace so far. Return None if it is too early to tell, or no run is left."""
        if self._is_compiling or self._timing_since is None or self._jobs_timed < self._min_jobs:
            return None
        runs_left = self._total - self._done
        if runs_left <= 0:
            return None
        seconds = now - self._timing_since
        has_timed_share = self._runs_timed >= _SHARE_TO_ESTIMATE * (self._runs_timed + runs_left)
        # An estimate needs a few seconds of timing that cover enough of the work, or else a longer time.
        if (has_timed_share and seconds >= _SECONDS_TO_ESTIMATE) or seconds >= _SECONDS_TO_ESTIMATE_ANYWAY:
            return seconds * runs_left / self._runs_timed
        return None

    def _show(self, now: float) -> None:
        """Update the bar on a terminal. In a log, print a line, at intervals that grow as the command goes on."""
        seconds_left = self._seconds_left(now)
        if seconds_left and seconds_left > _SECONDS_LEFT_FOR_ADVICE and self._advice and not self._has_advised:
            self._has_advised = True
            tqdm.write(
                f"This will take about {format_rough_duration(seconds_left)} more. {self._advice}", file=sys.stderr
            )
        line = self._status_line(seconds_left)
        if self._is_terminal:
            self._update_bar(line)
        elif now - self._last_line_time >= max(_SECONDS_BETWEEN_LINES, (now - self._started) / 5):
            self._last_line_time = now
            print(line, file=sys.stderr, flush=True)

    def _status_line(self, seconds_left: float | None) -> str:
        """Return a line such as "9 of 20 runs; about 45 seconds left"."""
        line = f"{self._done} of {self._total} runs" if self._done <= self._total else counted(self._done, "run")
        if self._unplanned:
            line += f", and {self._unplanned} more to separate close finalists"
        if self._failed:
            line += f"; {self._failed} failed"
        if seconds_left:
            line += f"; about {format_rough_duration(seconds_left)} left"
        return line

    def _update_bar(self, line: str) -> None:
        """Draw the bar with this status line, or the line alone if the total is not known."""
        if self._bar is None:
            self._bar = tqdm(leave=False, dynamic_ncols=True, miniters=0, bar_format="{desc}")
        self._bar.total = self._total
        self._bar.bar_format = _BAR if self._done <= self._total else "{desc}"
        self._bar.set_description_str(line, refresh=False)
        self._bar.update(self._done - self._bar.n)
