"""The figures of one study's report. Each is a single narrow panel, which can be read on any screen."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pipeline.analysis.outcomes import RunResult
from pipeline.report.canvas import NARROW_WIDTH, data_url, house_style, new_panel, render_png, set_log_scale
from pipeline.report.figure_names import sensitivity_figure_names
from pipeline.report.study_findings import MOST_CURVES, StudyFindings
from pipeline.report.style import style_of
from pipeline.report.trial_plots import STOPPED_MARKERS, ParamAxis, draw_ring, draw_trials, marker_size
from pipeline.report.value_axis import ValueAxis
from pipeline.report.wording import printable

_MOST_CURVE_POINTS = 200
_HEADROOM = 0.11  # above the results, for the markers of trials that did not complete
_LOG_SECONDS_RATIO = 10  # times get a log scale if the longest is more than this many times the shortest
_LABEL_MARGIN = 0.34  # the inches that an axis label and the ticks take, beside the tick labels
_CURVE_COLOUR = "#9A9A9A"
_FRESH_COLOUR = "#D9D9D9"


def draw_study_figures(findings: StudyFindings) -> dict[str, str]:
    """Return each of a study's figures as a data URL, by name."""
    with house_style():
        return {name: data_url(render_png(figure)) for name, figure in StudyFigures(findings).all() if figure}


