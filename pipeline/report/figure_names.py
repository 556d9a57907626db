"""What hyperparameters are called in figures, and in the names of the figures' files."""

import itertools
from collections.abc import Collection

from pipeline.report.wording import SYMBOLS, in_display_order, printable
from pipeline.storage.store import slug


def param_label(param: str) -> str:
    """Return a hyperparameter's symbol, or else its name."""
    return SYMBOLS.get(param, printable(param))


def sensitivity_figure_names(params: Collection[str]) -> dict[str, str]:
    """Return the name of each hyperparameter's figure, in display order. The names are distinct, and safe for files."""
    names: dict[str, str] = {}
    for param in in_display_order(params):
        stem = f"sensitivity_{slug(param)}"
        candidates = itertools.chain([stem], (f"{stem}_{number}" for number in itertools.count(2)))
        taken = {name.lower() for name in names.values()}  # some file systems ignore case
        names[param] = next(candidate for candidate in candidates if candidate.lower() not in taken)
    return names
