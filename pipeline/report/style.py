"""A colour, line and marker per optimizer, the same in every figure, page and dashboard."""

import colorsys
import itertools
import math
import zlib
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any

from pipeline.analysis.outcomes import Comparison

# Every colour can be seen on white and in MLflow's dark theme. The first six are from Okabe and Ito's palette for
# colour-blind readers, and the others are Paul Tol's or close to them.
_BUILT_IN = {
    "sgd": ("#E69F00", (4, 1.5), "s"),
    "adagrad": ("#CC79A7", (1, 1.2), "D"),
    "svrg1": ("#56B4E9", (5, 1.2, 1, 1.2), "v"),
    "svrg2": ("#0072B2", (), "o"),
    "svrg3": ("#009E73", (8, 1.5), "^"),
    "svrg4": ("#D55E00", (3, 1, 1, 1, 1, 1), "P"),
    "gd": ("#757575", (2, 2), "X"),
    "svrg1_constant": ("#CC3311", (), "*"),
    "adam": ("#D6337F", (7, 1.2, 1, 1.2, 1, 1.2), "d"),
    "momentum": ("#A0683C", (1, 2.4), "p"),
    "svrg_warm": ("#3D66EE", (10, 1.2), "h"),
    "svrg_warm_constant": ("#44AA99", (1, 1.2), "H"),
    "svrg_restart": ("#6699CC", (2, 1), "8"),
    "saga": ("#228833", (3, 3), "<"),
    "sarah": ("#22BBD5", (6, 1.2, 3, 1.2), ">"),
    "page": ("#A0A0A0", (1.5, 1), "H"),
    "lbfgs": ("#A55EEA", (), "*"),
}
_COLOURS = ("#7B68C8", "#EE6677", "#999933", "#6BB33A", "#C050C0", "#5F8A8B", "#C49A6C")  # for other names
_CLEAR_DISTANCE = 100  # between two colours that are easy to tell apart, in RGB values from 0 to 255
_DASHES = ((), (6, 2), (1, 2), (6, 1.5, 2, 1.5), (2.5, 1))
_MARKERS = ("<", ">", "p", "h", "*", "d")


@dataclass(frozen=True)
class Style:
    """The look of one optimizer's lines and points."""

    colour: str  # hex
    dashes: tuple[float, ...]  # lengths of ink and gap in line widths; empty for a solid line
    marker: str  # Matplotlib's code

    def line(self) -> dict[str, Any]:
        """Return the colour and dashes as keyword arguments for Matplotlib's `plot`."""
        return {"color": self.colour, "linestyle": (0, self.dashes) if self.dashes else "-"}


def assign_styles(optimizers: Iterable[str]) -> dict[str, Style]:
    """Return a style for each of the optimizers in one figure.

    A style follows from the name alone, unless another of these optimizers already has a similar colour.
    """
    names = list(dict.fromkeys(optimizers))
    assigned = {name: Style(*_BUILT_IN[name]) for name in names if name in _BUILT_IN}
    for name in sorted(set(names) - assigned.keys()):
        checksum = zlib.crc32(name.encode(errors="replace"))  # unlike hash(), the same in every process
        assigned[name] = Style(
            colour=_free_colour(checksum % len(_COLOURS), {style.colour for style in assigned.values()}),
            dashes=_DASHES[checksum % len(_DASHES)],
            marker=_MARKERS[checksum % len(_MARKERS)],
        )
    return {name: assigned[name] for name in names}


def styles_in(*comparisons: Comparison) -> dict[str, Style]:
    """Return the style of every optimizer in these comparisons, keyed as in `contestants`.

    Those keys may be display labels. The style is chosen by the config name, so that a label does not change it.
    """
    names = {label: comparison.name_of(label) for comparison in comparisons for label in comparison.contestants}
    by_name = assign_styles(names.values())
    return {label: by_name[name] for label, name in names.items()}


def style_of(optimizer: str) -> Style:
    """Return the style that an optimizer has when no other takes its colour."""
    return assign_styles([optimizer])[optimizer]


def _free_colour(preferred: int, taken: Collection[str]) -> str:
    """Return the palette's first colour from `preferred` on that is unlike all taken ones, or else any new one."""
    palette = _COLOURS[preferred:] + _COLOURS[:preferred]
    unlike = [colour for colour in palette if all(_distance(colour, other) >= _CLEAR_DISTANCE for other in taken)]
    candidates = itertools.chain(unlike, palette, map(_generated_colour, itertools.count()))
    return next(colour for colour in candidates if colour not in taken)


def _distance(first: str, second: str) -> float:
    """Return the Euclidean distance between two hex colours."""
    return math.dist(bytes.fromhex(first[1:]), bytes.fromhex(second[1:]))


def _generated_colour(number: int) -> str:
    """Return one of an endless series of colours, for when the palette is used up.

    Steps of the golden ratio spread any number of hues evenly. Bright hues are darkened to about the same luminance.
    """
    rgb = colorsys.hsv_to_rgb(number * 0.618034 % 1, 0.55, 1.0)
    luminance = sum(channel * weight for channel, weight in zip(rgb, (0.25, 0.65, 0.1), strict=True))
    scale = min(1.0, 0.56 / luminance)
    return "#" + "".join(f"{round(255 * scale * channel):02X}" for channel in rgb)
