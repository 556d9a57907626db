"""The small pieces that sentences, tables and pages are made of."""

import itertools
import math
from collections.abc import Sequence

from pipeline.analysis.outcomes import Comparison


def joined(names: Sequence[str], last: str = "and") -> str:
    return f"{', '.join(names[:-1])} {last} {names[-1]}" if len(names) > 1 else "".join(names)


def printable(text: str) -> str:
    """Users' text on one line, without the control characters that a terminal or TeX would obey."""
    return "".join(character if character.isprintable() else " " for character in text)


def provenance(comparison: Comparison) -> list[str]:
    """The lines that go wherever the task is named."""
    lines = (f"Data: {comparison.source}. Objective: {comparison.objective}.", *comparison.notes)
    return [printable(line) for line in lines]


def amount(measure_name: str, value: float) -> str:
    """The size of a difference, in the measure's unit."""
    if math.isinf(value):
        return "∞" if value > 0 else "−∞"
    if measure_name.endswith("accuracy"):
        return f"{100 * value:.2f} points"
    return f"{value:g} passes" if measure_name.startswith("passes") else f"{value:.2g}"


def spans(passes: Sequence[int]) -> str:
    """Rising numbers in short, as in 1–4, 7."""
    runs = [[number for _, number in run] for _, run in itertools.groupby(enumerate(passes), lambda x: x[1] - x[0])]
    return ", ".join(f"{run[0]}–{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
