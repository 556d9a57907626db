"""What a command says while it works: a bar on a terminal, plain lines in a log."""

import math
import sys
import threading
import time
from dataclasses import dataclass

from tqdm import tqdm

from tasks.messages import counted

_SECONDS_BETWEEN_LINES = 5.0
_LONG = 60.0  # seconds
# The pace counts once it has been watched for the first time and over this share of the work, or for the second.
_SECONDS_TO_JUDGE, _SHARE_TO_JUDGE, _SECONDS_TO_JUDGE_ANYWAY = 3.0, 0.1, 10.0
_FEWEST_JOBS = 2
_BAR = "{percentage:3.0f}%|{bar}| {desc}"


@dataclass(frozen=True)
class Work:
    runs: int = 0
    effort: float = 0.0  # in lone runs

    @classmethod
    def of(cls, runs: int, side_by_side: int = 1) -> "Work":
        """A further trial in a bundle costs about an eighth of the first."""
        return cls(runs, runs * (side_by_side + 7) / (8 * side_by_side))

    def __add__(self, other: "Work") -> "Work":
        return Work(self.runs + other.runs, self.effort + other.effort)

    def __mul__(self, times: int) -> "Work":
        return Work(self.runs * times, self.effort * times)


class Progress:
    """Counts runs across threads, against a total that is known before they start.

    Races cannot be foreseen, so their runs are counted apart. Work that is found in the store counts as done, but
    like the time spent compiling it has no part in the pace.
    """

    def __init__(self, quiet: bool = False) -> None:
        self._quiet = quiet
        self._lock = threading.Lock()
        self._is_terminal = sys.stderr.isatty()
        self._said: set[str] = set()
        self._advice: str | None = None
        self._has_advised = self._is_compiling = False
        self._bar: tqdm | None = None
        self._watched_since: float | None = None
        self._total = self._done = self._raced = self._computed = self._jobs_watched = 0
        self._effort_left = self._effort_watched = 0.0
        self._started = self._last_line = time.monotonic()

    def say(self, message: str) -> None:
        """Each message appears once, however many studies have it to say."""
        with self._lock:
            if not self._quiet and message not in self._said:
                self._said.add(message)
                tqdm.write(message, file=sys.stderr)

    def advise(self, advice: str) -> None:
        """To be given if much time is left. The first call decides, and can decide on no advice."""
        if self._advice is None:
            self._advice = advice

    def foresee(self, work: Work, is_race: bool = False) -> None:
        with self._lock:
            self._effort_left += work.effort
            self._total += 0 if is_race else work.runs

    def spare(self, work: Work) -> None:
        """It was foreseen, and need not be computed."""
        with self._lock:
            if self._total:
                self._effort_left -= work.effort
                self._done += work.runs

    def advance(self, work: Work, is_race: bool = False) -> None:
        with self._lock:
            now = time.monotonic()
            self._effort_left -= work.effort
            self._computed += work.runs
            self._done += 0 if is_race else work.runs
            self._raced += work.runs if is_race else 0
            if self._watched_since is None:  # the wait for the first job is mostly start-up
                self._watched_since = now
                self._effort_watched, self._jobs_watched = 0.0, 0
            else:
                self._effort_watched += work.effort
                self._jobs_watched += 1
            if not self._quiet:
                self._show(now)

    def compiling(self, is_compiling: bool) -> None:
        if is_compiling:
            self.say("Compiling for this processor. It takes some seconds, and later commands use the result.")
        with self._lock:
            self._is_compiling, self._watched_since = is_compiling, None

    def restart(self) -> int:
        """Begin a new count, and return the runs that the old one computed."""
        with self._lock:
            computed = self._computed
            self._total = self._done = self._raced = self._computed = self._jobs_watched = 0
            self._effort_left = self._effort_watched = 0.0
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
        if self._is_compiling or self._watched_since is None or self._jobs_watched < _FEWEST_JOBS:
            return None
        seconds, watched, left = now - self._watched_since, self._effort_watched, self._effort_left
        is_enough = seconds >= _SECONDS_TO_JUDGE and watched >= _SHARE_TO_JUDGE * (watched + left)
        is_known = self._done <= self._total and left > 0
        return seconds * left / watched if is_known and (is_enough or seconds >= _SECONDS_TO_JUDGE_ANYWAY) else None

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
            self._bar.total, self._bar.bar_format = self._total, _BAR if self._done <= self._total else "{desc}"
            self._bar.set_description_str(line, refresh=False)
            self._bar.update(self._done - self._bar.n)
        elif now - self._last_line >= max(_SECONDS_BETWEEN_LINES, (now - self._started) / 5):
            self._last_line = now
            print(line, file=sys.stderr, flush=True)


def roughly(seconds: float) -> str:
    if seconds < 57:
        return counted(math.ceil(seconds) if seconds < 10 else 5 * round(seconds / 5), "second")
    return counted(round(seconds / 60), "minute") if seconds < 7200 else counted(round(seconds / 3600), "hour")