class StudyFigures:
    """The maker of one study's figures, which share their axis of the score. Use it inside `house_style`."""

    def __init__(self, findings: StudyFindings) -> None:
        self._findings = findings
        self._trials = findings.study.trials
        self._style = dataclasses.replace(style_of(findings.study.optimizer), marker="o")
        selection = findings.study.selection
        self._selected = selection.number if selection else None
        self._score_axis = ValueAxis.fit(findings.scores, findings.score.higher_is_better, findings.fresh_scores)
        self._heights = self._score_axis.positions(findings.scores)

    def all(self) -> Iterator[tuple[str, Figure | None]]:
        """Yield the name and figure of each, with None where there is nothing to draw."""
        yield "best", self.best_so_far()
        yield "curves", self.curves()
        for param, name in sensitivity_figure_names(self._findings.study.searched).items():
            yield name, self.sensitivity(param)
        yield "pair", self.pair()
        yield "seconds", self.cost()

    def best_so_far(self) -> Figure:
        """Return each trial's score by its number, with the best so far and the range of the fresh seeds."""
        numbers = np.arange(len(self._trials))
        figure, axes = self._score_panel(numbers)
        best = self._score_axis.positions(self._findings.best_so_far)
        axes.step(numbers, best, where="post", color="black", linewidth=1.0)
        fresh = self._score_axis.positions(self._findings.fresh_scores)
        if np.isfinite(fresh).any():
            axes.axhspan(np.nanmin(fresh), np.nanmax(fresh), color=_FRESH_COLOUR, linewidth=0.8, zorder=0.8)
        axes.set_xlabel("trial")
        axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))
        return figure

    def curves(self) -> Figure | None:
        """Return the trials' curves with the selected one in colour, or None if no trial has two points."""
        findings = self._findings
        step = 1 + (len(self._trials) - 1) // MOST_CURVES
        others = [self._curve(trial) for trial in self._trials[::step]]
        if all(len(curve) < 2 for curve in others):
            return None
        selected = self._curve(self._trials[self._selected]) if self._selected is not None else np.empty((0, 2))
        finals = findings.curve.values(self._trials)
        # Curves that run away leave the plot, instead of flattening the others.
        typical_start = np.median([curve[0, 1] for curve in others if len(curve)])
        best_point = findings.curve.sign * np.min(findings.curve.sign * selected[:, 1], initial=np.inf)
        value_axis = ValueAxis.fit(finals, findings.curve.higher_is_better, also_shown=[typical_start, best_point])

        figure, axes = self._panel(value_axis, findings.curve.short_label)
        lines = [np.column_stack([curve[:, 0], value_axis.positions(curve[:, 1], clip=False)]) for curve in others]
        opacity = float(np.interp(len(lines), (20, MOST_CURVES), (0.8, 0.35)))
        axes.add_collection(LineCollection(lines, colors=_CURVE_COLOUR, linewidths=0.5, alpha=opacity))
        heights = value_axis.positions(selected[:, 1], clip=False)
        axes.plot(selected[:, 0], heights, color=self._style.colour, linewidth=1.8)
        if len(selected):  # the ring is where its result is read
            point = np.argmin(findings.curve.sign * selected[:, 1]) if findings.goal.reduce == "best" else -1
            draw_ring(axes, selected[point, 0], heights[point])
        axes.set_xlabel(findings.budget_axis)
        axes.autoscale(axis="x")
        axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=True))
        return figure

    def sensitivity(self, param: str) -> Figure | None:
        """Return each trial's score against one hyperparameter, or None if that was never active."""
        param_axis = self._param_axis(param)
        x = param_axis.positions(self._trials)
        if np.isnan(x).all():
            return None
        figure, axes = self._score_panel(x)
        param_axis.apply(axes, "x")
        return figure

    def pair(self) -> Figure | None:
        """Return the trials by the two most important hyperparameters, coloured by score, or None without two."""
        if not self._findings.main_pair or np.isnan(self._heights).all():
            return None
        x_axis, y_axis = map(self._param_axis, self._findings.main_pair)
        x = x_axis.positions(self._trials)
        y = y_axis.positions(self._trials)
        left = _LABEL_MARGIN + 0.062 * max(map(len, y_axis.choice_labels), default=5)
        right = _LABEL_MARGIN + 0.16 + self._score_axis.label_width
        figure, axes = new_panel(left, right)

        score = self._findings.score
        worst_first = np.argsort(-score.sign * self._heights)  # so that the best are drawn on top
        bottom, top = self._score_axis.limits()
        points = axes.scatter(
            x[worst_first],
            y[worst_first],
            s=(1.2 * marker_size(len(x))) ** 2,
            c=self._heights[worst_first],
            cmap="viridis_r" if score.higher_is_better else "viridis",
            vmin=bottom,
            vmax=top,
            linewidths=0,
        )
        states = np.array([trial.trajectory.state for trial in self._trials])
        for state, marker, colour, _ in STOPPED_MARKERS:
            axes.plot(x[states == state], y[states == state], marker, color=colour, mew=0.6, ms=marker_size(len(x)))
        if self._selected is not None:
            draw_ring(axes, x[self._selected], y[self._selected])
        x_axis.apply(axes, "x")
        y_axis.apply(axes, "y")

        panel = axes.get_position()
        bar_axes = figure.add_axes((panel.x1 + 0.08 / NARROW_WIDTH, panel.y0, 0.08 / NARROW_WIDTH, panel.height))
        ticks = self._score_axis.ticks()
        bar = figure.colorbar(points, cax=bar_axes, label=printable(score.short_label))
        bar.set_ticks(list(ticks), labels=list(ticks.values()))
        return figure

    def cost(self) -> Figure | None:
        """Return each trial's score against its time, or None if the trials were stored without times."""
        seconds = np.array([trial.trajectory.wall_seconds for trial in self._trials], dtype=float)
        if not (seconds > 0).any():
            return None
        figure, axes = self._score_panel(seconds)
        axes.set_xlabel("seconds")
        if np.nanmax(seconds) > _LOG_SECONDS_RATIO * np.nanmin(seconds) > 0:
            set_log_scale(axes, "x")
        else:
            axes.set_xlim(0, 1.06 * np.nanmax(seconds))
            axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        return figure

    def _param_axis(self, param: str) -> ParamAxis:
        return ParamAxis(param, self._findings.study.ranges[param])

    def _score_panel(self, x: np.ndarray) -> tuple[Figure, Axes]:
        """Return a panel with each trial's score against `x`."""
        has_stopped_trials = any(trial.trajectory.state != "complete" for trial in self._trials)
        headroom = _HEADROOM if has_stopped_trials else 0.0
        figure, axes = self._panel(self._score_axis, self._findings.score.short_label, headroom)
        draw_trials(axes, self._style, self._trials, x, self._heights, self._selected)
        if np.isnan(self._heights).all():
            axes.set_yticks([])
        return figure, axes

    @staticmethod
    def _panel(value_axis: ValueAxis, label: str, headroom: float = 0.0) -> tuple[Figure, Axes]:
        """Return an empty panel with this vertical axis."""
        figure, axes = new_panel(left=_LABEL_MARGIN + value_axis.label_width)
        value_axis.apply(axes.yaxis)
        scale = " (stretched)" if value_axis.is_stretched else ""
        axes.set(ylabel=printable(label) + scale, ylim=value_axis.limits(headroom))
        return figure, axes

    def _curve(self, trial: RunResult) -> np.ndarray:
        """Return the finite points of a trial's curve as an array [point, x or y], thinned if they are very many."""
        trajectory = trial.trajectory
        values = trajectory.curves.get(self._findings.curve.name, np.empty(0))
        positions = trajectory.positions(self._findings.budget_axis)[: len(values)]
        points = np.column_stack([positions, values])[np.isfinite(values)]
        if len(points) <= _MOST_CURVE_POINTS:
            return points
        evenly = np.linspace(0, len(points) - 1, _MOST_CURVE_POINTS).round().astype(int)
        return points[np.union1d(evenly, [points[:, 1].argmin(), points[:, 1].argmax()])]
