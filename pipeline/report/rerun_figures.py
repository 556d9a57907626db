"""Figures of the chosen settings on their fresh seeds."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pipeline.analysis import measures
from pipeline.analysis.gaps import Gaps
from pipeline.analysis.outcomes import Comparison, Run
from pipeline.analysis.statistics import median, median_band
from pipeline.report.canvas import GREY, draw_line, log_scale, sheet
from pipeline.report.style import Style, styles
from pipeline.report.wording import printable, provenance

LABELS = {
    "objective": "objective",
    "gap": "objective − best seen",
    "grad_norm_sq": "squared gradient norm",
    "test_accuracy": "test accuracy (%)",
    "test_loss": "test loss",
    "validation_loss": "validation loss",
}


def looks_of(comparison: Comparison) -> dict[str, Style]:
    """Of the optimizers that have a result."""
    return {name: look for name, look in styles(comparison.contenders).items() if comparison.contenders[name].reruns}


def gap_figure(comparison: Comparison, gaps: Gaps, metric: str = "gap") -> Figure:
    """Or the same of the curve that decides the verdict in its place."""
    title = f"{comparison.task}: {'distance to the best objective seen' if metric == 'gap' else LABELS[metric]}"
    figure, panels = sheet(title, provenance(comparison), looks_of(comparison), 2, panel_height=2.5)
    for axes, against in zip(panels, ("passes", "seconds"), strict=True):
        _draw_curves(axes, comparison, gaps, metric, against)
    return figure


def curves_figure(comparison: Comparison, gaps: Gaps) -> Figure:
    metrics = [metric for metric in ("objective", "grad_norm_sq") if measures.has_curve(comparison, metric)]
    metrics += [measure.name for measure in measures.shown_test_measures(comparison)]
    title = f"{comparison.task}: progress by passes and by seconds"
    figure, panels = sheet(title, provenance(comparison), looks_of(comparison), 2 * len(metrics), panel_height=1.7)
    for index, axes in enumerate(panels):
        _draw_curves(axes, comparison, gaps, metrics[index // 2], ("passes", "seconds")[index % 2])
    return figure


def seeds_figure(comparison: Comparison, gaps: Gaps, ranking: Sequence[str]) -> Figure:
    groups, unit = measures.samples(comparison), "tuning" if comparison.scope == "optimizers" else "seed"
    names = [name for name in ranking if name in groups]
    metrics = ["gap", *(measure.name for measure in measures.shown_test_measures(comparison)[-1:])]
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
            finals, look = _stack(groups[name], comparison.passes, gaps, metric)[:, -1], looks_of(comparison)[name]
            spread = np.linspace(-0.42, 0.42, len(finals) + 2)[1:-1]
            for runs, height in zip(groups[name], row + spread, strict=True):
                ends = _stack([(run,) for run in runs] or [()], comparison.passes, gaps, metric)[:, -1]
                axes.plot(ends, np.full(len(ends), height), ".-", color=look.colour, alpha=0.45, lw=0.5, ms=2)
            axes.plot(finals, row + spread, linestyle="", marker=look.marker, color=look.colour, alpha=0.7)
            axes.plot(median(finals, comparison.level).value, row, "|", color="black", markersize=13)
            if lost := int(np.isinf(finals).sum()):
                place = axes.get_yaxis_transform()
                axes.text(1, row - 0.3, f"{lost} diverged", transform=place, ha="right", size=6.5, color=GREY)
        axes.set_yticks(range(len(names)), [printable(name) for name in names])
        axes.set(ylim=(len(names) - 0.5, -0.6), xlabel=f"final {LABELS[metric]}")
        if metric == "gap":
            log_scale(axes, "x")
        else:
            axes.locator_params(axis="x", nbins=5)
    return figure


def _stack(samples: Sequence[measures.Sample], passes: int, gaps: Gaps, metric: str) -> np.ndarray:
    """[sample, pass], in the unit of the metric's axis."""
    stack = gaps.curves(samples, metric, passes)
    return 100 * stack if metric == "test_accuracy" else stack


def _median_seconds(runs: Sequence[Run], passes: int) -> np.ndarray:
    """The clock at each pass, over the seeds that got that far."""
    clocks = np.ma.masked_all((len(runs), passes + 1))
    for row, run in enumerate(runs):
        seconds = run.trajectory.curves.get("seconds", np.empty(0))[: passes + 1]
        clocks[row, : len(seconds)] = seconds
    return np.ma.median(clocks, axis=0).filled(np.nan)


def _draw_curves(axes: Axes, comparison: Comparison, gaps: Gaps, metric: str, against: str) -> None:
    groups, passes, looks = measures.samples(comparison), comparison.passes, looks_of(comparison)
    bands = {name: median_band(_stack(runs, passes, gaps, metric), comparison.level) for name, runs in groups.items()}
    logarithmic = metric in ("gap", "grad_norm_sq")
    if logarithmic:
        log_scale(axes, "y")
    bottom, top = _limits(np.array(list(bands.values())), logarithmic)
    for name, (middle, low, high) in bands.items():
        x = (
            np.arange(passes + 1.0)
            if against == "passes"
            else _median_seconds(measures.reruns(comparison)[name], passes)
        )
        low, high = np.clip(low, bottom, top), np.clip(high, bottom, top)
        axes.fill_between(x, low, high, color=looks[name].colour, alpha=0.15, linewidth=0)
        draw_line(axes, looks[name], x, middle)
    if metric == "test_accuracy" and comparison.largest_class_share is not None:
        axes.axhline(100 * comparison.largest_class_share, color=GREY, linewidth=0.6, linestyle=":")
    axes.set(xlabel=against, ylabel=LABELS[metric], ylim=(bottom, top))
    axes.set_xlim(left=0)
    axes.locator_params(axis="x", nbins=5, integer=against == "passes")
    if not logarithmic:
        axes.locator_params(axis="y", nbins=5)


def _limits(bands: np.ndarray, logarithmic: bool) -> tuple[float, float]:
    """Room for the medians and the final intervals in [optimizer, median/low/high, pass].

    A linear axis leaves out the first passes, which would flatten the rest.
    """
    skipped = 0 if logarithmic else bands.shape[2] // 4
    shown = np.append(bands[:, 0, skipped:], bands[:, :, -1])
    shown = shown[np.isfinite(shown)]
    if logarithmic:
        shown = shown[shown > 0]
        return (float(shown.min()) / 3, float(shown.max()) * 3) if shown.size else (0.1, 10.0)
    if not shown.size:
        return 0.0, 1.0
    low, high = float(shown.min()), float(shown.max())
    margin = max(0.1 * (high - low), 1e-3 * abs(high)) or 0.1
    return low - margin, high + margin
