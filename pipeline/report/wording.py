"""The small pieces that sentences, tables and pages are made of."""

import itertools
import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from pipeline.analysis.outcomes import Comparison, Edge
from pipeline.methods.samplings import SAMPLINGS

MISSING = "–"
SYMBOLS = {"alpha": "α", "beta": "β", "batch_size": "batch", "epoch_length": "epoch", "l2": "λ"}


def joined(names: Sequence[str], last: str = "and") -> str:
    return f"{', '.join(names[:-1])} {last} {names[-1]}" if len(names) > 1 else "".join(names)


def printable(text: str) -> str:
    """Users' text on one line, without the control characters that a terminal or TeX would obey."""
    return "".join(character if character.isprintable() else " " for character in text)


def provenance(comparison: Comparison) -> list[str]:
    """The lines that go wherever the task is named."""
    drawn = how_drawn(comparison.sampling)
    first = f"Data: {comparison.source}. Objective: {comparison.objective}." + (drawn and f" Training: {drawn}.")
    return [printable(line) for line in (first, *sample_note(comparison.objective_rows), *comparison.notes)]


def how_drawn(sampling: Mapping[str, str]) -> str:
    """From the way of each optimizer that draws rows."""
    ways = {way: [name for name in sampling if sampling[name] == way] for way in sampling.values()}
    if len(ways) == 1:
        return SAMPLINGS[next(iter(ways))].description
    return "; ".join(f"{SAMPLINGS[way].description} for {joined(names)}" for way, names in ways.items())


def sample_note(rows: int | None) -> list[str]:
    return [f"The objective is measured on a fixed sample of {rows:,} training rows (objective_rows)."] if rows else []


def in_words(name: str) -> str:
    """A criterion or a measure. The one that is stored as `auc` is not the AUC."""
    return "mean objective" if name == "auc" else name.replace("_", " ")


def amount(measure_name: str, value: float) -> str:
    """The size of a difference, in the measure's unit."""
    if math.isinf(value):
        return "∞" if value > 0 else "−∞"
    if measure_name.endswith("accuracy"):
        return f"{100 * value:.2f} points"
    unit = measure_name.partition("_")[0]
    return f"{position(value)} {unit}" if unit in ("passes", "steps") else f"{value:.2g}"


def in_proportion(measure_name: str, difference: float, of: float) -> str:
    """The size of a difference: for a loss as a share of it, and else in its unit."""
    is_loss = measure_name in ("objective", "auc") or measure_name.endswith("_loss")
    if not (is_loss and math.isfinite(difference) and math.isfinite(of) and of):
        return amount(measure_name, difference)
    percent = float(f"{100 * difference / abs(of):.2g}")
    return f"{percent:g}%" if percent >= 0.001 or not percent else "0.001%"


def without_advice(text: str) -> str:
    """For a caption in a paper. Advice on a key is the last clause of its sentence, or stands in brackets."""
    key = r"(?:\b\w+=|\b(?:task|optimizer|per_optimizer|search)\.\w|objective_rows|the same command)"
    text = re.sub(rf" \({key}[^()]*\)", "", text)
    return re.sub(rf"(?:; |, so use )(?:(?!; |\. ).)*?{key}.*?(?=; |\. |\.$)", "", text)


def position(value: float) -> str:
    """A number of passes or steps."""
    return f"{value:.3g}" if value % 1 and abs(value) < 100 else f"{value:.0f}"


def spans(points: Sequence[int], positions: Sequence[float]) -> str:
    """The positions of rising points in short, as in 1–4, 7."""
    runs = [[point for _, point in run] for _, run in itertools.groupby(enumerate(points), lambda x: x[1] - x[0])]
    return ", ".join("–".join(dict.fromkeys(position(positions[at]) for at in (run[0], run[-1]))) for run in runs)


def setting(value: Any) -> str:
    return f"{value:.3g}" if isinstance(value, float) else printable(str(value))


def in_order(params: Collection[str]) -> list[str]:
    return [*(name for name in SYMBOLS if name in params), *sorted(set(params) - set(SYMBOLS))]


def settings_line(params: dict[str, Any]) -> str:
    return ", ".join(f"{SYMBOLS.get(name, name)} = {setting(params[name])}" for name in in_order(params))


def extent(settings: Iterable[dict[str, Any]], name: str) -> str:
    """The values that a param takes among these settings."""
    values = [each[name] for each in settings if name in each]
    if values and all(isinstance(value, int | float) for value in values):
        return " to ".join(dict.fromkeys(map(setting, (min(values), max(values)))))
    return ", ".join(dict.fromkeys(map(setting, values))) or MISSING


def at_edge(edge: Edge) -> str:
    return f"{edge.param} is at the {edge.side} end of its range; widen it with {edge.override}"
