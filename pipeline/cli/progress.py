"""What a command says while it works: a bar on a terminal, plain lines in a log."""

import math
import sys
import threading
import time

from tqdm import tqdm

from tasks.messages import counted

_SECONDS_BETWEEN_LINES = 5.0
_LONG = 60.0  # seconds
_FEWEST_RUNS = 2


class Progress:
    """Counts runs across threads. Work found in the store is left out, so that the time left stays true."""

    def __init__(self, quiet: bool = False) -> None:
        self._quiet = quiet
        self._lock = threading.Lock()
        self._said: set[str] = set()
        self._done = self._total = 0
        self._foreseen = 0
        self._advice: tuple[str, float] | None = None
        self._steady: tuple[float, int] | None = None  # the time and the count after start-up
        self._bar: tqdm | None = None
        self._started = self._last_line = time.monotonic()

    def say(self, message: str) -> None:
        """Each message appears once, however many studies have it to say."""
        with self._lock:
            if not self._quiet and message not in self._said:
                self._said.add(message)
                tqdm.write(message, file=sys.stderr)

    def advise(self, advice: str, span: float) -> None:
        """To be given if much time is left. One `span` of seconds is left to start-up, and the next shows the pace."""
        with self._lock:
            self._advice = self._advice or (advice, span)

    def foresee(self, runs: int) -> None:
        """Count work now that `expect` will be told of piece by piece."""
        with self._lock:
            self._foreseen += runs
            self._total += runs

    def expect(self, runs: int, spared: int = 0) -> None:
        """`spared` runs were foreseen and turn out not to be needed."""
        with self._lock:
            known = min(self._foreseen, runs + spared)
            self._foreseen -= known
            self._total += runs - known
            if self._total and not self._quiet and sys.stderr.isatty():
                if self._bar is None:
                    self._bar = tqdm(total=self._total, unit="run", leave=False, dynamic_ncols=True)
                self._bar.total = self._total

    def advance(self) -> None:
        with self._lock:
            self._done += 1
            now = time.monotonic()
            if self._done == 1:  # the wait for the first run is mostly start-up
                self._started = self._last_line = now
            self._advise_if_long(now)
            if self._bar is not None:
                self._bar.update()
            elif not self._quiet and now - self._last_line >= max(_SECONDS_BETWEEN_LINES, (now - self._started) / 5):
                self._last_line = now
                left = tqdm.format_interval((now - self._started) * (self._total / self._done - 1))
                print(f"{self._done} of {self._total} runs, about {left} left", file=sys.stderr, flush=True)

    def _advise_if_long(self, now: float) -> None:
        if not self._advice or self._quiet:
            return
        advice, span = self._advice
        if self._steady is None:
            self._steady = (now, self._done) if now - self._started >= span else None
            return
        seconds, runs = now - self._steady[0], self._done - self._steady[1]
        if seconds >= span and runs >= _FEWEST_RUNS and (left := seconds / runs * (self._total - self._done)) > _LONG:
            tqdm.write(f"This will take about {_roughly(left)} more. {advice}", file=sys.stderr)
            self._advice = "", math.inf

    def restart(self) -> int:
        """Begin a new count, and return the runs of the old one."""
        with self._lock:
            done, self._done, self._total, self._foreseen = self._done, 0, 0, 0
            self._steady = None
            if self._bar is not None:
                self._bar.close()
                self._bar = None
            return done

    def close(self) -> None:
        with self._lock:
            self._quiet = True
            if self._bar is not None:
                self._bar.close()


def _roughly(seconds: float) -> str:
    return counted(round(seconds / 60), "minute") if seconds < 7200 else counted(round(seconds / 3600), "hour")
