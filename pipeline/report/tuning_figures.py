"""Figures of the hyperparameter searches. They show trials, which the verdict never uses."""

import numpy as np
from matplotlib.figure import Figure

from pipeline.analysis import metrics
from pipeline.analysis.gaps import CEILING, Gaps, as_drawn
from pipeline.analysis.outcomes import Comparison, Contestant, RunResult
from pipeline.analysis.search_ranges import SearchRange
from pipeline.analysis.statistics import sorted_median
from pipeline.analysis.tuning_gains import gains_by_optimizer, tuned_metric
from pipeline.report.canvas import new_figure, set_log_scale
from pipeline.report.figure_names import param_label
from pipeline.report.rerun_figures import axis_label, drawn_styles
from pipeline.report.style import styles_in
from pipeline.report.trial_plots import ParamAxis, draw_trials
from pipeline.report.wording import printable, task_lines


def gains_figure(comparison: Comparison, gaps: Gaps) -> Figure:
    """Return a figure of each optimizer's result at its defaults, after more and more trials, and as selected."""
    by_optimizer = gains_by_optimizer(comparison)
    optimizer_styles = drawn_styles(comparison)
    metric = tuned_metric(comparison)
    title = f"{comparison.task}: the gain from tuning"
    figure, (axes,) = new_figure(title, task_lines(comparison), optimizer_styles, panels=1, panel_height=2.5)

    must_be_visible: list[float] = []  # the medians and the better end of each bar
    for index, (name, gain) in enumerate(by_optimizer.items()):
        columns = [gain.defaults, *gain.after.values(), gain.confirmed]
        if metric is metrics.OBJECTIVE:
            # Draw the gap above the best objective seen. The run only tells `gaps` which L2 penalty applies.
            columns = [gaps(comparison.contestants[name].reruns[0], values) for values in columns]
        else:
            columns = [metric.display_scale * values for values in columns]
        lows, medians, highs = np.array([_range_and_median(values) for values in columns]).T
        offset = 0.45 * ((index + 0.5) / len(by_optimizer) - 0.5)  # so that the optimizers' bars stand side by side
        x = np.arange(len(columns)) + offset
        style = optimizer_styles[name]
        axes.plot(x[1:-1], medians[1:-1], **style.line(), linewidth=0.9)
        axes.plot(x, medians, style.marker, color=style.colour)
        bottoms, tops = np.clip([lows, highs], -CEILING, CEILING)
        axes.vlines(x, bottoms, tops, style.colour, linewidth=0.7, alpha=0.6)
        must_be_visible += [*medians, *(highs if metric.higher_is_better else lows)]

    trial_counts = list(next(iter(by_optimizer.values())).after)
    axes.axvspan(0.5, len(trial_counts) + 0.5, color="#F2F2F2", zorder=0)
    axes.set_xticks(range(len(trial_counts) + 2), ["defaults", *map(str, trial_counts), "selected"])
    axes.set(
        xlabel="shaded: the best result after this many trials, on the tuning's seed (optimistic)",
        ylabel=_result_label(comparison),
    )
    axes.set_xlim(-0.5, len(trial_counts) + 1.5)
    axes.grid(False, axis="x")
    shown = np.array([value for value in must_be_visible if abs(value) < CEILING] or [1.0])
    if metric.higher_is_better or shown.min() <= 0:
        margin = 0.1 * np.ptp(shown) or 1.0
        axes.set_ylim(shown.min() - margin, shown.max() + margin)
    else:
        set_log_scale(axes, "y")
        margin = max(shown.max() / shown.min(), 1.1) ** 0.1
        axes.set_ylim(shown.min() / margin, shown.max() * margin)
    return figure


def _range_and_median(values: np.ndarray) -> tuple[float, float, float]:
    """Return the lowest value, the median and the highest value. Without values they are infinite, and not drawn."""
    if not len(values):
        return np.inf, np.inf, np.inf
    ordered = np.sort(values)
    return ordered[0], float(sorted_median(ordered)), ordered[-1]


def sensitivity_figure(comparison: Comparison, gaps: Gaps, param: str) -> Figure | None:
    """Return a figure of every trial's result against one hyperparameter, with a panel per optimizer.

    The result is None if no study searched that hyperparameter, or none of the trials completed.
    """
    contestants = {}
    results = {}
    for name, contestant in comparison.contestants.items():
        if param in contestant.study.searched:
            contestants[name] = contestant
            results[name] = np.array([_plotted_result(comparison, gaps, trial) for trial in contestant.trials])
    if not any(np.isfinite(values).any() for values in results.values()):
        return None

    label = param_label(param)
    columns = 2 if len(contestants) in (2, 4) else 3
    figure, panels = new_figure(
        title=f"{comparison.task}: sensitivity to {label}",
        footer=task_lines(comparison),
        legend={},
        panels=len(contestants),
        columns=columns,
        panel_height=1.35,
        left=0.62,
    )
    all_results = np.concatenate(list(results.values()))
    low = float(np.nanmin(all_results))
    high = float(np.nanmax(all_results))
    is_linear = tuned_metric(comparison).higher_is_better or low <= 0
    for index, (axes, name) in enumerate(zip(panels, contestants, strict=True)):
        contestant = contestants[name]
        param_axis = ParamAxis(param, _range_of(contestant, param))
        style = styles_in(comparison)[name]
        x = param_axis.positions(contestant.trials)
        draw_trials(axes, style, contestant.trials, x, results[name], _selected_index(contestant))
        param_axis.apply(axes, "x")
        axes.set_title(printable(name))
        # The top margin is twice the bottom one, to leave room for the trials that did not complete.
        if is_linear:
            margin = 0.1 * (high - low) or 1.0
            axes.set_ylim(low - margin, high + 2 * margin)
        else:
            set_log_scale(axes, "y")
            margin = max(high / low, 10) ** 0.07
            axes.set_ylim(low / margin, high * margin**2)
        if index % columns == 0:
            axes.set_ylabel(_result_label(comparison))
    return figure


def _result_label(comparison: Comparison) -> str:
    """Return the axis label of the metric that was tuned on. The objective is drawn minus the best value seen."""
    metric = tuned_metric(comparison)
    return axis_label(comparison, as_drawn(comparison, metric.name))


def _plotted_result(comparison: Comparison, gaps: Gaps, trial: RunResult) -> float:
    """Return a trial's final result as it is drawn, or NaN if the trial did not complete.

    That is the validation metric that was tuned on, with an accuracy in percent, or else the objective's gap above
    the best value seen.
    """
    if trial.trajectory.state != "complete":
        return np.nan
    metric = tuned_metric(comparison)
    if metric is metrics.OBJECTIVE:
        return min(float(gaps(trial, trial.trajectory.measured_values()[-1])), CEILING)
    value = metric.read(trial)
    if value is None:
        return np.nan
    return min(value, CEILING) * metric.display_scale


def _range_of(contestant: Contestant, param: str) -> SearchRange:
    """Return the range in which an optimizer searched a hyperparameter."""
    return contestant.study.ranges.get(param) or SearchRange.spanning((run.params for run in contestant.trials), param)


def _selected_index(contestant: Contestant) -> int | None:
    """Return the place of the selected trial among all of an optimizer's trials, or None if none was selected."""
    study = contestant.chosen.study
    return contestant.trials.index(study.trials[study.selection.number]) if study.selection else None
