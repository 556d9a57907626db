"""Figures of the selected hyperparameters on their fresh seeds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pipeline.analysis.deciding import deciding_curve, progress_curve, shown_metric, shown_test_metrics
from pipeline.analysis.gaps import CEILING, Gaps, as_drawn, drawn_curve
from pipeline.analysis.metrics import Metric, Sample, compared_metric, is_measured
from pipeline.analysis.outcomes import Comparison, RunResult
from pipeline.analysis.samples import has_curve, runs_by_optimizer, sampled_runs, samples_by_optimizer
from pipeline.analysis.statistics import median_band, median_estimate
from pipeline.engines.budget import Budget
from pipeline.report.canvas import GREY, draw_line, new_figure, set_log_scale
from pipeline.report.style import Style, styles_in
from pipeline.report.wording import printable, task_lines

_LOG_SCALE_RATIO = 4  # a loss gets a log scale if its highest value is more than this many times its lowest
_FALL_TO_ZERO = ("gap", "grad_norm_sq")  # these curves always get a log scale


def axis_label(comparison: Comparison, curve: str) -> str:
    """Return the label of an axis that shows a metric's curve, or "gap" for the objective minus the best seen."""
    if curve == "gap":
        return "objective − best seen"
    metric = compared_metric(comparison, curve)
    return f"{metric.short_label} (%)" if metric.unit == "accuracy" else metric.short_label


def drawn_styles(comparison: Comparison) -> dict[str, Style]:
    """Return the styles of the optimizers that have a result."""
    return {name: style for name, style in styles_in(comparison).items() if comparison.contestants[name].has_result}


def progress_figure(comparison: Comparison, gaps: Gaps, curve: str) -> Figure:
    """Return a figure of every optimizer's median of one curve, against the budget and against seconds.

    `curve` is a metric's name, or "gap" for the objective minus the best objective seen, which `gaps` computes.
    """
    if curve != "gap":
        subject = compared_metric(comparison, curve).short_label
    elif drawn_curve(comparison) == "gap":
        subject = "gap to the best objective seen"
    else:
        subject = "gap to the best training objective seen (not the deciding metric)"
    title = f"{comparison.task}: {subject}"
    figure, panels = new_figure(title, task_lines(comparison), drawn_styles(comparison), panels=2, panel_height=2.5)
    for axes, x_axis in zip(panels, (comparison.budget.axis, "seconds"), strict=True):
        _draw_curves(axes, comparison, gaps, curve, x_axis)
    return figure


def curves_figure(comparison: Comparison, gaps: Gaps) -> Figure:
    """Return a figure with a row for each measured curve, against the budget and against seconds."""
    candidates = ["objective", "grad_norm_sq"]
    if comparison.search.uses_validation:
        candidates.append("validation_loss")
    candidates.append(comparison.search.tuned_curve)
    candidates += [metric.name for metric in shown_test_metrics(comparison)]
    candidates.append(progress_curve(comparison))
    curves = [curve for curve in dict.fromkeys(candidates) if has_curve(comparison, curve)]
    contents = [(curve, x_axis) for curve in curves for x_axis in (comparison.budget.axis, "seconds")]
    title = f"{comparison.task}: progress by {comparison.budget.axis} and by seconds"
    figure, panels = new_figure(
        title, task_lines(comparison), drawn_styles(comparison), panels=len(contents), panel_height=1.7
    )
    for axes, (curve, x_axis) in zip(panels, contents, strict=True):
        _draw_curves(axes, comparison, gaps, curve, x_axis)
    return figure


