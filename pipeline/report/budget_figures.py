"""Figures of a comparison at several budgets: the tuned result, and the selected hyperparameters."""

import statistics
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from pipeline.analysis import metrics
from pipeline.analysis.gaps import CEILING, best_objectives
from pipeline.analysis.metrics import Metric
from pipeline.analysis.samples import samples_by_optimizer
from pipeline.analysis.statistics import median_estimate
from pipeline.report.budget_summary import BudgetSummary
from pipeline.report.budget_wording import format_amount
from pipeline.report.canvas import new_figure, set_log_scale
from pipeline.report.style import Style, styles_in
from pipeline.report.wording import SYMBOLS, format_value, in_display_order, printable, task_lines

_LOG_SCALE_RATIO = 8  # positive values get a log scale if the highest is more than this many times the lowest
_MOST_BUDGET_TICKS = 8

Choices = dict[float, list[Any]]  # by budget, the value of one hyperparameter that each tuning selected


def budget_figures(summary: BudgetSummary) -> Iterator[tuple[str, Figure | None]]:
    """Yield the name and figure of each figure of the summary's page, with None where there is nothing to draw."""
    yield "budgets", results_figure(summary)
    yield "hyperparameters", hyperparameters_figure(summary)


def results_figure(summary: BudgetSummary) -> Figure | None:
    """Return a figure of each optimizer's tuned result against the budget, and against seconds if those compare."""
    metric = summary.verdict.metric
    if metric is None:
        return None
    bands = _median_bands(summary, metric)
    if not any(np.isfinite(band[0]).any() for band in bands.values()):
        return None
    is_gap = metric == metrics.OBJECTIVE and not summary.largest.tasks_differ
    if is_gap:
        bands = _as_gaps(summary, bands)
    bands = {name: metric.display_scale * band for name, band in bands.items()}
    label = "final objective − best seen" if is_gap else metric.label + (" (%)" if metric.unit == "accuracy" else "")
    is_log, bottom, top = _y_scale(np.array(list(bands.values())), may_be_log=not metric.higher_is_better)

    is_timed = all(comparison.seconds_are_comparable for comparison in summary.comparisons.values())
    seconds = _median_bands(summary, metrics.SECONDS)
    styles = {name: style for name, style in styles_in(summary.largest).items() if name in bands}
    title = f"{summary.largest.task}: {metric.label}, tuned anew for each budget"
    figure, panels = new_figure(title, task_lines(summary.largest), styles, panels=1 + is_timed, panel_height=2.5)
    budgets = np.array(list(summary.comparisons))
    for axes, is_in_seconds in zip(panels, (False, True), strict=False):
        for name, style in styles.items():
            _draw_band(axes, style, seconds[name][0] if is_in_seconds else budgets, bands[name], bottom, top)
        if is_log:
            set_log_scale(axes, "y")
        axes.set(ylabel=printable(label), ylim=(bottom, top))
        if is_in_seconds:
            set_log_scale(axes, "x")
            axes.set_xlabel("seconds")
        else:
            _set_budget_axis(axes, summary)
    return figure


def hyperparameters_figure(summary: BudgetSummary) -> Figure | None:
    """Return a figure with a panel for each searched hyperparameter, of what each tuning selected at each budget."""
    choices = _selected_values(summary)
    if not choices:
        return None
    styles = styles_in(summary.largest)
    figure, panels = new_figure(
        title=f"{summary.largest.task}: the selected hyperparameters at each budget",
        footer=task_lines(summary.largest),
        legend={name: style for name, style in styles.items() if any(name in each for each in choices.values())},
        panels=len(choices),
        panel_height=1.7,
    )
    for axes, param in zip(panels, in_display_order(choices), strict=True):
        _draw_choices(axes, choices[param], styles)
        _set_budget_axis(axes, summary)
        axes.set_title(printable(f"{param} ({SYMBOLS[param]})" if len(SYMBOLS.get(param, "")) == 1 else param))
    return figure


def _median_bands(summary: BudgetSummary, metric: Metric) -> dict[str, np.ndarray]:
    """Return each optimizer's median of `metric` as an array [median/low/high, budget], with NaN for no result."""
    bands: dict[str, np.ndarray] = {}
    for column, comparison in enumerate(summary.comparisons.values()):
        for name, samples in samples_by_optimizer(comparison).items():
            estimate = median_estimate(metric.sample_medians(samples), summary.verdict.level)
            band = bands.setdefault(name, np.full((3, len(summary.comparisons)), np.nan))
            band[:, column] = estimate.value, estimate.low, estimate.high
    return bands


