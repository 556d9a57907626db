"""Figures of the studies that chose the settings. They show tuning runs, which the verdict never uses."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pipeline.analysis import measures
from pipeline.analysis.gaps import CEILING, Gaps
from pipeline.analysis.outcomes import Comparison, Contestant, RunResult
from pipeline.analysis.statistics import middle
from pipeline.analysis.tuning_gains import gains, tuned_measure
from pipeline.report.canvas import GREY, log_scale, sheet
from pipeline.report.rerun_figures import LABELS, drawn_styles
from pipeline.report.style import Style, styles_in
from pipeline.report.wording import SYMBOLS, printable, provenance

# Beyond this many points a panel is a bitmap inside the PDF, which keeps the file small.
MOST_VECTOR_POINTS = 1000


def _label(comparison: Comparison) -> str:
    return LABELS[tuned_measure(comparison).name.replace("objective", "gap")]


def _shows_accuracy(comparison: Comparison) -> bool:
    return tuned_measure(comparison) is measures.VALIDATION_ACCURACY


def _result(comparison: Comparison, gaps: Gaps, trial: RunResult) -> float:
    """NaN for a trial that did not complete."""
    if trial.trajectory.state != "complete":
        return np.nan
    if (measure := tuned_measure(comparison)) is not measures.OBJECTIVE:
        value = measure.read(trial)
        return np.nan if value is None else min(value, CEILING) * (100 if measure.higher_is_better else 1)
    return min(float(gaps(trial, trial.trajectory.known()[-1])), CEILING)


def gains_figure(comparison: Comparison, gaps: Gaps) -> Figure:
    found = gains(comparison)
    styles = drawn_styles(comparison)
    measure = tuned_measure(comparison)
    figure, (axes,) = sheet(f"{comparison.task}: what tuning buys", provenance(comparison), styles, 1, panel_height=2.5)
    counts = list(next(iter(found.values())).after)
    drawn = list[float]()
    for at, (name, each) in enumerate(found.items()):
        columns = [each.defaults, *each.after.values(), each.confirmed]
        if measure is measures.OBJECTIVE:
            columns = [gaps(comparison.contestants[name].reruns[0], values) for values in columns]
        scale = 100 if measure.higher_is_better else 1
        ordered = [np.sort(scale * values) if len(values) else np.full(1, np.inf) for values in columns]
        low, median, high = np.array([(values[0], middle(values), values[-1]) for values in ordered]).T
        places = np.arange(len(columns)) + 0.45 * ((at + 0.5) / len(found) - 0.5)
        axes.plot(places[1:-1], median[1:-1], **styles[name].line(), linewidth=0.9)
        axes.plot(places, median, styles[name].marker, color=styles[name].colour)
        bottoms, tops = np.clip([low, high], -CEILING, CEILING)
        axes.vlines(places, bottoms, tops, styles[name].colour, linewidth=0.7, alpha=0.6)
        drawn += [*median, *(low if measure.sign > 0 else high)]
    shown = np.array([value for value in drawn if abs(value) < CEILING] or [1.0])
    axes.axvspan(0.5, len(counts) + 0.5, color="#F2F2F2", zorder=0)
    axes.set_xticks(range(len(counts) + 2), ["defaults", *map(str, counts), "chosen"])
    axes.set(
        xlabel="shaded: the best after so many trials, on the tuning's own seed, which flatters",
        ylabel=_label(comparison),
    )
    axes.set_xlim(-0.5, len(counts) + 1.5)
    axes.grid(False, axis="x")
    if measure.higher_is_better or shown.min() <= 0:
        margin = 0.1 * np.ptp(shown) or 1.0
        axes.set_ylim(shown.min() - margin, shown.max() + margin)
    else:
        log_scale(axes, "y")
        margin = max(shown.max() / shown.min(), 1.1) ** 0.1
        axes.set_ylim(shown.min() / margin, shown.max() * margin)
    return figure


def sensitivity_figure(comparison: Comparison, gaps: Gaps, param: str) -> Figure | None:
    """Every trial against one setting, a panel per optimizer. None if no study searched it."""
    studies = {name: entry for name, entry in comparison.contestants.items() if _searches_numbers(entry, param)}
    results = {
        name: np.array([_result(comparison, gaps, trial) for trial in entry.trials]) for name, entry in studies.items()
    }
    if not any(np.isfinite(values).any() for values in results.values()):
        return None
    title = f"{comparison.task}: sensitivity to {SYMBOLS[param]}"
    columns = 2 if len(studies) in (2, 4) else 3
    figure, panels = sheet(title, provenance(comparison), {}, len(studies), columns, 1.35, left=0.62)
    everything = np.concatenate(list(results.values()))
    low = float(np.nanmin(everything))
    high = float(np.nanmax(everything))
    for index, (axes, name) in enumerate(zip(panels, studies, strict=True)):
        _draw_trials(axes, styles_in(comparison)[name], studies[name], param, results[name])
        axes.set(title=printable(name), xlabel=SYMBOLS[param])
        if _shows_accuracy(comparison) or low <= 0:
            margin = 0.1 * (high - low) or 1.0
            axes.set_ylim(low - margin, high + 2 * margin)
        else:
            log_scale(axes, "y")
            margin = max(high / low, 10) ** 0.07
            axes.set_ylim(low / margin, high * margin**2)
        if index % columns == 0:
            axes.set_ylabel(_label(comparison))
    return figure


def _searches_numbers(contestant: Contestant, param: str) -> bool:
    values = (trial.params[param] for trial in contestant.trials)
    return param in contestant.study.searched and all(isinstance(value, int | float) for value in values)


def _draw_trials(axes: Axes, style: Style, contestant: Contestant, param: str, results: np.ndarray) -> None:
    values = np.array([trial.params[param] for trial in contestant.trials], dtype=float)
    states = np.array([trial.trajectory.state for trial in contestant.trials])
    many = len(values) > MOST_VECTOR_POINTS
    size = 1.5 if many else 2.4 if len(contestant.tunings) > 1 else 3.8
    axes.plot(values, results, style.marker, color=style.colour, alpha=0.65, ms=size, mew=0, rasterized=many)
    for state, marker, colour in (("pruned", "|", GREY), ("diverged", "x", "black"), ("failed", "+", "black")):
        stopped = values[states == state]
        heights = np.full(len(stopped), 0.96)
        place = axes.get_xaxis_transform()
        axes.plot(stopped, heights, marker, color=colour, mew=0.6, transform=place, rasterized=many)
    if choice := contestant.chosen.study.selection:
        at = contestant.trials.index(contestant.chosen.study.trials[choice.number])
        axes.plot(values[at], results[at], "o", color="black", fillstyle="none", ms=8, mew=0.8)
    if param != "beta" and (values > 0).all():
        log_scale(axes, "x")
