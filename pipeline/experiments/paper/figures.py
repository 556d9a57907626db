"""The paper's figures from our runs. Lines are medians over the fresh seeds, and bands their intervals."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pipeline.analysis import measures
from pipeline.analysis.statistics import median_band
from pipeline.engines.budget import Budget
from pipeline.experiments.paper.findings import real_passes
from pipeline.experiments.paper.panels import LOSSES, Panel
from pipeline.experiments.paper.theory import DENSITY, FEATURES, L2, METHODS, STEPS, TheoryResult
from pipeline.report.canvas import GREY, log_scale, sheet
from pipeline.report.style import Style, style_of

_ON_NETS = ("sgd", "adagrad", "svrg1", "svrg2", "svrg3", "svrg4")
_LOSS_STYLES = dict(zip(LOSSES, map(style_of, ("svrg2", "svrg3", "sgd", "adagrad", "svrg4", "svrg1")), strict=True))
_LOSS_STYLES["sigmoid"] = dataclasses.replace(_LOSS_STYLES["sigmoid"], colour="#000000")
_SEEDS_NOTE = "Medians over fresh seeds, with their intervals as bands."


def figures(panels: Sequence[Panel], theory: TheoryResult | None, level: float) -> Iterator[tuple[str, Figure]]:
    def of(experiment: str) -> list[Panel]:
        return [panel for panel in panels if panel.experiment == experiment]

    if losses := of("accuracy"):
        figure, axes = _grid(
            "Figures 1 and 4: test accuracy of six losses", losses, [*LOSSES], _LOSS_STYLES.__getitem__
        )
        for panel, each in axes:
            _accuracies(each, panel, _LOSS_STYLES, level)
        yield "accuracy", _labelled(figure, axes, "test accuracy (%)")
    if times := of("running_time"):
        title = "Figures 2 and 5: SGD and SVRG on the sigmoid loss"
        figure, axes = _grid(title, times, [*times[0].specs])
        for panel, each in axes:
            _gaps(each, panel, [*panel.specs], level)
        yield "running_time", _labelled(figure, axes, "objective − lowest seen")
    if nets := of("nets"):
        for name, real in (("nets", False), ("nets_real_cost", True)):
            counted = "gradients really computed" if real else "the paper's count of passes"
            figure, axes = _grid(f"Figure 3: training the nets, by {counted}", nets, _ON_NETS)
            for panel, each in axes:
                _gaps(each, panel, _ON_NETS, level, real)
            yield name, _labelled(figure, axes, "objective − lowest seen")
        figure, axes = _grid("Figure 6: test accuracy of the nets, by the paper's count of passes", nets, _ON_NETS)
        for panel, each in axes:
            _accuracies(each, panel, {name: style_of(name) for name in _ON_NETS}, level)
        yield "nets_accuracy", _labelled(figure, axes, "test accuracy (%)")
    if theory:
        yield "theory", _theory(theory, level)


def _grid(
    title: str, panels: Sequence[Panel], names: Sequence[str], styled: Callable[[str], Style] = style_of
) -> tuple[Figure, list[tuple[Panel, Axes]]]:
    """A row per data set. Returns the panels that have something to draw."""
    columns = len(panels) // len({panel.task for panel in panels})
    sources = dict.fromkeys(f"{panel.data}: {panel.source}." for panel in panels if panel.source)
    height = 1.15 if columns > 2 else 1.7
    legend = {name: styled(name) for name in names}
    figure, axes = sheet(title, [_SEEDS_NOTE, " ".join(sources)], legend, len(panels), columns, height, 0.6)
    for panel, each in zip(panels, axes, strict=True):
        each.set_title(panel.title if columns < 3 else f"{panel.data}\n{panel.setting}", size=7.5, pad=3)
        if not panel.contestants:
            _say(each, "not run:\nthe data is missing")
    return figure, [(panel, each) for panel, each in zip(panels, axes, strict=True) if panel.contestants]


def _labelled(figure: Figure, axes: list[tuple[Panel, Axes]], measure: str) -> Figure:
    for panel, each in axes:
        each.set_xlabel("passes", size=7, labelpad=1)
        if panel is next(first for first, _ in axes if first.task == panel.task):
            each.set_ylabel(measure, size=7, labelpad=2)
    return figure


def _say(axes: Axes, message: str) -> None:
    axes.text(0.5, 0.5, message, transform=axes.transAxes, ha="center", va="center", color=GREY)
    axes.set(xticks=[], yticks=[])


def _band(panel: Panel, name: str, metric: str, level: float) -> np.ndarray:
    """[median, low, high] by pass. A diverged run counts as the worst."""
    samples: list[measures.Sample] = [(run,) for run in panel.runs(name)] or [()]
    values = measures.curves(samples, metric, Budget.in_passes(1, panel.specs[name].run.passes))
    return np.array(median_band(values, level))


def _draw(axes: Axes, x: np.ndarray, band: np.ndarray, style: Style) -> None:
    middle, low, high = np.where(np.isfinite(band), band, np.nan)
    axes.fill_between(x, low, high, color=style.colour, alpha=0.15, linewidth=0)
    axes.plot(x, middle, linewidth=1.1, **style.line())


def _accuracies(axes: Axes, panel: Panel, styles: dict[str, Style], level: float) -> None:
    if not panel.test_rows:
        _say(axes, "no test data")
        return
    bands = {name: 100 * _band(panel, name, "test_accuracy", level) for name in styles}
    for name, band in reversed(bands.items()):
        _draw(axes, np.arange(band.shape[1]), band, styles[name])
    # The first passes would squeeze the rest into one line.
    late = np.array([band[0, band.shape[1] // 3 :] for band in bands.values()])
    if np.isfinite(late).any():
        low = late[np.isfinite(late)].min()
        high = late.max()
        axes.set_ylim(low - 0.3 * (high - low) - 0.1, high + 0.15 * (high - low) + 0.05)


def _gaps(axes: Axes, panel: Panel, names: Sequence[str], level: float, real: bool = False) -> None:
    runs = [run for name in names for run in (*panel.contestants[name].reruns, *panel.contestants[name].study.trials)]
    lowest = min(run.trajectory.curves["objective"].min(initial=math.inf) for run in runs)
    gaps = {name: np.maximum(_band(panel, name, "objective", level) - lowest, 1e-12) for name in names}
    log_scale(axes, "y")
    for name, gap in gaps.items():
        _draw(axes, real_passes(panel, name) if real else np.arange(gap.shape[1]), gap, style_of(name))
    medians = np.array([gap[0] for gap in gaps.values()])
    if np.isfinite(medians).any():
        axes.set_ylim(medians.min() / 3, 1.5 * medians[:, 0].max())


def _theory(theory: TheoryResult, level: float) -> Figure:
    notes = [
        f"Synthetic data: {FEATURES} features, density {DENSITY:g}, sigmoid loss, λ = {L2:g}. Each seed has "
        f"its own data. svrg2 is Algorithm 2 to the letter. {_SEEDS_NOTE} The theory promises the powers 1 "
        "for gd, 0 for sgd and 2/3 for svrg2, which is n^(1/3) fewer than gd."
    ]
    figure, axes = sheet(
        f"Gradient evaluations until ‖∇f‖² ≤ {theory.epsilon:g}", notes, {name: style_of(name) for name in METHODS}, 2
    )
    for steps, each in zip(STEPS, axes, strict=True):
        for method in METHODS:
            band = np.array(median_band(theory.evaluations[steps, method], level))
            _draw(each, np.array(theory.rows), band, style_of(method))
        log_scale(each, "x")
        log_scale(each, "y")
        each.set_xticks(theory.rows, [f"{rows:,}" for rows in theory.rows])
        each.set(xlabel="rows, n", ylabel="gradient evaluations")
        powers = ", ".join(f"{method} {np.median(theory.exponents(steps, method)):z.2f}" for method in METHODS)
        heading = "At the theory's steps" if steps == "theory" else "At tuned steps"
        each.set_title(f"{heading}\nfitted powers of n: {powers}", size=7.5, pad=3)
    return figure
