"""Scatter plots of trials, which the reports of studies and of comparisons share."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from pipeline.analysis.outcomes import RunResult
from pipeline.analysis.search_ranges import SearchRange
from pipeline.report.canvas import GREY, set_log_scale
from pipeline.report.figure_names import param_label
from pipeline.report.style import Style
from pipeline.report.wording import printable

# Beyond this many points a panel is a bitmap inside the PDF, which keeps the file small.
MOST_VECTOR_POINTS = 1000
# For the trials that did not complete: their state, marker, colour, and height as a share of a panel's.
STOPPED_MARKERS = (("pruned", "|", GREY, 0.92), ("diverged", "x", "black", 0.97), ("failed", "+", "#CC3311", 0.92))
_LONGEST_CHOICE = 16  # characters in a tick label
_MOST_LABELLED_CHOICES = 12
_CHARACTERS_PER_INCH = 15  # of tick labels
_RANGE_MARGIN = 0.04  # beyond each end of a range, as a share of its length


@dataclass(frozen=True)
class ParamAxis:
    """An axis along which trials are placed by their value of one hyperparameter."""

    param: str
    range: SearchRange

    def positions(self, trials: Sequence[RunResult]) -> np.ndarray:
        """Return where each trial lies on the axis, or NaN if the hyperparameter was inactive in it.

        The trials of one choice are spread around its place, so that they do not hide each other.
        """
        if not self.range.choices:
            return np.array([trial.params.get(self.param, np.nan) for trial in trials], dtype=float)
        place_of = {repr(choice): place for place, choice in enumerate(self.range.choices)}
        places = [
            place_of.get(repr(trial.params[self.param]), np.nan) if self.param in trial.params else np.nan
            for trial in trials
        ]
        return np.array(places) + np.random.default_rng(list(self.param.encode())).uniform(-0.25, 0.25, len(trials))

    @property
    def choice_labels(self) -> list[str]:
        """The tick label of each choice. A long one loses its middle, since choices often begin alike."""
        labels = [printable(str(choice)) for choice in self.range.choices]
        half = _LONGEST_CHOICE // 2
        return [label if len(label) <= _LONGEST_CHOICE else f"{label[: half - 1]}…{label[-half:]}" for label in labels]

    def apply(self, axes: Axes, which: str) -> None:
        """Give the "x" or "y" axis its label, its scale, and limits that show the whole range."""
        axes.set(**{f"{which}label": param_label(self.param)})
        if self.range.choices:
            self._label_choices(axes, which)
            return
        low = self.range.low
        high = self.range.high
        draw_end = axes.axvline if which == "x" else axes.axhline
        for end in (low, high):
            draw_end(end, color=GREY, linewidth=0.6, linestyle=(0, (3, 2)), zorder=1)
        if self.range.is_log:
            set_log_scale(axes, which)
            factor = (high / low) ** _RANGE_MARGIN
            limits = (low / factor, high * factor)
        else:
            getattr(axes, f"{which}axis").set_major_locator(
                MaxNLocator(5, steps=[1, 2, 5, 10], integer=self.range.is_integer)
            )
            margin = _RANGE_MARGIN * (high - low)
            limits = (low - margin, high + margin)
        if low < high:
            axes.set(**{f"{which}lim": limits})

    def _label_choices(self, axes: Axes, which: str) -> None:
        """Put a tick at each choice, or at evenly spaced ones if there are very many."""
        stride = 1 + (len(self.range.choices) - 1) // _MOST_LABELLED_CHOICES
        labels = self.choice_labels[::stride]
        if which == "x":
            labels = _fitted(labels, int(_CHARACTERS_PER_INCH * axes.bbox.width / axes.figure.dpi))
        getattr(axes, f"set_{which}ticks")(range(0, len(self.range.choices), stride), labels)
        axes.set(**{f"{which}lim": (-0.5, len(self.range.choices) - 0.5)})
        axes.grid(False, axis="x" if which == "x" else "y")
        if which == "x" and any("\n" in label for label in labels):
            axes.xaxis.labelpad = 0


def _fitted(labels: list[str], characters: int) -> list[str]:
    """Return tick labels that do not overlap on an axis with room for so many characters.

    If they are too long for one line, every second label moves to a line below, and those still too long are cut.
    """
    room = characters // len(labels)
    if max(map(len, labels)) < room:
        return labels
    longest = max(2 * room - 1, 3)
    cut = [label if len(label) <= longest else f"{label[: longest - 1]}…" for label in labels]
    return ["\n" * (index % 2) + label for index, label in enumerate(cut)]


def marker_size(trials: int) -> float:
    """Return the size in points of a trial's marker, which shrinks as a panel fills."""
    return float(np.interp(trials, (100, 300, MOST_VECTOR_POINTS), (3.8, 2.4, 1.5)))


def draw_trials(
    axes: Axes, style: Style, trials: Sequence[RunResult], x: np.ndarray, y: np.ndarray, selected: int | None
) -> None:
    """Draw each trial's result `y` against `x`, and ring the trial at the index `selected`.

    Trials that did not complete have NaN as their result, and go along the top.
    """
    states = np.array([trial.trajectory.state for trial in trials])
    is_crowded = len(trials) > MOST_VECTOR_POINTS
    size = marker_size(len(trials))
    axes.plot(x, y, style.marker, color=style.colour, alpha=0.65, ms=size, mew=0, rasterized=is_crowded)
    for state, marker, colour, height in STOPPED_MARKERS:
        stopped = x[states == state]
        if len(stopped):
            heights = np.full(len(stopped), height)
            transform = axes.get_xaxis_transform()
            axes.plot(stopped, heights, marker, color=colour, mew=0.6, transform=transform, rasterized=is_crowded)
    if selected is not None:
        draw_ring(axes, x[selected], y[selected])


def draw_ring(axes: Axes, x: float, y: float) -> None:
    """Mark the selected trial."""
    for colour, width in (("white", 2.2), ("black", 0.9)):  # the white edge sets it off in a crowd
        axes.plot(x, y, "o", color=colour, fillstyle="none", ms=8, mew=width, zorder=4, clip_on=False)
