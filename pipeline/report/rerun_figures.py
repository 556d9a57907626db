"""Figures of the chosen settings on their fresh seeds."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pipeline.analysis import measures
from pipeline.analysis.gaps import Gaps, drawn_curve
from pipeline.analysis.outcomes import Comparison, RunResult
from pipeline.analysis.statistics import median, median_band
from pipeline.engines.budget import Budget
from pipeline.report.canvas import GREY, draw_line, log_scale, sheet
from pipeline.report.style import Style, styles_in
from pipeline.report.wording import printable, provenance

_WIDE = 4  # times the lowest loss
LABELS = {
    "objective": "objective",
    "gap": "objective − best seen",
    "grad_norm_sq": "squared gradient norm",
    "test_accuracy": "test accuracy (%)",
    "test_loss": "test loss",
    "validation_loss": "validation loss",
    "validation_accuracy": "validation accuracy (%)",
}


def label_of(comparison: Comparison, metric: str) -> str:
    """The objective is called what it is where something else decides."""
    is_aside = metric in ("gap", "objective") and drawn_curve(comparison) != "gap"
    return f"training {LABELS[metric]}" if is_aside else LABELS[metric]


def drawn_styles(comparison: Comparison) -> dict[str, Style]:
    """Of the optimizers that have a result."""
    return {name: style for name, style in styles_in(comparison).items() if comparison.contestants[name].reruns}


def gap_figure(comparison: Comparison, gaps: Gaps, metric: str = "gap") -> Figure:
    """Or the same of the curve that decides the verdict in its place."""
    title = f"{comparison.task}: {LABELS[metric].removesuffix(' (%)')}"
    if metric == "gap":
        title = f"{comparison.task}: distance to the best {label_of(comparison, 'objective')} seen"
        title += "" if drawn_curve(comparison) == "gap" else ", which is not what decides"
    figure, panels = sheet(title, provenance(comparison), drawn_styles(comparison), 2, panel_height=2.5)
    for axes, against in zip(panels, (comparison.budget.axis, "seconds"), strict=True):
        _draw_curves(axes, comparison, gaps, metric, against)
    return figure


def curves_figure(comparison: Comparison, gaps: Gaps) -> Figure:
    known = ("objective", "grad_norm_sq", *(["validation_loss"] if measures.validated_by(comparison) else []))
    metrics = [metric for metric in known if measures.has_curve(comparison, metric)]
    metrics += [measure.name for measure in measures.shown_test_measures(comparison)]
    metrics = list(dict.fromkeys([*metrics, measures.followed_curve(comparison)]))
    title = f"{comparison.task}: progress by {comparison.budget.axis} and by seconds"
    figure, panels = sheet(title, provenance(comparison), drawn_styles(comparison), 2 * len(metrics), panel_height=1.7)
    for index, axes in enumerate(panels):
        _draw_curves(axes, comparison, gaps, metrics[index // 2], (comparison.budget.axis, "seconds")[index % 2])
    return figure


def seeds_figure(comparison: Comparison, gaps: Gaps, ranking: Sequence[str]) -> Figure:
    groups = measures.samples(comparison)
    unit = "tuning" if comparison.scope == "optimizers" else "seed"
    names = [name for name in ranking if name in groups]
    tested = [measure.name for measure in measures.shown_test_measures(comparison)]
    curves = dict.fromkeys([measures.deciding_curve(comparison), *tested, "objective"])
    metrics = [curve.replace("objective", "gap") for curve in curves if measures.has_curve(comparison, curve)][:2]
    figure, panels = sheet(
        f"{comparison.task}: where each {unit} ended",
        provenance(comparison),
        {},
        len(metrics),
        panel_height=0.4 * len(names) + 0.2,
        left=min(0.35 + 0.06 * max(map(len, names)), 1.8),
    )
    for axes, metric in zip(panels, metrics, strict=True):
        for row, name in enumerate(names):
            finals = _stack(groups[name], comparison.budget, gaps, metric)[:, -1]
            style = drawn_styles(comparison)[name]
            spread = np.linspace(-0.42, 0.42, len(finals) + 2)[1:-1]
            for runs, height in zip(groups[name], row + spread, strict=True):
                ends = _stack([(run,) for run in runs] or [()], comparison.budget, gaps, metric)[:, -1]
                axes.plot(ends, np.full(len(ends), height), ".-", color=style.colour, alpha=0.45, lw=0.5, ms=2)
            axes.plot(finals, row + spread, linestyle="", marker=style.marker, color=style.colour, alpha=0.7)
            axes.plot(median(finals, comparison.level).value, row, "|", color="black", markersize=13)
            if lost := int(np.isinf(finals).sum()):
                place = axes.get_yaxis_transform()
                axes.text(1, row - 0.3, f"{lost} diverged or failed", transform=place, ha="right", size=6.5, color=GREY)
        axes.set_yticks(range(len(names)), [printable(name) for name in names])
        axes.set(ylim=(len(names) - 0.5, -0.6), xlabel=f"final {label_of(comparison, metric)}")
        if metric == "gap":
            log_scale(axes, "x")
        else:
            axes.locator_params(axis="x", nbins=5)
    return figure


def _stack(samples: Sequence[measures.Sample], budget: Budget, gaps: Gaps, metric: str) -> np.ndarray:
    """[sample, point], in the unit of the metric's axis."""
    stack = gaps.curves(samples, metric, budget)
    return 100 * stack if metric.endswith("accuracy") else stack


