"""The steps at which a program's printed metrics are reported.

A report needs a whole step that never falls. Programs print epochs or steps or both, on the metrics' line or above it.
They start again in each epoch or fold, count in fractions of an epoch, or do not count at all.
"""

from collections.abc import Callable, Mapping

from pipeline.engines.loops.command.parsing import COUNTERS

_MAX_COUNT = 2**40  # anything larger is a time or an ID


class Steps:
    """The collector of the numbers in a program's lines, which passes them on with their steps.

    The step is the finest counter that the first metrics have. Without one, a step begins whenever a name comes again.

    Args:
        wanted: the metric that is tuned on, or "".
        report: is called with a step and some of its metrics.
    """

    def __init__(self, wanted: str, report: Callable[[int, dict[str, float]], None]) -> None:
        self._wanted = wanted
        self._report = report
        self._counters: dict[str, float] = {}  # the latest printed value of each
        self._counters_at_step: dict[str, float] = {}  # as they were when the current step began
        self._main_counter: str | None = None
        self._offset = 0  # the steps from before the main counter started again
        self._step: int | None = None  # None until the first metrics
        self._values: dict[str, float] = {}  # of the current step
        self._known_names: set[str] = set()
        self._unreported: dict[str, float] = {}
        self._is_step_revised = False  # whether the current step has had two values of the wanted metric
        self._reports_late = False  # whether the step before it had

    def add(self, counters: Mapping[str, float], metrics: Mapping[str, float]) -> None:
        """Take in the numbers of one line."""
        if self._step is None and counters and counters != self._counters:
            self._settle_first_lines(counters)
        self._counters |= counters
        if not metrics:
            return
        if self._step is None:
            if not (counters or self._wanted in metrics or metrics.keys() & self._unreported.keys()):
                self._unreported |= metrics  # it is too early to tell metrics from a printed config
                return
            self._begin_step(self._step_of(metrics))
        step = self._step_of(metrics)
        if step != self._step:
            self.flush()
            self._begin_step(step)
        if self._wanted in metrics and self._wanted in self._values:
            self._is_step_revised = True
        self._values |= metrics
        self._unreported |= metrics
        self._known_names |= metrics.keys()
        # Where an epoch has many values, only its last may be held against the pruner's bound for that epoch.
        if not self._reports_late:
            self.flush()

    def add_final(self, metrics: Mapping[str, float]) -> None:
        """Report metrics at the last step, in place of any of the same names."""
        self._unreported |= metrics
        self.flush()

    def flush(self) -> None:
        """Report what has been held back."""
        if self._unreported:
            self._report(self._step_of({}) if self._step is None else self._step, self._unreported)
            self._unreported = {}

    def _settle_first_lines(self, new_counters: Mapping[str, float]) -> None:
        """Keep the numbers from before the first step if their counter has now risen, and else drop them as config."""
        has_risen = any(value > self._counters.get(name, value) for name, value in new_counters.items())
        if has_risen and self._unreported:
            self._begin_step(self._step_of({}))
            self.flush()
        else:
            self._counters.clear()
            self._unreported.clear()

    def _begin_step(self, step: int) -> None:
        self._step = step
        self._values = dict(self._unreported)
        self._counters_at_step = dict(self._counters)
        self._reports_late = self._is_step_revised
        self._is_step_revised = False

    def _step_of(self, metrics: Mapping[str, float]) -> int:
        """Return the step to which a line's metrics belong."""
        self._main_counter = self._main_counter or next((name for name in COUNTERS if self._is_whole(name)), None)
        main = self._main_counter
        if self._step is None:
            return int(self._counters[main]) if main else 1
        if main and self._is_whole(main) and self._counters[main] != self._counters_at_step.get(main):
            count = int(self._counters[main])
            if count < self._counters_at_step.get(main, 0):
                if not metrics.keys() & self._known_names:  # as in "best loss: 0.3 at epoch 7"
                    return self._step
                self._offset = self._step
            return max(self._offset + count, self._step + 1)
        may_have_moved = not main or self._counters != self._counters_at_step
        return self._step + 1 if may_have_moved and metrics.keys() & self._values.keys() else self._step

    def _is_whole(self, counter: str) -> bool:
        value = self._counters.get(counter, -1.0)
        return 0 <= value < _MAX_COUNT and value.is_integer()
