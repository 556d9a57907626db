"""The table of results that the terminal, the page, the CSV and the LaTeX all show."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from pipeline.analysis import measures
from pipeline.analysis.failures import count_failures
from pipeline.analysis.judging import judge
from pipeline.analysis.measures import Measure
from pipeline.analysis.outcomes import Comparison
from pipeline.analysis.statistics import Estimate, interval_coverage, median
from pipeline.analysis.verdict import Verdict
from pipeline.report.statement import state
from pipeline.report.wording import MISSING, position, spans
from tasks.messages import counted


@dataclass(frozen=True)
class Standing:
    optimizer: str
    status: str  # against the first in the ranking
    params: dict[str, Any]  # the setting to use
    estimates: dict[str, Estimate]  # by measure name; empty without a setting
    runs: int
    diverged: int
    failed: int  # diverged, or learned nothing
    tunings: int


@dataclass(frozen=True)
class Cell:
    text: str
    interval: str = ""


class Standings:
    """One row per optimizer, best first."""

    def __init__(self, comparison: Comparison, verdict: Verdict) -> None:
        self.comparison = comparison
        self.verdict = verdict
        self.statement = state(comparison, verdict)
        self.target, self._target_origin = measures.choose_target(comparison)
        self.columns = self._columns()
        self._samples = measures.samples(comparison)
        self.rows = [self._row(name) for name in verdict.ranking]
        self._is_uneven = len({row.tunings for row in self.rows}) > 1
        self.measure = measures.shown_measure(comparison)
        self._digits = {each.name: self._digits_for(each) for each in self.columns.values()}

    @classmethod
    def of(cls, comparison: Comparison) -> "Standings":
        """With each optimizer under its label."""
        return cls(shown := comparison.labelled(), judge(shown))

    @property
    def headings(self) -> list[str]:
        headings = [*self.columns, f"Leads at {self.comparison.budget.axis}", "Failed"]
        return [*headings, "Tunings"] if self._is_uneven else headings

    def cells(self, row: Standing) -> list[Cell]:
        """The entries under `headings`."""
        if not row.runs:
            return [Cell(MISSING) for _ in self.headings]
        cells = []
        for measure in self.columns.values():
            estimate = row.estimates[measure.name]
            value, low, high = (self._number(measure, x) for x in (estimate.value, estimate.low, estimate.high))
            if math.isinf(estimate.value):
                lost = "diverged" if row.diverged else "failed"
                value = "not reached" if measure.name.endswith("to_target") else lost
            cells.append(Cell(value, f"[{low}, {high}]" if low != high else ""))
        cells += [Cell(self._leads(row.optimizer)), Cell(f"{row.failed}/{row.runs}")]
        return [*cells, Cell(str(row.tunings))] if self._is_uneven else cells

    @property
    def caption(self) -> str:
        comparison = self.comparison
        count = measures.sample_count(self.comparison)
        counts = {len(each) for each in self._samples.values()} or {1}
        passes = comparison.budget
        coverage = min(interval_coverage(each, comparison.level) for each in counts)
        intervals = f"after {passes}, with {math.floor(100 * coverage)}% intervals."
        if comparison.scope == "optimizers":
            each = max((len(runs) for samples in self._samples.values() for runs in samples), default=0)
            tunings = f"{'up to ' if self._is_uneven else ''}{count} tunings"
            parts = [f"Medians over {tunings}, each run on {counted(each, 'fresh seed')}, {intervals}"]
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
        if self.target is None:
            return self._target_origin
        value = self.target.value
        curve = self.target.curve.replace("_", " ")
        text = f"{value:.2%}" if curve.endswith("accuracy") else f"{value:.{self._digits.get('objective', 6)}g}"
        return f"The target is {'an' if curve == 'objective' else 'a'} {curve} of {text}. {self._target_origin}"

    def as_judged(self, value: float) -> str:
        """A value of `measure`."""
        if math.isinf(value):
            return "not reached" if self.measure.name.endswith("to_target") else "no result"
        return self._number(self.measure, value) + ("%" if self.measure.higher_is_better else "")

    @property
    def fresh_heading(self) -> str:
        what = "" if self.measure is measures.OBJECTIVE else f" {self.measure.label}"
        return f"Its median{what} on {counted(self.verdict.seeds, 'fresh seed')}"

    def fresh_result(self, name: str) -> str:
        """Of the setting to use, on the seeds that all share."""
        runs = self.comparison.contestants[name].reruns
        failed = count_failures(runs, self.comparison.largest_class_share)
        return f"{self.as_judged(float(np.median(self.measure.values(runs))))}, {failed}/{len(runs)} failed"

    def _columns(self) -> dict[str, Measure]:
        """What decides comes first."""
        comparison = self.comparison
        deciding = measures.shown_measure(self.comparison)
        runs = [run for each in measures.reruns(comparison).values() for run in each]
        beside = [each for each in (measures.BALANCED_ACCURACY, measures.TEST_RMSE) if measures.is_known(each, runs)]
        costs = [measures.SECONDS] if comparison.target is None else self._costs(comparison.budget.axis)
        objective = [measures.OBJECTIVE] if measures.has_curve(comparison, "objective") else []
        shown = [deciding, *objective, *measures.shown_test_measures(comparison), *beside, *costs]
        is_training = deciding is not measures.OBJECTIVE and deciding.read_off != "objective"
        headings = {"objective": "Training objective" if is_training else "Final objective", "auc": "Mean objective"}
        columns = {}
        for measure in shown:
            words = measure.name.replace("_", " ") if measure in costs or measure.read_off else measure.label
            heading = headings.get(measure.name, words[0].upper() + words[1:])
            columns[f"{heading} (%)" if measure.higher_is_better else heading] = measure
        return columns

    def _costs(self, *axes: str) -> list[Measure]:
        """A target that the user did not set is only for the CSV and the profiles, as nobody was tuned to reach it."""
        return [self.target.cost(axis) for axis in (*axes, "seconds")] if self.target else []

    def _row(self, name: str) -> Standing:
        comparison = self.comparison
        tunings = len(self.comparison.contestants[name].tunings)
        if name not in self._samples:
            return Standing(name, "no result", {}, {}, 0, 0, 0, tunings)
        axes = ["steps"] if comparison.budget.is_own else ["passes", comparison.budget.axis]
        estimates = {
            measure.name: median(measure.of_samples(self._samples[name]), comparison.level)
            for measure in (*self.columns.values(), *self._costs(*axes))
        }
        runs = measures.reruns(comparison)[name]
        params = comparison.contestants[name].params or {}
        diverged = sum(run.trajectory.state == "diverged" for run in runs)
        failed = count_failures(runs, comparison.largest_class_share)
        return Standing(name, self._status(name), params, estimates, len(runs), diverged, failed, tunings)

    def _leads(self, name: str) -> str:
        points = [number for number, leader in enumerate(self.verdict.leaders, 1) if leader == name]
        if not points:
            return MISSING
        positions = self.comparison.budget.positions.tolist()
        text = spans(points, positions)
        first = position(positions[points[0]])
        last = position(positions[points[-1]])
        return text if text.count(",") < 3 else f"{first}–{last}, at times"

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
        words = {"better": "worse", "faster": "tie, slower", "unclear": "no clear difference"}
        return words.get(pair.outcome, pair.outcome)

    def _digits_for(self, measure: Measure) -> int:
        """Enough significant digits to tell apart the medians that are not equal to rounding."""
        medians = sorted(row.estimates[measure.name].value for row in self.rows if row.runs)
        shares = [
            (high - low) / max(abs(low), abs(high))
            for low, high in pairwise(medians)
            if math.isfinite(high - low) and not math.isclose(low, high, rel_tol=self.comparison.resolution)
        ]
        needed = math.ceil(-math.log10(min(shares, default=1.0))) + 1
        is_objective = measure in (measures.OBJECTIVE, measures.MEAN_OBJECTIVE)
        return min(max(needed if is_objective or measure is self.measure else 0, 6 if is_objective else 5), 12)

    def _number(self, measure: Measure, value: float) -> str:
        if math.isinf(value):
            return "∞" if value > 0 else "−∞"
        if measure.higher_is_better:
            return f"{100 * value:.2f}"
        if measure.name in ("passes_to_target", "steps_to_target"):
            return position(value)
        formats = {"seconds_to_target": ".3g", "seconds": ".2g"}
        return format(value, formats.get(measure.name, f"#.{self._digits[measure.name]}g"))
