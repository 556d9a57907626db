"""The paper's figures, drawn from our runs. Lines are medians over the fresh seeds, and bands their intervals."""

import dataclasses
import math
from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pipeline.analysis import metrics
from pipeline.analysis.samples import sample_curves
from pipeline.analysis.statistics import median_band
from pipeline.engines.budget import Budget
from pipeline.experiments.paper.findings import real_passes
from pipeline.experiments.paper.panels import LOSSES, Panel
from pipeline.experiments.paper.theory import DENSITY, FEATURES, L2, METHODS, STEP_CHOICES, TheoryResult
from pipeline.report.canvas import GREY, new_figure, set_log_scale
from pipeline.report.style import Style, style_of

_NET_OPTIMIZERS = ("sgd", "adagrad", "svrg1", "svrg2", "svrg3", "svrg4")
# The losses borrow the optimizers' styles, and the sigmoid loss, which the paper is about, is black.
_LOSS_STYLES = dict(zip(LOSSES, map(style_of, ("svrg2", "svrg3", "sgd", "adagrad", "svrg4", "svrg1")), strict=True))
_LOSS_STYLES["sigmoid"] = dataclasses.replace(_LOSS_STYLES["sigmoid"], colour="#000000")
_SEEDS_NOTE = "Medians over fresh seeds, with their intervals as bands."
_SMALLEST_GAP = 1e-12  # a logarithmic axis cannot show 0
_Plots = list[tuple[Panel, Axes]]


def draw_figures(panels: Sequence[Panel], theory: TheoryResult | None, level: float) -> Iterator[tuple[str, Figure]]:
    """Yield the file name and the figure for each figure of the experiments that were asked for."""
    loss_panels = [panel for panel in panels if panel.experiment == "accuracy"]
    if loss_panels:
        title = "Figures 1 and 4: test accuracy of six losses"
        yield "accuracy", _accuracy_figure(title, loss_panels, _LOSS_STYLES, level)

    time_panels = [panel for panel in panels if panel.experiment == "running_time"]
    if time_panels:
        title = "Figures 2 and 5: SGD and SVRG on the sigmoid loss"
        yield "running_time", _gap_figure(title, time_panels, list(time_panels[0].specs), level)

    net_panels = [panel for panel in panels if panel.experiment == "nets"]
    if net_panels:
        title = "Figure 3: training the nets, by the paper's count of passes"
        yield "nets", _gap_figure(title, net_panels, _NET_OPTIMIZERS, level)
        title = "Figure 3: training the nets, by gradients really computed"
        yield "nets_real_cost", _gap_figure(title, net_panels, _NET_OPTIMIZERS, level, by_real_gradients=True)
        title = "Figure 6: test accuracy of the nets, by the paper's count of passes"
        net_styles = {name: style_of(name) for name in _NET_OPTIMIZERS}
        yield "nets_accuracy", _accuracy_figure(title, net_panels, net_styles, level)

    if theory:
        yield "theory", _theory_figure(theory, level)


def _accuracy_figure(title: str, panels: Sequence[Panel], legend: dict[str, Style], level: float) -> Figure:
    """Draw the test accuracy of the contestants in `legend` over the passes, with a plot for each panel."""
    figure, plots = _empty_grid(title, panels, legend)
    for panel, axes in plots:
        _plot_accuracies(axes, panel, legend, level)
    _label_axes(plots, "test accuracy (%)")
    return figure


def _gap_figure(
    title: str, panels: Sequence[Panel], names: Sequence[str], level: float, by_real_gradients: bool = False
) -> Figure:
    """Draw how far the contestants `names` are above the lowest objective seen, with a plot for each panel."""
    figure, plots = _empty_grid(title, panels, {name: style_of(name) for name in names})
    for panel, axes in plots:
        _plot_gaps(axes, panel, names, level, by_real_gradients)
    _label_axes(plots, "objective − lowest seen")
    return figure


def _empty_grid(title: str, panels: Sequence[Panel], legend: dict[str, Style]) -> tuple[Figure, _Plots]:
    """Lay out a figure with a row for each data set, and return it with the axes of the panels that have results.

    A panel is one plot: a data set at one λ or one share of flipped labels. A panel without results gets a message.
    """
    columns = len(panels) // len({panel.task for panel in panels})
    sources = dict.fromkeys(f"{panel.data}: {panel.source}." for panel in panels if panel.source)
    is_narrow = columns > 2
    height = 1.15 if is_narrow else 1.7
    figure, all_axes = new_figure(title, [_SEEDS_NOTE, " ".join(sources)], legend, len(panels), columns, height, 0.6)
    plots = []
    for panel, axes in zip(panels, all_axes, strict=True):
        axes.set_title(f"{panel.data}\n{panel.condition}" if is_narrow else panel.title, size=7.5, pad=3)
        if panel.contestants:
            plots.append((panel, axes))
        else:
            _show_message(axes, "not run:\nthe data is missing")
    return figure, plots


def _label_axes(plots: _Plots, y_label: str) -> None:
    """Label every x-axis, and the y-axis of the first plot in each data set's row."""
    labelled_tasks = set()
    for panel, axes in plots:
        axes.set_xlabel("passes", size=7, labelpad=1)
        if panel.task not in labelled_tasks:
            axes.set_ylabel(y_label, size=7, labelpad=2)
            labelled_tasks.add(panel.task)


