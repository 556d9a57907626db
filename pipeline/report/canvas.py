"""The parts that all figures share: style, layout, legend, footer, log axes, and saving."""

import logging
import math
import textwrap
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import Formatter, LogLocator, MaxNLocator, NullLocator

from pipeline.report import fonts
from pipeline.report.style import Style
from pipeline.report.wording import printable

WIDTH = 7.2  # inches: the text width of a two-column paper
GREY = "#555555"
_SUPERSCRIPT = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
# A log axis whose ticks all lie in this range is labelled in plain decimals.
_LEAST_PLAIN = 0.01
_MOST_PLAIN = 1000
_HOUSE_STYLE: Any = {
    "text.parse_math": False,
    "text.usetex": False,
    "text.hinting": "no_hinting",
    "font.family": fonts.FAMILY,
    "font.size": 8,
    "pdf.fonttype": 42,  # publishers refuse the default, Type 3
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.linewidth": 0.6,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": 8.5,
    "axes.titley": 1.0,
    "axes.formatter.useoffset": False,
    "axes.formatter.use_mathtext": False,
    "grid.color": "#E8E8E8",
    "grid.linewidth": 0.5,
    "lines.linewidth": 1.3,
    "lines.markersize": 3.8,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
}


@contextmanager
def house_style() -> Iterator[None]:
    """Apply the project's Matplotlib style and silence font warnings. Make and save figures inside this context."""
    for library in ("fontTools", "matplotlib.font_manager"):
        logging.getLogger(library).setLevel(logging.ERROR)
    with matplotlib.rc_context(_HOUSE_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=r"Glyph \d+ .* missing from")
        yield


def new_figure(
    title: str,
    footer: Sequence[str],
    legend: Mapping[str, Style],
    panels: int,
    columns: int = 2,
    panel_height: float = 1.9,
    left: float = 0.72,
) -> tuple[Figure, list[Axes]]:
    """Return a figure with a title, a legend and a footer, and its grid of empty panels in reading order.

    Margins are fixed in inches, because automatic layout would draw everything once more for each file.

    Args:
        title: the text at the top.
        footer: the paragraphs of small print at the bottom.
        legend: the style of each name in the legend; empty for no legend.
        panels: the number of panels.
        columns: the most panels in a row.
        panel_height: in inches.
        left: the inches to the left of each panel, for its tick labels and axis label.
    """
    names = [printable(name) for name in legend]
    columns = min(columns, panels)
    rows = math.ceil(panels / columns)
    title_lines = textwrap.wrap(printable(title), 80, max_lines=3)
    footer_lines = [line for text in footer for line in textwrap.wrap(printable(text), 130)]

    # All lengths here are in inches. The factors are the width of a character or the height of a line of text.
    legend_entry_width = 0.64 + 0.066 * max(map(len, names), default=0)
    legend_columns = max(1, int(WIDTH / legend_entry_width))
    title_height = 0.12 + 0.18 * len(title_lines)
    top = title_height + 0.18 * math.ceil(len(names) / legend_columns) + 0.28
    bottom = 0.56 + 0.115 * len(footer_lines)
    row_gap = 0.66
    height = top + rows * panel_height + (rows - 1) * row_gap + bottom

    figure = Figure(figsize=(WIDTH, height))
    margin = 0.1 / WIDTH
    figure.text(margin, 1 - 0.1 / height, "\n".join(title_lines), va="top", size=10.5)
    figure.text(margin, 0.07 / height, "\n".join(footer_lines), va="bottom", size=6.5, color=GREY)
    if names:
        figure.legend(
            [Line2D([], [], marker=style.marker, **style.line()) for style in legend.values()],
            names,
            loc="upper left",
            bbox_to_anchor=(0, 1 - (title_height - 0.06) / height),
            ncols=legend_columns,
            frameon=False,
            handlelength=3.2,
            columnspacing=1.3,
        )

    panel_width = (WIDTH - 0.18) / columns - left
    grid = []
    for panel in range(panels):
        row, column = divmod(panel, columns)
        x = left + column * (left + panel_width)
        y = bottom + (rows - 1 - row) * (panel_height + row_gap)
        grid.append(figure.add_axes((x / WIDTH, y / height, panel_width / WIDTH, panel_height / height)))
    return figure, grid


class _LogTicks(LogLocator):
    """A locator of ticks at powers of ten, or at round numbers where the axis spans too few of those."""

    def __call__(self) -> Any:
        """Return the ticks for the axis's current limits."""
        assert self.axis is not None
        low, high = sorted(self.axis.get_view_interval())
        first_power = math.ceil(math.log10(low))
        last_power = math.floor(math.log10(high))
        powers = range(first_power, last_power + 1)
        has_long_labels = low < _LEAST_PLAIN or high > _MOST_PLAIN  # labels such as 3×10⁻³ leave no room for many
        if len(powers) >= 3 or (len(powers) == 2 and has_long_labels):
            stride = math.ceil(len(powers) / 6)
            return [10.0**power for power in powers if power % stride == 0]
        for digits in ((1, 3), (1, 2, 5), (1, 1.5, 2, 3, 5, 7)):
            candidates = [digit * 10.0**power for power in range(first_power - 1, last_power + 1) for digit in digits]
            ticks = [tick for tick in candidates if low <= tick <= high]
            if len(ticks) >= 3:
                return ticks
        return [tick for tick in MaxNLocator(3).tick_values(low, high) if tick > 0]


class _LogLabels(Formatter):
    """A formatter of plain decimals if all of an axis's labels are short that way, and otherwise of powers of ten."""

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        """Return the labels of all ticks, in one notation."""
        is_plain = all(_LEAST_PLAIN <= value <= _MOST_PLAIN for value in values)
        return [f"{value:.6g}" if is_plain else self(value) for value in values]

    def __call__(self, x: float, pos: int | None = None) -> str:
        """Return a value in scientific notation, such as 3×10⁻³."""
        digits, power = f"{x:.4e}".split("e")
        factor = "" if float(digits) == 1 else f"{float(digits):g}×"
        return f"{factor}10{str(int(power)).translate(_SUPERSCRIPT)}"


def set_log_scale(axes: Axes, which: str) -> None:
    """Make the "x" or "y" axis logarithmic, with labels that need no mathtext."""
    axes.set(**{f"{which}scale": "log"})
    axis: Axis = getattr(axes, f"{which}axis")
    axis.set_major_locator(_LogTicks())
    axis.set_major_formatter(_LogLabels())
    axis.set_minor_locator(NullLocator())
    if min(axis.get_view_interval()) <= 0:  # nothing finite has been drawn
        getattr(axes, f"set_{which}lim")(0.1, 10, auto=None)


def draw_line(axes: Axes, style: Style, x: np.ndarray, y: np.ndarray, **options: Any) -> None:
    """Draw an optimizer's line, with its marker on the last finite point."""
    last_finite = np.flatnonzero(np.isfinite(y))[-1:].tolist()
    axes.plot(x, y, marker=style.marker, markevery=last_finite, **style.line(), **options)


def save_figure(figure: Figure, stem: Path) -> Path:
    """Write the figure to `stem`.pdf and `stem`.png, and return the path of the PNG."""
    if not fonts.use_installed_fonts(figure):
        figure.text(0.995, 0.997, fonts.MISSING_GLYPH_NOTE, ha="right", va="top", size=5.5, color=GREY)
    figure.savefig(f"{stem}.pdf", metadata={"CreationDate": None})
    figure.savefig(f"{stem}.png", dpi=200, pil_kwargs={"compress_level": 3})
    return Path(f"{stem}.png")
