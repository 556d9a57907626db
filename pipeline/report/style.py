"""One colour, line and marker per optimizer, the same in every figure, page and dashboard."""

import zlib
from dataclasses import dataclass
from typing import Any

# Okabe and Ito's palette for colour-blind readers, without its yellow, which is too faint on white.
_BUILT_IN = {
    "sgd": ("#E69F00", (4, 1.5), "s"),
    "adagrad": ("#CC79A7", (1, 1.2), "D"),
    "svrg1": ("#56B4E9", (5, 1.2, 1, 1.2), "v"),
    "svrg2": ("#0072B2", (), "o"),
    "svrg3": ("#009E73", (8, 1.5), "^"),
    "svrg4": ("#D55E00", (3, 1, 1, 1, 1, 1), "P"),
    "gd": ("#000000", (2, 2), "X"),
    "svrg1_constant": ("#CC3311", (), "*"),
    # Beyond that palette, the colours are those of Paul Tol's or close to them.
    "adam": ("#AA3377", (7, 1.2, 1, 1.2, 1, 1.2), "d"),
    "momentum": ("#BB5522", (1, 2.4), "p"),
    "svrg_warm": ("#004488", (10, 1.2), "h"),
    "svrg_warm_constant": ("#44AA99", (1, 1.2), "H"),
    "svrg_restart": ("#6699CC", (2, 1), "8"),
    "saga": ("#228833", (3, 3), "<"),
    "sarah": ("#33BBEE", (6, 1.2, 3, 1.2), ">"),
    "page": ("#8C8C8C", (1.5, 1), "H"),
    "lbfgs": ("#222222", (), "*"),
}
# Other names draw from Paul Tol's colour-blind-safe palettes, so they never take a built-in's colour.
_COLOURS = ("#332288", "#882255", "#999933", "#117733", "#AA4499", "#777777", "#663333")
_DASHES = ((), (6, 2), (1, 2), (6, 1.5, 2, 1.5), (2.5, 1))
_MARKERS = ("<", ">", "p", "h", "*", "d")


@dataclass(frozen=True)
class Style:
    colour: str  # hex
    dashes: tuple[float, ...]  # lengths of ink and gap in line widths; empty for a solid line
    marker: str  # Matplotlib's code

    def line(self) -> dict[str, Any]:
        """Keyword arguments for Matplotlib's `plot`."""
        return {"color": self.colour, "linestyle": (0, self.dashes) if self.dashes else "-"}


def style(optimizer: str) -> Style:
    """Depends on the name alone. Two names of a user's own can share a colour, but rarely a whole style."""
    if optimizer in _BUILT_IN:
        return Style(*_BUILT_IN[optimizer])
    code = zlib.crc32(optimizer.encode(errors="replace"))
    return Style(_COLOURS[code % len(_COLOURS)], _DASHES[code % len(_DASHES)], _MARKERS[code % len(_MARKERS)])


def colour(optimizer: str) -> str:
    return style(optimizer).colour
