"""What all figures share: layout, axes, legend, the line that names the data, and saving."""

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
    """Figures are made and saved inside this."""
    for library in ("fontTools", "matplotlib.font_manager"):
        logging.getLogger(library).setLevel(logging.ERROR)
    with matplotlib.rc_context(_HOUSE_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=r"Glyph \d+ .* missing from")
        yield


def sheet(
    title: str,
    footer: Sequence[str],
    legend: Mapping[str, Style],
    panels: int,
    columns: int = 2,
    panel_height: float = 1.9,
    left: float = 0.72,
) -> tuple[Figure, list[Axes]]:
    """A figure with a title, a legend, a grid of panels and a footer.

    Margins are fixed in inches, because automatic layout would draw everything once more for each file.
    """
    names = [printable(name) for name in legend]
    columns = min(columns, panels)
    rows = math.ceil(panels / columns)
    titles = textwrap.wrap(printable(title), 80, max_lines=3)
    notes = [line for text in footer for line in textwrap.wrap(printable(text), 130)]
    per_line = max(1, int(WIDTH / (0.64 + 0.066 * max(map(len, names), default=0))))
    heading = 0.12 + 0.18 * len(titles)
    top = heading + 0.18 * math.ceil(len(names) / per_line) + 0.28
    bottom = 0.56 + 0.115 * len(notes)
    between = 0.66
    height = top + rows * panel_height + (rows - 1) * between + bottom
    figure = Figure(figsize=(WIDTH, height))
    margin = 0.1 / WIDTH
    figure.text(margin, 1 - 0.1 / height, "\n".join(titles), va="top", size=10.5)
    figure.text(margin, 0.07 / height, "\n".join(notes), va="bottom", size=6.5, color=GREY)
    if names:
        figure.legend(
            [Line2D([], [], marker=style.marker, **style.line()) for style in legend.values()],
            names,
            loc="upper left",
            bbox_to_anchor=(0, 1 - (heading - 0.06) / height),
            ncols=per_line,
            frameon=False,
            handlelength=3.2,
            columnspacing=1.3,
        )
    panel_width = (WIDTH - 0.18) / columns - left
    return figure, [
        figure.add_axes(
            (
                (left + column * (left + panel_width)) / WIDTH,
                (bottom + (rows - 1 - row) * (panel_height + between)) / height,
                panel_width / WIDTH,
                panel_height / height,
            )
        )
        for row, column in (divmod(panel, columns) for panel in range(panels))
    ]


_LEAST_PLAIN = 0.01
_MOST_PLAIN = 1000


class _LogTicks(LogLocator):
    """Powers of ten, or round numbers where the axis spans too few of them."""

    def __call__(self) -> Any:
        assert self.axis is not None
        low, high = sorted(self.axis.get_view_interval())
        first = math.ceil(math.log10(low))
        last = math.floor(math.log10(high))
        is_long = low < _LEAST_PLAIN or high > _MOST_PLAIN  # labels such as 3×10⁻³ leave no room for many
        if last - first >= 2 or (last > first and is_long):
            stride = math.ceil((last - first + 1) / 6)
            return [10.0**power for power in range(first, last + 1) if power % stride == 0]
        for digits in ((1, 3), (1, 2, 5), (1, 1.5, 2, 3, 5, 7)):
            steps = [digit * 10.0**power for power in range(first - 1, last + 1) for digit in digits]
            if len(inside := [step for step in steps if low <= step <= high]) >= 3:
                return inside
        return [tick for tick in MaxNLocator(3).tick_values(low, high) if tick > 0]


class _LogLabels(Formatter):
    """Plain decimals if all of an axis's labels are short that way, and otherwise powers of ten."""

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        plain = all(_LEAST_PLAIN <= value <= _MOST_PLAIN for value in values)
        return [f"{value:.6g}" if plain else self(value) for value in values]

    def __call__(self, x: float, pos: int | None = None) -> str:
        digits, power = f"{x:.4e}".split("e")
        factor = "" if float(digits) == 1 else f"{float(digits):g}×"
        return f"{factor}10{str(int(power)).translate(_SUPERSCRIPT)}"


def log_scale(axes: Axes, which: str) -> None:
    """A log axis, "x" or "y", whose labels need no mathtext."""
    axes.set(**{f"{which}scale": "log"})
    axis: Axis = getattr(axes, f"{which}axis")
    axis.set_major_locator(_LogTicks())
    axis.set_major_formatter(_LogLabels())
    axis.set_minor_locator(NullLocator())
    if min(axis.get_view_interval()) <= 0:  # nothing finite has been drawn
        getattr(axes, f"set_{which}lim")(0.1, 10, auto=None)


def draw_line(axes: Axes, style: Style, x: np.ndarray, y: np.ndarray, **options: Any) -> None:
    """An optimizer's line, with its marker on the last finite point."""
    ends = np.flatnonzero(np.isfinite(y))[-1:].tolist()
    axes.plot(x, y, marker=style.marker, markevery=ends, **style.line(), **options)


def save(figure: Figure, stem: Path) -> Path:
    """Write the figure as PDF and PNG, and return the PNG."""
    if not fonts.use_installed_fonts(figure):
        figure.text(0.995, 0.997, fonts.NOTE, ha="right", va="top", size=5.5, color=GREY)
    figure.savefig(f"{stem}.pdf", metadata={"CreationDate": None})
    figure.savefig(f"{stem}.png", dpi=200, pil_kwargs={"compress_level": 3})
    return Path(f"{stem}.png")
