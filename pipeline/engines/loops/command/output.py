"""The reading of a program's output: which of its numbers are metrics, and what to show if the run fails."""

import json
import re
import warnings
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any

from pipeline.engines.loops.command.parsing import COUNTERS, metric_name, numbers_in, numbers_matching
from pipeline.engines.loops.command.screen import Line, Screen
from pipeline.engines.loops.command.steps import Steps

_RETURNED = "The application returned: "  # printed by injected/svrg_pipeline_hydra.py
_SHOWN_LINES = 20
_SHOWN_LINE_LENGTH = 300
_MAX_NAMES = 200  # a program that numbers its names, as in sample_17=0.3, would fill the store


def warn_user(message: str) -> None:
    """Show the user a warning about the command. It is shown once, however many runs give it."""
    warnings.warn_explicit(message, UserWarning, filename="task.command", lineno=0)


class OutputReader:
    """The reader of one run's output, which reports the metrics in it.

    Args:
        wanted: the metric that is tuned on, or "".
        pattern: `task.pattern`, which replaces the usual forms.
        given: the values that the program was given, by name. It may print them, but they are no metrics.
        report: is called with a step and some of its metrics.
    """

    def __init__(
        self,
        wanted: str,
        pattern: str | None,
        given: Mapping[str, Any],
        report: Callable[[int, dict[str, float]], None],
    ) -> None:
        self._wanted = wanted
        # "Val Loss: 0.3" is read as val_loss, and can be asked for under either name.
        self._spellings_of_wanted = {metric_name(wanted), metric_name(wanted.lower() if " " in wanted else wanted)}
        self._pattern = re.compile(pattern) if pattern else None
        self._given = {} if pattern else {name.rpartition(".")[2]: value for name, value in given.items()} | dict(given)
        self._screen = Screen()
        self._steps = Steps(wanted, report)
        self._last_lines: deque[str] = deque(maxlen=_SHOWN_LINES)
        self._in_progress_bars: dict[str, float] = {}  # the latest value of each name
        self._printed_names: dict[str, None] = {}  # in order
        self.returned: float | dict[str, float] | str | None = None  # by a Hydra application; a text is a type's name

    @property
    def names(self) -> list[str]:
        """The names of the metrics that have been seen, in lines or in progress bars."""
        return list(self._printed_names | self._in_progress_bars)

    @property
    def last_lines(self) -> list[str]:
        """The end of the output, without progress bars."""
        return list(self._last_lines)

    def feed(self, chunk: bytes) -> None:
        """Read a piece of output."""
        for line in self._screen.feed(chunk):
            self._read(line)

    def finish(self) -> None:
        """Read the last line, and report all that has waited for the program's end."""
        for line in self._screen.close():
            self._read(line)
        self._steps.flush()
        has_printed_enough = self._wanted in self._printed_names if self._wanted else bool(self._printed_names)
        if not has_printed_enough:  # Lightning, for one, shows its metrics nowhere else
            bars = self._in_progress_bars
            self._steps.add_final({name: bars[name] for name in bars if name not in self._printed_names})
        if isinstance(self.returned, float):
            self._steps.add_final({"objective": self.returned})
        elif isinstance(self.returned, dict):
            _, metrics = self._sort({metric_name(name): value for name, value in self.returned.items()})
            self._printed_names |= dict.fromkeys(metrics)
            self._steps.add_final(metrics)

    def _read(self, line: Line) -> None:
        """Pass on the metrics in one line."""
        if returned := re.fullmatch(rf'{_RETURNED}(-?[\d.e+-]+|NaN|-?Infinity|"\w+"|\{{.*\}})', line.text):
            self.returned = json.loads(returned[1])
            return
        numbers = numbers_matching(self._pattern, line.text) if self._pattern else numbers_in(line.text)
        counters, metrics = self._sort(numbers)
        if line.is_progress:
            self._in_progress_bars |= metrics
            return
        self._last_lines.append(line.text[:_SHOWN_LINE_LENGTH])
        self._printed_names |= dict.fromkeys(metrics)
        self._steps.add(counters, metrics)

    def _sort(self, numbers: Mapping[str, float]) -> tuple[dict[str, float], dict[str, float]]:
        """Return the counters and the metrics among a line's numbers, and drop the arguments that it echoes."""
        counters = {}
        metrics: dict[str, float] = {}
        for name, value in numbers.items():
            counter = name.rpartition("/")[2]  # as in trainer/global_step
            has_room = name in self._printed_names or len(self._printed_names) + len(metrics) < _MAX_NAMES
            if self._wanted and name in self._spellings_of_wanted:
                metrics[self._wanted] = _as_share_if_accuracy(self._wanted, value)
            elif counter in COUNTERS and not isinstance(self._given.get(name), float):  # "step" may be a step length
                counters[counter] = value
            elif has_room and self._given.get(name) != value:
                metrics[name] = _as_share_if_accuracy(name, value)
        return counters, metrics


def _as_share_if_accuracy(name: str, value: float) -> float:
    """Return a metric's value. The two built-in accuracies must be shares, so one above 1 is taken as a percentage."""
    if name not in ("validation_accuracy", "test_accuracy") or not 1 < value <= 100:
        return value
    warn_user(f"The command prints a {name} above 1, which is read as a percentage")
    return value / 100
