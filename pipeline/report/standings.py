"""The table of results that the terminal, the page, the CSV and the LaTeX all show."""

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from pipeline.analysis import measures
from pipeline.analysis.failures import count_failures
from pipeline.analysis.measures import Measure
from pipeline.analysis.outcomes import Comparison
from pipeline.analysis.statistics import Estimate, interval_coverage, median
from pipeline.analysis.verdict import Verdict
from pipeline.report.statement import state
from pipeline.report.wording import printable, spans
from tasks.messages import counted

MISSING = "–"
SYMBOLS = {"alpha": "α", "beta": "β", "batch_size": "batch", "epoch_length": "epoch", "l2": "λ"}


@dataclass(frozen=True)
class Standing:
    optimizer: str
    status: str  # against the first in the ranking
    params: dict[str, Any]  # the setting to use
    estimates: dict[str, Estimate]  # by measure name; empty without a setting
    runs: int
    diverged: int
    failed: int  # diverged, or learned nothing


@dataclass(frozen=True)
class Cell:
    text: str
    interval: str = ""


class Standings:
    """One row per optimizer, best first."""

    def __init__(self, comparison: Comparison, verdict: Verdict) -> None:
        self.comparison, self.verdict = comparison, verdict
        self.statement = state(comparison, verdict)
        self.target, self._target_origin = measures.choose_target(comparison)
        self.columns = self._columns()
        self._samples = measures.samples(comparison)
        self.rows = [self._row(name) for name in verdict.ranking]
        self._digits = self._objective_digits()

    @property
    def headings(self) -> list[str]:
        return [*self.columns, "Leads at passes", "Failed"]

    def cells(self, row: Standing) -> list[Cell]:
        """The entries under `headings`."""
        if not row.runs:
            return [Cell(MISSING) for _ in self.headings]
        cells = []
        for measure in self.columns.values():
            estimate = row.estimates[measure.name]
            value, low, high = (self._number(measure, x) for x in (estimate.value, estimate.low, estimate.high))
            if math.isinf(estimate.value):
                value = "not reached" if measure.name.endswith("to_target") else "diverged"
            cells.append(Cell(value, f"[{low}, {high}]" if low != high else ""))
        return [*cells, Cell(self._leads(row.optimizer)), Cell(f"{row.failed}/{row.runs}")]

    @property
    def caption(self) -> str:
        comparison, count = self.comparison, measures.sample_count(self.comparison)
        passes, coverage = counted(comparison.passes, "pass"), interval_coverage(max(1, count), comparison.level)
        intervals = f"after {passes}, with {math.floor(100 * coverage)}% intervals."
        if comparison.scope == "optimizers":
            each = max((len(runs) for samples in self._samples.values() for runs in samples), default=0)
            parts = [f"Medians over {count} tunings, each run on {counted(each, 'fresh seed')}, {intervals}"]
        elif count > 1:
            parts = [f"Medians of {count} fresh seeds {intervals}"]
        else:
            parts = [f"{counted(count, 'fresh seed')} of {passes}, so there are no intervals."]
        if comparison.largest_class_share is not None:
            parts.append(f"The largest class is {comparison.largest_class_share:.2%} of the test rows.")
            parts.append("A run has failed if it diverged or did no better than predicting that class.")
        return " ".join([*parts, self.target_note] if comparison.target is not None else parts)

    @property
    def target_note(self) -> str:
        target = "" if self.target is None else f"The target is an objective of {self.target:.{self._digits}g}. "
        return target + self._target_origin

    def as_objective(self, value: float) -> str:
        return self._number(measures.OBJECTIVE, value)

    def fresh_result(self, name: str) -> str:
        """Of the setting to use, on the seeds that all share."""
        runs = self.comparison.contenders[name].reruns
        failed = count_failures(runs, self.comparison.largest_class_share)
        return f"{self.as_objective(float(np.median(measures.OBJECTIVE.values(runs))))}, {failed}/{len(runs)} failed"

    def _columns(self) -> dict[str, Measure]:
        columns = {"Final objective": measures.OBJECTIVE}
        if self.verdict.measure == measures.MEAN_OBJECTIVE.name:
            columns["Mean objective"] = measures.MEAN_OBJECTIVE
        deciding = [measure for measure in measures.ON_VALIDATION_ROWS if measure.name == self.verdict.measure]
        runs = [run for each in measures.reruns(self.comparison).values() for run in each]
        beside = [each for each in (measures.BALANCED_ACCURACY, measures.TEST_RMSE) if measures.is_known(each, runs)]
        for measure in (*deciding, *measures.shown_test_measures(self.comparison), *beside):
            heading = measure.label[0].upper() + measure.label[1:]
            columns[f"{heading} (%)" if measure.higher_is_better else heading] = measure
        if self.comparison.target is None:
            return columns | {"Seconds": measures.SECONDS}
        return columns | self._target_columns()

    def _target_columns(self) -> dict[str, Measure]:
        """A target that the user did not set is only for the CSV and the profiles, as nobody was tuned to reach it."""
        if self.target is None:
            return {}
        return {
            "Passes to target": measures.passes_to(self.target),
            "Seconds to target": measures.seconds_to(self.target),
        }

    def _row(self, name: str) -> Standing:
        comparison = self.comparison
        if name not in self._samples:
            return Standing(name, "no result", {}, {}, 0, 0, 0)
        estimates = {
            measure.name: median(measure.of_samples(self._samples[name]), comparison.level)
            for measure in (self.columns | self._target_columns()).values()
        }
        runs, params = measures.reruns(comparison)[name], comparison.contenders[name].params or {}
        diverged = sum(run.trajectory.state == "diverged" for run in runs)
        failed = count_failures(runs, comparison.largest_class_share)
        return Standing(name, self._status(name), params, estimates, len(runs), diverged, failed)

    def _leads(self, name: str) -> str:
        passes = [number for number, leader in enumerate(self.verdict.leaders, 1) if leader == name]
        if not passes:
            return MISSING
        text = spans(passes)
        return text if text.count(",") < 3 else f"{passes[0]}–{passes[-1]}, at times"

    def _status(self, name: str) -> str:
        leader = self.verdict.ranking[0]
        if name in self.verdict.learned_nothing:
            return "learned nothing"
        if not self.verdict.pairs:
            return MISSING
        if name == leader:
            return "best" if self.verdict.best else "best median"
        pair = self.verdict.pair(leader, name)
        if pair.is_clear and pair.first == name:
            return pair.outcome
        words = {"better": "worse", "faster": "tie, slower", "tie": "tie", "unclear": "no clear difference"}
        return words[pair.outcome]

    def _objective_digits(self) -> int:
        """Enough significant digits to tell apart the medians that are not equal to rounding."""
        medians = sorted(row.estimates["objective"].value for row in self.rows if row.runs)
        shares = [
            (high - low) / max(abs(low), abs(high))
            for low, high in pairwise(medians)
            if math.isfinite(high) and not math.isclose(low, high, rel_tol=self.comparison.resolution)
        ]
        return min(max(math.ceil(-math.log10(min(shares, default=1.0))) + 1, 6), 12)

    def _number(self, measure: Measure, value: float) -> str:
        if math.isinf(value):
            return "∞" if value > 0 else "−∞"
        if measure.higher_is_better:
            return f"{100 * value:.2f}"
        formats = {"passes_to_target": "g", "seconds_to_target": ".3g", "seconds": ".2g"}
        formats |= dict.fromkeys(("test_loss", "validation_loss", "test_rmse"), "#.5g")
        return format(value, formats.get(measure.name, f"#.{self._digits}g"))


def setting(value: Any) -> str:
    return f"{value:.3g}" if isinstance(value, float) else printable(str(value))


def in_order(params: Collection[str]) -> list[str]:
    return [*(name for name in SYMBOLS if name in params), *sorted(set(params) - set(SYMBOLS))]


def settings_line(params: dict[str, Any]) -> str:
    return ", ".join(f"{SYMBOLS.get(name, name)} = {setting(params[name])}" for name in in_order(params))


def extent(settings: Iterable[dict[str, Any]], name: str) -> str:
    """The values that a param takes among these settings."""
    values = [each[name] for each in settings if name in each]
    if values and all(isinstance(value, int | float) for value in values):
        return " to ".join(dict.fromkeys(map(setting, (min(values), max(values)))))
    return ", ".join(dict.fromkeys(map(setting, values))) or MISSING
