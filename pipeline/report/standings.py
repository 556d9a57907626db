"""The table of results that the terminal, the page, the CSV and the LaTeX all show."""

import math
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from pipeline.analysis import metrics
from pipeline.analysis.deciding import choose_target, shown_metric, shown_test_metrics
from pipeline.analysis.judging import judge
from pipeline.analysis.metrics import Metric
from pipeline.analysis.outcomes import Comparison
from pipeline.analysis.samples import (
    best_medians,
    has_curve,
    runs_by_optimizer,
    sample_count,
    sampled_runs,
    samples_by_optimizer,
)
from pipeline.analysis.statistics import Estimate, interval_coverage, median_estimate
from pipeline.analysis.verdict import Verdict
from pipeline.report.statement import state_verdict
from pipeline.report.wording import MISSING, capitalized, format_hyperparameters, format_position, format_spans
from tasks.messages import counted

# An optimizer's standing, by the outcome of its pair with the leader. Other outcomes are shown as they are.
_STANDING_BEHIND_LEADER = {"better": "worse", "faster": "tie, slower", "unclear": "no clear difference"}


@dataclass(frozen=True)
class Standing:
    """One optimizer's row in the table of results."""

    optimizer: str
    status: str  # how it stands against the leader, such as "worse"; the column `standing` of table.csv
    tunings: int
    params: dict[str, Any] = field(default_factory=dict)  # its selected hyperparameters
    estimates: dict[str, Estimate] = field(default_factory=dict)  # the median of each metric, by the metric's name
    runs: int = 0  # on fresh seeds; 0 if it has no result
    diverged: int = 0
    unsuccessful: int = 0  # the runs that diverged, failed or learned nothing


@dataclass(frozen=True)
class Cell:
    """An entry of the table: a value, and the confidence interval to show below it."""

    text: str
    interval: str = ""