def _median_seconds(runs: Sequence[RunResult], budget: Budget) -> np.ndarray:
    """The clock at each point, over the seeds that got that far."""
    clocks = np.ma.masked_invalid([run.trajectory.at("seconds", budget.positions, budget.axis) for run in runs])
    return np.ma.median(clocks, axis=0).filled(np.nan)


def _draw_curves(axes: Axes, comparison: Comparison, gaps: Gaps, metric: str, against: str) -> None:
    groups = measures.samples(comparison)
    budget = comparison.budget
    styles = drawn_styles(comparison)
    bands = {name: median_band(_stack(runs, budget, gaps, metric), comparison.level) for name, runs in groups.items()}
    logarithmic, bottom, top = _scale(np.array(list(bands.values())), metric)
    if logarithmic:
        log_scale(axes, "y")
    for name, (middle, low, high) in bands.items():
        runs = measures.reruns(comparison)[name]
        x = _median_seconds(runs, budget) if against == "seconds" else budget.positions
        is_known = np.isfinite([low, high]).any(axis=0)
        low = np.clip(low, bottom, top)
        high = np.clip(high, bottom, top)
        axes.fill_between(
            x, low, high, where=np.ravel(is_known).tolist(), color=styles[name].colour, alpha=0.15, linewidth=0
        )
        draw_line(axes, styles[name], x, middle)
    if metric == "test_accuracy" and comparison.largest_class_share is not None:
        axes.axhline(100 * comparison.largest_class_share, color=GREY, linewidth=0.6, linestyle=":")
    axes.set(xlabel=against, ylabel=label_of(comparison, metric), ylim=(bottom, top))
    axes.set_xlim(left=0)
    axes.locator_params(axis="x", nbins=5, integer=against != "seconds" and budget.positions[-1] >= 3)
    if not logarithmic:
        axes.locator_params(axis="y", nbins=5)


def _scale(bands: np.ndarray, metric: str) -> tuple[bool, float, float]:
    """Whether it is logarithmic, and room for the medians and final intervals of [optimizer, median/low/high, point].

    A loss or an accuracy leaves out the first points, which would flatten the rest. So would one slow optimizer.
    """
    falls_to_zero = metric in ("gap", "grad_norm_sq")
    skipped = 0 if falls_to_zero else max(bands.shape[2] // 4, int(bands.shape[2] > 2))
    shown = np.append(bands[:, 0, skipped:], bands[:, :, -1])
    shown = shown[np.isfinite(shown) & ((shown > 0) | (not falls_to_zero))]
    low, high = (float(shown.min()), float(shown.max())) if shown.size else (0.3, 3.0)
    if falls_to_zero:
        return True, low / 3, high * 3
    if not metric.endswith("accuracy") and high > _WIDE * low > 0:
        return True, low / 1.2, high * 1.2
    margin = max(0.1 * (high - low), 1e-3 * abs(high)) or 0.1
    return False, low - margin, high + margin