def _as_gaps(summary: BudgetSummary, bands: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return objectives as their gaps above the best one of any run at any budget, raised to suit a log scale."""
    comparisons = summary.comparisons.values()
    best = min(objective for comparison in comparisons for objective in best_objectives(comparison).values())
    gaps = {name: band - best for name, band in bands.items()}
    all_gaps = np.array(list(gaps.values()))
    rounding = max(summary.largest.resolution, float(np.finfo(float).eps)) * (abs(best) or 1.0)
    measurable = all_gaps[np.isfinite(all_gaps) & (all_gaps > rounding)]
    floor = max(rounding, measurable.min() / 10) if measurable.size else rounding
    return {name: np.maximum(gap, floor) for name, gap in gaps.items()}


def _y_scale(bands: np.ndarray, may_be_log: bool) -> tuple[bool, float, float]:
    """Return whether the vertical axis is logarithmic, and its limits, which have room for all finite values."""
    values = np.clip(bands[np.isfinite(bands)], -CEILING, CEILING)
    low = float(values.min())
    high = float(values.max())
    if may_be_log and low > 0 and high > _LOG_SCALE_RATIO * low:
        return True, low / 1.5, high * 1.5
    margin = 0.06 * (high - low) or 1e-3 * abs(high) or 0.1
    return False, low - margin, high + margin


def _draw_band(axes: Axes, style: Style, x: np.ndarray, band: np.ndarray, bottom: float, top: float) -> None:
    """Draw an optimizer's medians with their confidence band, which an infinite end takes to the panel's edge."""
    has_median = np.isfinite(band[0]) & np.isfinite(x)
    medians, lows, highs = np.where(has_median, np.clip(band, bottom, top), np.nan)
    x = np.where(has_median, x, np.nan)
    axes.fill_between(x, lows, highs, color=style.colour, alpha=0.15, linewidth=0)
    axes.plot(x, medians, marker=style.marker, **style.line())


def _set_budget_axis(axes: Axes, summary: BudgetSummary) -> None:
    """Make the horizontal axis logarithmic, with ticks at the measured budgets if they are few."""
    budgets = list(summary.comparisons)
    set_log_scale(axes, "x")
    if len(budgets) <= _MOST_BUDGET_TICKS:
        axes.set_xticks(budgets, [format_amount(budget) for budget in budgets])
        axes.xaxis.set_minor_locator(NullLocator())
    margin = (budgets[-1] / budgets[0]) ** 0.06
    axes.set(xlabel=f"budget ({printable(summary.unit)})", xlim=(budgets[0] / margin, budgets[-1] * margin))


def _selected_values(summary: BudgetSummary) -> dict[str, dict[str, Choices]]:
    """Return what the tunings selected, by searched hyperparameter and optimizer. An inactive one has no value."""
    choices: dict[str, dict[str, Choices]] = {}
    for budget, comparison in summary.comparisons.items():
        for name, contestant in comparison.contestants.items():
            for tuning in contestant.tunings:
                params = tuning.recommended.params if tuning.recommended else {}
                for param in params.keys() & set(tuning.study.searched):
                    choices.setdefault(param, {}).setdefault(name, {}).setdefault(budget, []).append(params[param])
    return choices


def _draw_choices(axes: Axes, choices: Mapping[str, Choices], styles: Mapping[str, Style]) -> None:
    """Draw a dot for each tuning's value, and a line through each budget's median or most frequent value."""
    values = [value for by_budget in choices.values() for selected in by_budget.values() for value in selected]
    is_numeric = all(isinstance(value, int | float) and not isinstance(value, bool) for value in values)
    categories = [] if is_numeric else sorted(set(map(format_value, values)))

    def heights(selected: Sequence[Any]) -> list[float]:
        return list(selected) if is_numeric else [categories.index(format_value(value)) for value in selected]

    for position, (name, by_budget) in enumerate(choices.items()):
        style = styles[name]
        # The optimizers are moved apart a little, so that their dots do not hide each other.
        x = np.array(list(by_budget)) * 1.025 ** (position - (len(choices) - 1) / 2)
        typical = []
        for budget, selected in zip(x, map(heights, by_budget.values()), strict=True):
            axes.plot([budget] * len(selected), selected, ".", color=style.colour, alpha=0.35, markersize=3)
            typical.append(statistics.median(selected) if is_numeric else statistics.mode(selected))
        axes.plot(x, typical, marker=style.marker, **style.line())
    if not is_numeric:
        axes.set_yticks(range(len(categories)), [category[:12] for category in categories])
        axes.set_ylim(-0.5, len(categories) - 0.5)
    elif _suits_log_scale(values):
        set_log_scale(axes, "y")


def _suits_log_scale(values: Sequence[float]) -> bool:
    """Return whether positive values span a wide range, and a linear scale would crowd most of them at its bottom."""
    highest = max(values)
    return 0 < _LOG_SCALE_RATIO * min(values) < highest and statistics.median(values) < highest / 2
