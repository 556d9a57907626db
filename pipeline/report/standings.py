"""The table of results that the terminal, the page, the CSV and the LaTeX all show."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from pipeline.analysis import measures
from pipeline.analysis.measures import Measure
from pipeline.analysis.outcomes import Comparison
from pipeline.analysis.statistics import Estimate, interval_coverage, median
from pipeline.analysis.verdict import Verdict
from pipeline.report.wording import printable, state
from tasks.messages import counted

MISSING = "–"
SYMBOLS = {"alpha": "α", "beta": "β", "batch_size": "batch", "epoch_length": "epoch", "l2": "λ"}


@dataclass(frozen=True)
class Standing:
    optimizer: str
    status: str  # against the first in the ranking
    params: dict[str, Any]
    estimates: dict[str, Estimate]  # by measure name; empty without a winner
    seeds: int
    diverged: int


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
        self.rows = [self._row(name) for name in verdict.ranking]
        self._digits = self._objective_digits()

    @property
    def headings(self) -> list[str]:
        return [*self.columns, "Diverged"]

    def cells(self, row: Standing) -> list[Cell]:
        """The entries under `headings`."""
        if not row.seeds:
            return [Cell(MISSING) for _ in self.headings]
        cells = []
        for measure in self.columns.values():
            estimate = row.estimates[measure.name]
            value, low, high = (self._number(measure, x) for x in (estimate.value, estimate.low, estimate.high))
            if math.isinf(estimate.value):
                value = "not reached" if measure.name.endswith("to_target") else "diverged"
            cells.append(Cell(value, f"[{low}, {high}]" if low != high else ""))
        return [*cells, Cell(f"{row.diverged}/{row.seeds}")]

    @property
    def caption(self) -> str:
        seeds, passes = self.verdict.seeds, counted(self.comparison.passes, "pass")
        if seeds > 1:
            coverage = math.floor(100 * interval_coverage(seeds, self.comparison.level))
            shown = f"Medians of {seeds} fresh seeds after {passes}, with {coverage}% intervals."
        else:
            shown = f"{counted(seeds, 'fresh seed')} of {passes}, so there are no intervals."
        target = "" if self.target is None else f"The target is an objective of {self.target:.{self._digits}g}. "
        return f"{shown} {target}{self._target_origin}"

    def _columns(self) -> dict[str, Measure]:
        columns = {"Final objective": measures.OBJECTIVE}
        if self.verdict.measure == measures.MEAN_OBJECTIVE.name:
            columns["Mean objective"] = measures.MEAN_OBJECTIVE
        if self.verdict.measure == measures.VALIDATION_ACCURACY.name:
            columns["Validation accuracy (%)"] = measures.VALIDATION_ACCURACY
        if measures.has_curve(self.comparison, "test_accuracy"):
            columns["Test accuracy (%)"] = measures.TEST_ACCURACY
        if self.target is not None:
            columns["Passes to target"] = measures.passes_to(self.target)
            columns["Seconds to target"] = measures.seconds_to(self.target)
        return columns

    def _row(self, name: str) -> Standing:
        runs = self.comparison.contenders[name].reruns
        if not runs:
            return Standing(name, "no result", {}, {}, 0, 0)
        estimates = {
            measure.name: median(measure.values(runs), self.comparison.level) for measure in self.columns.values()
        }
        diverged = sum(run.trajectory.state == "diverged" for run in runs)
        return Standing(name, self._status(name), runs[0].params, estimates, len(runs), diverged)

    def _status(self, name: str) -> str:
        leader = self.verdict.ranking[0]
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
        medians = sorted(row.estimates["objective"].value for row in self.rows if row.seeds)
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
        formats = {"passes_to_target": "g", "seconds_to_target": ".3g"}
        return format(value, formats.get(measure.name, f"#.{self._digits}g"))


def setting(value: Any) -> str:
    return f"{value:.3g}" if isinstance(value, float) else printable(str(value))


def in_order(params: Collection[str]) -> list[str]:
    return [*(name for name in SYMBOLS if name in params), *sorted(set(params) - set(SYMBOLS))]


def settings_line(params: dict[str, Any]) -> str:
    return ", ".join(f"{SYMBOLS.get(name, name)} = {setting(params[name])}" for name in in_order(params))