class Standings:
    """A comparison as it is presented: its verdict, the verdict in words, and one row per optimizer, best first."""

    def __init__(self, comparison: Comparison, verdict: Verdict) -> None:
        self.comparison = comparison
        self.verdict = verdict
        self.statement = state_verdict(comparison, verdict)
        self.metric = shown_metric(comparison)
        self.target, self._target_origin = choose_target(comparison)
        self.columns = self._metrics_by_heading()
        self._samples = samples_by_optimizer(comparison)
        self.rows = [self._row(name) for name in verdict.ranking]
        self._tunings_differ = len({row.tunings for row in self.rows}) > 1
        self._digits = {metric.name: self._significant_digits(metric) for metric in self.columns.values()}

    @classmethod
    def of(cls, comparison: Comparison) -> "Standings":
        """Judge a comparison and return its standings, with each optimizer under its label."""
        labelled = comparison.labelled()
        return cls(labelled, judge(labelled))

    @property
    def headings(self) -> list[str]:
        """The headings of the columns after the optimizer's name."""
        headings = [*self.columns, f"Leads at {self.comparison.budget.axis}", "Unsuccessful"]
        return [*headings, "Tunings"] if self._tunings_differ else headings

    def cells(self, row: Standing) -> list[Cell]:
        """Return a row's entries, one under each of `headings`."""
        if not row.runs:
            return [Cell(MISSING) for _ in self.headings]
        cells = [self._metric_cell(row, metric) for metric in self.columns.values()]
        cells.append(Cell(self._where_it_leads(row.optimizer)))
        cells.append(Cell(f"{row.unsuccessful}/{row.runs}"))
        if self._tunings_differ:
            cells.append(Cell(str(row.tunings)))
        return cells

    @property
    def caption(self) -> str:
        """The text below the table, which says what its values and intervals are."""
        comparison = self.comparison
        sentences = [self._describe_values()]
        if comparison.largest_class_share is None:
            sentences.append("A run is unsuccessful if it diverged or failed.")
        else:
            sentences.append(
                "A run is unsuccessful if it diverged, failed, or did not beat the majority-class baseline "
                f"({comparison.largest_class_share:.2%} of the test rows)."
            )
        if comparison.target is not None:
            sentences.append(self.target_note)
        return " ".join(sentences)

    @property
    def target_note(self) -> str:
        """The sentences that give the target and where it comes from, or say why there is none."""
        if self.target is None:
            return self._target_origin
        metric = self.target.metric
        number_format = ".2%" if metric.unit == "accuracy" else f".{self._digits.get('objective', 6)}g"
        article = "an" if metric.short_label[0] in "aeiou" else "a"
        value = format(self.target.value, number_format)
        return f"The target is {article} {metric.short_label} of {value}. {self._target_origin}"

    def format_result(self, value: float) -> str:
        """Return a value of the verdict's metric as text, with words in place of an infinite value."""
        if math.isinf(value):
            return "not reached" if self.metric.is_cost_of_target else "no result"
        number = self._format_number(self.metric, value)
        return f"{number}%" if self.metric.unit == "accuracy" else number

    @property
    def fresh_heading(self) -> str:
        """The heading of the column that holds `fresh_result`."""
        return f"Median {self.metric.short_label} on {counted(self.verdict.seeds, 'fresh seed')}"

    def selected_hyperparameters(self, row: Standing) -> str:
        """Return a row's selected hyperparameters on one line, or say that there are none to recommend."""
        if self.comparison.contestants[row.optimizer].recommended:
            return format_hyperparameters(row.params)
        return "none to recommend"

    def fresh_result(self, optimizer: str) -> str:
        """Return how an optimizer's selected hyperparameters did on the fresh seeds that all optimizers share."""
        runs = self.comparison.contestants[optimizer].reruns
        result = float(np.median(self.metric.values(runs)))
        unsuccessful = metrics.count_unsuccessful(runs, self.comparison.largest_class_share)
        return f"{self.format_result(result)}, {unsuccessful}/{len(runs)} unsuccessful"

    def _describe_values(self) -> str:
        """Return the caption's first sentence: what the medians are taken over, and the intervals' true coverage."""
        comparison = self.comparison
        count = sample_count(comparison)
        counts = {len(samples) for samples in self._samples.values()} or {1}
        coverage = min(interval_coverage(size, comparison.level) for size in counts)
        if self.verdict.has_error_rate:  # False if runs on different seeds were identical
            ending = f"after {comparison.budget}, with {math.floor(100 * coverage)}% confidence intervals."
        else:
            ending = f"after {comparison.budget}. Any intervals show only the spread, as the runs are not independent."
        if comparison.scope == "optimizers":
            seeds = max((len(runs) for samples in self._samples.values() for runs in samples), default=0)
            tunings = f"up to {count}" if self._tunings_differ else count
            return f"Medians over {tunings} tunings, each run on {counted(seeds, 'fresh seed')}, {ending}"
        if count > 1:
            return f"Medians over {count} fresh seeds {ending}"
        return f"Results on {counted(count, 'fresh seed')} after {comparison.budget}, so there are no intervals."

    def _metrics_by_heading(self) -> dict[str, Metric]:
        """Return the metrics that get a column, by their headings. The verdict's metric comes first."""
        comparison = self.comparison
        shown = [self.metric]
        if comparison.judge_by:
            shown.append(metrics.metric_tuned_for(comparison.search))
        if has_curve(comparison, "objective"):
            shown.append(metrics.compared_metric(comparison, "objective"))
        shown += shown_test_metrics(comparison)
        runs = sampled_runs(comparison)
        for metric in (metrics.BALANCED_ACCURACY, metrics.TEST_RMSE):
            if metrics.is_measured(metric, runs):
                shown.append(metric)
        # A target that the user did not set is only for the CSV and the profiles, as no search aimed at it.
        shown += [metrics.SECONDS] if comparison.target is None else self._costs_to_target(comparison.budget.axis)
        by_name: dict[str, Metric] = {}
        for metric in shown:
            by_name.setdefault(metric.name, metric)
        return {self._heading(metric): metric for metric in by_name.values()}

    def _heading(self, metric: Metric) -> str:
        """Return the heading of a metric's column."""
        if metric.name == "objective":
            return capitalized(metric.label) if self.metric.curve == "objective" else "Training objective"
        if metric.source_curve and not metric.is_cost_of_target:
            return "Mean objective"
        if metric.unit in ("passes", "steps", "seconds"):
            return capitalized(metric.name.replace("_", " "))
        if metric.label == metric.name:  # a user's name for it keeps its case
            return metric.name
        return f"{capitalized(metric.label)} (%)" if metric.unit == "accuracy" else capitalized(metric.label)

    def _costs_to_target(self, *axes: str) -> list[Metric]:
        """Return the metrics for the cost of reaching the target, in each of `axes` and in seconds."""
        return [self.target.cost(axis) for axis in (*axes, "seconds")] if self.target else []

    def _row(self, optimizer: str) -> Standing:
        """Return an optimizer's row of the table.

        Its estimates cover the table's columns, and also the costs of reaching the target, which the CSV and the
        performance profiles need.
        """
        comparison = self.comparison
        contestant = comparison.contestants[optimizer]
        if optimizer not in self._samples:
            failed = len(contestant.fresh_runs)
            return Standing(optimizer, status="no result", tunings=len(contestant.tunings), unsuccessful=failed)
        # A user's training loop reports steps, and has no passes.
        axes = ["steps"] if comparison.budget.is_reported else ["passes", comparison.budget.axis]
        estimates = {
            metric.name: median_estimate(metric.sample_medians(self._samples[optimizer]), comparison.level)
            for metric in (*self.columns.values(), *self._costs_to_target(*axes))
        }
        runs = runs_by_optimizer(comparison)[optimizer]
        return Standing(
            optimizer,
            status=self._status(optimizer),
            tunings=len(contestant.tunings),
            params=contestant.params or {},
            estimates=estimates,
            runs=len(runs),
            diverged=sum(run.trajectory.state == "diverged" for run in runs),
            unsuccessful=metrics.count_unsuccessful(runs, comparison.largest_class_share),
        )

    def _metric_cell(self, row: Standing, metric: Metric) -> Cell:
        """Return a row's median of a metric with its interval. An infinite median is replaced by its cause."""
        estimate = row.estimates[metric.name]
        if not math.isinf(estimate.value):
            text = self._format_number(metric, estimate.value)
        elif metric.is_cost_of_target:
            text = "not reached"
        else:
            text = "diverged" if row.diverged else "failed"
        low = self._format_number(metric, estimate.low)
        high = self._format_number(metric, estimate.high)
        return Cell(text, f"[{low}, {high}]" if low != high else "")

    def _where_it_leads(self, optimizer: str) -> str:
        """Return the passes or steps at which an optimizer has the best median, such as "1–4, 7".

        More than three separate spans are shortened to "parts of 1–30".
        """
        points = [point for point, leader in enumerate(self.verdict.leaders, 1) if leader == optimizer]
        if not points:
            return MISSING
        positions = self.comparison.budget.positions.tolist()
        spans = format_spans(points, positions)
        if spans.count(",") < 3:
            return spans
        return f"parts of {format_position(positions[points[0]])}–{format_position(positions[points[-1]])}"

    def _status(self, optimizer: str) -> str:
        """Return how an optimizer with a result stands against the leader, in a few words."""
        leader = self.verdict.ranking[0]
        if optimizer in self.verdict.learned_nothing:
            return "learned nothing"
        if not self.verdict.pairs:
            return MISSING
        if optimizer == leader and self.verdict.best:
            return "best"
        if optimizer == leader:
            # An optimizer that was dropped at an interim analysis may have kept a better median than the leader's.
            at_the_top = best_medians(self.comparison, self.metric)
            return "best median" if leader in at_the_top else "unbeaten"
        pair = self.verdict.pair(leader, optimizer)
        if pair.is_clear and pair.first == optimizer:
            return pair.outcome
        return _STANDING_BEHIND_LEADER.get(pair.outcome, pair.outcome)

    def _significant_digits(self, metric: Metric) -> int:
        """Return how many significant digits a metric's column gets.

        The objective and the verdict's metric get enough digits to tell apart all medians that differ by more than
        rounding.
        """
        is_objective = metric in (metrics.OBJECTIVE, metrics.MEAN_OBJECTIVE)
        fewest = 6 if is_objective else 5
        if not is_objective and metric is not self.metric:
            return fewest
        medians = sorted(row.estimates[metric.name].value for row in self.rows if row.runs)
        relative_gaps = [
            (high - low) / max(abs(low), abs(high))
            for low, high in pairwise(medians)
            if math.isfinite(high - low) and not math.isclose(low, high, rel_tol=self.comparison.resolution)
        ]
        needed = math.ceil(-math.log10(min(relative_gaps, default=1.0))) + 1
        return min(max(needed, fewest), 12)

    def _format_number(self, metric: Metric, value: float) -> str:
        """Return a value of a metric as the table shows it. Accuracies are in percent, without a % sign."""
        if math.isinf(value):
            return "∞" if value > 0 else "−∞"
        if metric.unit == "accuracy":
            return f"{100 * value:.2f}"
        if metric.unit in ("passes", "steps"):
            return format_position(value)
        formats = {"seconds_to_target": ".3g", "seconds": ".2g"}
        return format(value, formats.get(metric.name, f"#.{self._digits[metric.name]}g"))
