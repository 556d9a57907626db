"""What a command says while it works: a bar on a terminal, plain lines in a log."""

import sys
import threading
import time

from tqdm import tqdm

from pipeline.workflows.progress import Progress
from tasks.messages import counted, roughly

_SECONDS_BETWEEN_LINES = 5.0
_LONG = 60.0  # seconds
# The pace counts once it has been watched for the first time and over this share of the work, or for the second.
_SECONDS_TO_JUDGE = 3.0
_SHARE_TO_JUDGE = 0.1
_SECONDS_TO_JUDGE_ANYWAY = 10.0
_FEWEST_JOBS = 2
_BAR = "{percentage:3.0f}%|{bar}| {desc}"


class ShownProgress(Progress):
    """Counts runs across threads, against a total that is known before they start.

    The runs of races are counted apart. Work that is found in the store counts as done, but
    like the time spent compiling it has no part in the pace.
    """

    _watched_since: float | None

    def __init__(self) -> None:
        self._quiet = False
        self._lock = threading.Lock()
        self._is_terminal = sys.stderr.isatty()
        self._said: set[str] = set()
        self._advice: str | None = None
        self._has_advised = self._is_compiling = False
        self._fewest_jobs = _FEWEST_JOBS
        self._bar: tqdm | None = None
        self._total = self._done = self._raced = self._computed = 0
        self.restart()

    def say(self, message: str) -> None:
        """Each message appears once, however many studies have it to say."""
        with self._lock:
            if not self._quiet and message not in self._said:
                self._said.add(message)
                tqdm.write(message, file=sys.stderr)

    def advise(self, advice: str) -> None:
        if self._advice is None:
            self._advice = advice

    def expect(self, runs: int, kinds: int = 0) -> None:
        with self._lock:
            self._fewest_jobs = max(self._fewest_jobs, kinds)
            self._total += runs

    def spare(self, runs: int) -> None:
        with self._lock:
            self._done += runs if self._total else 0

    def advance(self, runs: int, is_race: bool = False) -> None:
        with self._lock:
            now = time.monotonic()
            self._computed += runs
            self._done += 0 if is_race else runs
            self._raced += runs if is_race else 0
            if self._watched_since is None:  # the wait for the first job is mostly start-up
                self._watched_since = now
                self._runs_watched = 0
                self._jobs_watched = 0
            else:
                self._runs_watched += runs
                self._jobs_watched += 1
            if not self._quiet:
                self._show(now)

    def compiling(self, is_compiling: bool) -> None:
        if is_compiling:
            self.say("Compiling for this processor. It takes some seconds, and later commands use the result.")
        with self._lock:
            self._is_compiling = is_compiling
            self._watched_since = None

    def restart(self) -> int:
        with self._lock:
            computed = self._computed
            self._total = self._done = self._raced = self._computed = self._jobs_watched = self._runs_watched = 0
            self._watched_since = None
            self._started = self._last_line = time.monotonic()
            self._close_bar()
            return computed

    def close(self) -> None:
        with self._lock:
            self._quiet = True
            self._close_bar()

    def _close_bar(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def _seconds_left(self, now: float) -> float | None:
        if self._is_compiling or self._watched_since is None or self._jobs_watched < self._fewest_jobs:
            return None
        seconds = now - self._watched_since
        watched = self._runs_watched
        left = self._total - self._done
        is_enough = seconds >= _SECONDS_TO_JUDGE and watched >= _SHARE_TO_JUDGE * (watched + left)
        return seconds * left / watched if left > 0 and (is_enough or seconds >= _SECONDS_TO_JUDGE_ANYWAY) else None

    def _show(self, now: float) -> None:
        left = self._seconds_left(now)
        if left and left > _LONG and self._advice and not self._has_advised:
            self._has_advised = True
            tqdm.write(f"This will take about {roughly(left)} more. {self._advice}", file=sys.stderr)
        line = f"{self._done} of {self._total} runs" if self._done <= self._total else counted(self._done, "run")
        line += f", and {self._raced} more to race close finalists" if self._raced else ""
        line += f"; about {roughly(left)} left" if left else ""
        if self._is_terminal:
            if self._bar is None:
                self._bar = tqdm(leave=False, dynamic_ncols=True, miniters=0, bar_format="{desc}")
            self._bar.total = self._total
            self._bar.bar_format = _BAR if self._done <= self._total else "{desc}"
            self._bar.set_description_str(line, refresh=False)
            self._bar.update(self._done - self._bar.n)
        elif now - self._last_line >= max(_SECONDS_BETWEEN_LINES, (now - self._started) / 5):
            self._last_line = now
            print(line, file=sys.stderr, flush=True)
