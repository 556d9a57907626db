"""The parts that all figures share: style, layout, legend, footer, log axes, and saving."""

import base64
import io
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
NARROW_WIDTH = 3.6  # inches: at this width, a figure's text can still be read on a phone
GREY = "#555555"
_SUPERSCRIPT = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
# A log axis whose ticks all lie in this range is labelled in plain decimals.
_LEAST_PLAIN = 0.01
_MOST_PLAIN = 1000
_PNG_OPTIONS: Any = {"format": "png", "dpi": 200, "pil_kwargs": {"compress_level": 3}}
_NARROW_LABEL_LENGTH = 46  # the characters of an axis label that fit on a line under a narrow panel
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
    legend_columns = _legend_columns(names, WIDTH)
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
        handles = [Line2D([], [], marker=style.marker, **style.line()) for style in legend.values()]
        _add_legend(figure, handles, names, top=title_height - 0.06)

    panel_width = (WIDTH - 0.18) / columns - left
    grid = []
    for panel in range(panels):
        row, column = divmod(panel, columns)
        x = left + column * (left + panel_width)
        y = bottom + (rows - 1 - row) * (panel_height + row_gap)
        grid.append(figure.add_axes((x / WIDTH, y / height, panel_width / WIDTH, panel_height / height)))
    return figure, grid


def new_panel(left: float, right: float = 0.15, bottom: float = 0.48) -> tuple[Figure, Axes]:
    """Return a narrow figure of one panel with these margins in inches, for a page that sets such figures in a grid."""
    height = 2.1 + bottom
    figure = Figure(figsize=(NARROW_WIDTH, height))
    width = NARROW_WIDTH - left - right
    return figure, figure.add_axes((left / NARROW_WIDTH, bottom / height, width / NARROW_WIDTH, 2.0 / height))


def stack_panels(figure: Figure) -> None:
    """Rearrange a figure from `new_figure` for a narrow screen, with its panels one below the other.

    Its title and footer are dropped, since a page has the same text.
    """
    first = figure.axes[0]
    left = first.get_position().x0 * figure.get_figwidth()  # in inches, like all lengths here
    panel_height = first.get_position().height * figure.get_figheight()
    legends = [(legend.legend_handles, [text.get_text() for text in legend.texts]) for legend in figure.legends]
    for artist in (*figure.texts, *figure.legends):
        artist.remove()

    top = 0.18 * sum(math.ceil(len(names) / _legend_columns(names, NARROW_WIDTH)) for _, names in legends)
    above_panel = 0.24
    below_panel = 0.58
    row_height = above_panel + panel_height + below_panel
    height = top + len(figure.axes) * row_height
    figure.set_size_inches(NARROW_WIDTH, height)
    for handles, names in legends:
        _add_legend(figure, handles, names, top=0)
    for rows_below, axes in enumerate(reversed(figure.axes)):
        y = rows_below * row_height + below_panel
        axes.set_position((left / NARROW_WIDTH, y / height, 1 - (left + 0.18) / NARROW_WIDTH, panel_height / height))
        axes.set_xlabel(textwrap.fill(axes.get_xlabel(), _NARROW_LABEL_LENGTH))
        axes.set_ylabel(axes.get_ylabel() or first.get_ylabel())


def _legend_columns(names: Sequence[str], width: float) -> int:
    """Return how many entries of a legend fit side by side into `width` inches."""
    entry_width = 0.64 + 0.066 * max(map(len, names), default=0)
    return max(1, int(width / entry_width))


def _add_legend(figure: Figure, handles: Sequence[Any], names: Sequence[str], top: float) -> None:
    """Add a legend across the figure, `top` inches below its upper edge."""
    figure.legend(
        handles,
        names,
        loc="upper left",
        bbox_to_anchor=(0, 1 - top / figure.get_figheight()),
        ncols=_legend_columns(names, figure.get_figwidth()),
        frameon=False,
        handlelength=3.2,
        columnspacing=1.3,
    )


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
    _choose_fonts(figure)
    figure.savefig(f"{stem}.pdf", metadata={"CreationDate": None})
    figure.savefig(f"{stem}.png", **_PNG_OPTIONS)
    return Path(f"{stem}.png")


def render_png(figure: Figure) -> bytes:
    """Return the figure as a PNG."""
    _choose_fonts(figure)
    png = io.BytesIO()
    figure.savefig(png, **_PNG_OPTIONS)
    return png.getvalue()


def data_url(png: bytes) -> str:
    """Return the URL that embeds a PNG in a page."""
    return "data:image/png;base64," + base64.b64encode(png).decode()


def _choose_fonts(figure: Figure) -> None:
    """Give the figure's texts the fonts that they need, and add a note if some character has none."""
    if not fonts.use_installed_fonts(figure):
        note = textwrap.fill(fonts.MISSING_GLYPH_NOTE, int(20 * figure.get_figwidth()))
        figure.text(0.995, 0.997, note, ha="right", va="top", size=5.5, color=GREY)