def _show_message(axes: Axes, message: str) -> None:
    """Write a message in the middle of a plot that has nothing to show."""
    axes.text(0.5, 0.5, message, transform=axes.transAxes, ha="center", va="center", color=GREY)
    axes.set(xticks=[], yticks=[])


def _median_and_interval(panel: Panel, name: str, metric: str, level: float) -> np.ndarray:
    """Return the median of a metric over a contestant's runs at each pass, with its confidence interval.

    The array has three rows: the median, the lower bound and the upper bound. A diverged run counts as the worst value.
    """
    samples: list[metrics.Sample] = [(run,) for run in panel.runs(name)] or [()]
    run = panel.specs[name].run
    values = sample_curves(samples, metrics.named_metric(metric, run.goal), Budget.in_passes(1, run.passes))
    return np.array(median_band(values, level))


def _plot_band(axes: Axes, x: np.ndarray, band: np.ndarray, style: Style) -> None:
    """Plot the rows median, low and high of `band` as a line in a shaded interval, leaving out what is not finite."""
    medians, low, high = np.where(np.isfinite(band), band, np.nan)
    axes.fill_between(x, low, high, color=style.colour, alpha=0.15, linewidth=0)
    axes.plot(x, medians, linewidth=1.1, **style.line())


def _plot_accuracies(axes: Axes, panel: Panel, legend: dict[str, Style], level: float) -> None:
    """Plot the test accuracy in percent of each contestant in `legend`, with the first on top."""
    if not panel.test_rows:
        _show_message(axes, "no test data")
        return
    bands = {name: 100 * _median_and_interval(panel, name, "test_accuracy", level) for name in legend}
    for name, band in reversed(bands.items()):
        _plot_band(axes, np.arange(band.shape[1]), band, legend[name])
    # The limits leave out the first third of the passes, which would squeeze the rest into one line.
    late_medians = np.array([band[0, band.shape[1] // 3 :] for band in bands.values()])
    if np.isfinite(late_medians).any():
        low = late_medians[np.isfinite(late_medians)].min()
        high = late_medians.max()
        axes.set_ylim(low - 0.3 * (high - low) - 0.1, high + 0.15 * (high - low) + 0.05)


def _plot_gaps(axes: Axes, panel: Panel, names: Sequence[str], level: float, by_real_gradients: bool) -> None:
    """Plot each contestant's objective minus the lowest that any of their runs or trials reached, on a log scale.

    The paper does not charge SVRG for the second gradient that each step needs on a net. The x-axis counts passes in
    the paper's way, or with `by_real_gradients` counts every gradient that was computed.
    """
    runs = [run for name in names for run in (*panel.contestants[name].reruns, *panel.contestants[name].study.trials)]
    lowest = min(run.trajectory.curves["objective"].min(initial=math.inf) for run in runs)
    # A logarithmic axis cannot show a gap of 0.
    gaps = {
        name: np.maximum(_median_and_interval(panel, name, "objective", level) - lowest, _SMALLEST_GAP)
        for name in names
    }
    set_log_scale(axes, "y")
    for name, gap in gaps.items():
        passes = real_passes(panel, name) if by_real_gradients else np.arange(gap.shape[1])
        _plot_band(axes, passes, gap, style_of(name))
    medians = np.array([gap[0] for gap in gaps.values()])
    if np.isfinite(medians).any():
        axes.set_ylim(medians.min() / 3, 1.5 * medians[:, 0].max())


def _theory_figure(theory: TheoryResult, level: float) -> Figure:
    """Draw each method's gradient evaluations against the rows n, at the theory's step lengths and at tuned ones."""
    title = f"Gradient evaluations until ‖∇f‖² ≤ {theory.epsilon:g}"
    notes = [
        f"Synthetic data: {FEATURES} features, density {DENSITY:g}, sigmoid loss, λ = {L2:g}. Each seed has "
        f"its own data. svrg2 is Algorithm 2 to the letter. {_SEEDS_NOTE} The theory promises the powers 1 "
        "for gd, 0 for sgd and 2/3 for svrg2, which is n^(1/3) fewer than gd."
    ]
    figure, all_axes = new_figure(title, notes, {name: style_of(name) for name in METHODS}, len(STEP_CHOICES))
    for step_choice, axes in zip(STEP_CHOICES, all_axes, strict=True):
        for method in METHODS:
            band = np.array(median_band(theory.evaluations[step_choice, method], level))
            _plot_band(axes, np.array(theory.rows), band, style_of(method))
        set_log_scale(axes, "x")
        set_log_scale(axes, "y")
        axes.set_xticks(theory.rows, [f"{rows:,}" for rows in theory.rows])
        axes.set(xlabel="rows, n", ylabel="gradient evaluations")
        powers = ", ".join(f"{method} {np.median(theory.exponents(step_choice, method)):z.2f}" for method in METHODS)
        heading = "At the theory's steps" if step_choice == "theory" else "At tuned steps"
        axes.set_title(f"{heading}\nfitted powers of n: {powers}", size=7.5, pad=3)
    return figure