def final_values_figure(comparison: Comparison, gaps: Gaps, ranking: Sequence[str]) -> Figure:
    """Return a strip plot of each tuning's or seed's final values, with a row per optimizer and up to two panels."""
    samples = samples_by_optimizer(comparison)
    names = [name for name in ranking if name in samples]
    test_curves = [metric.name for metric in shown_test_metrics(comparison)]
    candidates = dict.fromkeys(
        [shown_metric(comparison).curve, *test_curves, comparison.search.tuned_curve, "objective"]
    )
    measured = [
        curve for curve in candidates if is_measured(compared_metric(comparison, curve), sampled_runs(comparison))
    ]
    measured = measured or [deciding_curve(comparison)]
    # The objective is drawn as its gap above the best objective seen.
    curves = [as_drawn(comparison, curve) for curve in measured[:2]]
    unit = "tuning" if comparison.scope == "optimizers" else "seed"
    is_at_best = comparison.search.reduce == "best"
    subject = f"each {unit} at the best point of its runs" if is_at_best else f"the final value of each {unit}"
    figure, panels = new_figure(
        title=f"{comparison.task}: {subject}",
        footer=task_lines(comparison),
        legend={},
        panels=len(curves),
        panel_height=0.4 * len(names) + 0.2,
        left=min(0.35 + 0.06 * max(map(len, names)), 1.8),
    )
    for axes, curve in zip(panels, curves, strict=True):
        for row, name in enumerate(names):
            _draw_strip(axes, comparison, gaps, curve, name, row)
        axes.set_yticks(range(len(names)), [printable(name) for name in names])
        label = _axis_label(comparison, curve)
        axes.set(ylim=(len(names) - 0.5, -0.6), xlabel=label if is_at_best else f"final {label}")
        if curve in _FALL_TO_ZERO:
            set_log_scale(axes, "x")
        else:
            axes.locator_params(axis="x", nbins=5)
    return figure


def _draw_strip(axes: Axes, comparison: Comparison, gaps: Gaps, curve: str, optimizer: str, row: int) -> None:
    """Draw one optimizer's row of a strip plot of final values, at the height `row`.

    Each sample (a tuning, or a seed if there was one tuning) gets a marker at its median, and small dots for its
    individual runs. A black bar marks the median of the samples.
    """
    samples = samples_by_optimizer(comparison)[optimizer]
    style = drawn_styles(comparison)[optimizer]
    finals = np.array([np.median(_plotted_finals(comparison, runs, gaps, curve)) for runs in samples])
    heights = row + np.linspace(-0.42, 0.42, len(finals) + 2)[1:-1]
    for runs, height in zip(samples, heights, strict=True):
        run_finals = _plotted_finals(comparison, runs, gaps, curve)
        axes.plot(run_finals, np.full(len(run_finals), height), ".-", color=style.colour, alpha=0.45, lw=0.5, ms=2)
    axes.plot(finals, heights, linestyle="", marker=style.marker, color=style.colour, alpha=0.7)
    axes.plot(median_estimate(finals, comparison.level).value, row, "|", color="black", markersize=13)
    missing = int(np.isinf(finals).sum())
    if missing:
        note = f"{missing} diverged or failed"
        axes.text(1, row - 0.3, note, transform=axes.get_yaxis_transform(), ha="right", size=6.5, color=GREY)


def _axis_label(comparison: Comparison, curve: str) -> str:
    """Return a curve's axis label. The objective is called the training objective if it is not the main curve."""
    is_secondary_objective = curve in ("gap", "objective") and progress_curve(comparison) != "objective"
    label = axis_label(comparison, curve)
    return f"training {label}" if is_secondary_objective else label


def _metric_of(comparison: Comparison, curve: str) -> Metric:
    """Return the metric behind a drawn curve, which for "gap" is the objective."""
    return compared_metric(comparison, "objective" if curve == "gap" else curve)


def _plotted_finals(comparison: Comparison, runs: Sample, gaps: Gaps, curve: str) -> np.ndarray:
    """Return each run's final value of a curve as it is drawn. It is infinite for an unsuccessful or missing run."""
    metric = _metric_of(comparison, curve)
    finals = metric.values(runs) if runs else np.array([metric.worst])
    for index in np.flatnonzero(np.isfinite(finals)):
        drawn = gaps(runs[index], finals[index]) if curve == "gap" else finals[index]
        finals[index] = metric.display_scale * np.clip(drawn, -CEILING, CEILING)
    return finals


def _plotted_values(comparison: Comparison, samples: Sequence[Sample], gaps: Gaps, curve: str) -> np.ndarray:
    """Return the median curve of each sample (a group of runs) as an array [sample, point], accuracies in percent."""
    return _metric_of(comparison, curve).display_scale * gaps.curves(samples, curve, comparison.budget)


def _median_seconds(runs: Sequence[RunResult], budget: Budget) -> np.ndarray:
    """Return the median time at each evaluation point, over the runs that got that far."""
    seconds = np.ma.masked_invalid([run.trajectory.values_at("seconds", budget.positions, budget.axis) for run in runs])
    return np.ma.median(seconds, axis=0).filled(np.nan)


def _draw_curves(axes: Axes, comparison: Comparison, gaps: Gaps, curve: str, x_axis: str) -> None:
    """Draw every optimizer's median of `curve` with its confidence band, against passes, steps or seconds."""
    budget = comparison.budget
    optimizer_styles = drawn_styles(comparison)
    runs = runs_by_optimizer(comparison)
    bands = {
        name: median_band(_plotted_values(comparison, samples, gaps, curve), comparison.level)
        for name, samples in samples_by_optimizer(comparison).items()
    }
    scale = _y_scale(np.array(list(bands.values())), curve, _metric_of(comparison, curve))
    if scale.is_log:
        set_log_scale(axes, "y")
    for name, (medians, lows, highs) in bands.items():
        style = optimizer_styles[name]
        x = _median_seconds(runs[name], budget) if x_axis == "seconds" else budget.positions
        has_band = np.isfinite([lows, highs]).any(axis=0)
        axes.fill_between(
            x,
            np.clip(lows, scale.bottom, scale.top),
            np.clip(highs, scale.bottom, scale.top),
            where=np.ravel(has_band).tolist(),
            color=style.colour,
            alpha=0.15,
            linewidth=0,
        )
        draw_line(axes, style, x, medians)
    if curve == "test_accuracy" and comparison.largest_class_share is not None:
        axes.axhline(100 * comparison.largest_class_share, color=GREY, linewidth=0.6, linestyle=":")
    axes.set(xlabel=x_axis, ylabel=_axis_label(comparison, curve), ylim=(scale.bottom, scale.top))
    axes.set_xlim(left=0)
    axes.locator_params(axis="x", nbins=5, integer=x_axis != "seconds" and budget.positions[-1] >= 3)
    if not scale.is_log:
        axes.locator_params(axis="y", nbins=5)


class _YScale(NamedTuple):
    """The kind and the limits of a panel's vertical axis."""

    is_log: bool
    bottom: float
    top: float


def _y_scale(bands: np.ndarray, curve: str, metric: Metric) -> _YScale:
    """Return a vertical scale that has room for the median curves and for their final confidence intervals.

    `bands` is indexed [optimizer, median/low/high, evaluation point]. For a loss or an accuracy, the first quarter
    of the points is ignored, since the steep start would flatten the rest. One slow optimizer would flatten the
    others too, so a loss with a wide range gets a log scale.
    """
    falls_to_zero = curve in _FALL_TO_ZERO
    points = bands.shape[2]
    ignored_points = 0 if falls_to_zero or points <= 2 else max(points // 4, 1)
    values = np.append(bands[:, 0, ignored_points:], bands[:, :, -1])
    values = values[np.isfinite(values)]
    if falls_to_zero:
        values = values[values > 0]
    low, high = (float(values.min()), float(values.max())) if values.size else (0.3, 3.0)
    if falls_to_zero:
        return _YScale(is_log=True, bottom=low / 3, top=high * 3)
    if not metric.higher_is_better and low > 0 and high > _LOG_SCALE_RATIO * low:
        return _YScale(is_log=True, bottom=low / 1.2, top=high * 1.2)
    margin = max(0.1 * (high - low), 1e-3 * abs(high)) or 0.1
    return _YScale(is_log=False, bottom=low - margin, top=high + margin)
