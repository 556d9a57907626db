"""The small pieces of text that sentences, tables and pages are made of."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from pipeline.analysis.metrics import Metric
from pipeline.analysis.outcomes import Comparison, Edge
from pipeline.methods.samplings import SAMPLINGS
from tasks.messages import Remark

MISSING = "–"  # in a table's cell that has no value
SYMBOLS = {"alpha": "α", "beta": "β", "batch_size": "batch", "epoch_length": "epoch", "l2": "λ"}
_MOST_NAMED = 3


def join_names(names: Sequence[str], last: str = "and") -> str:
    """Return the names as an English list, such as "a, b and c". `last` is the word before the last name."""
    if len(names) <= 1:
        return "".join(names)
    return f"{', '.join(names[:-1])} {last} {names[-1]}"


def names_or_count(names: Sequence[str], last: str = "or") -> str:
    """Return a few names as an English list, or many as their number, such as "5 others"."""
    return join_names(names, last) if len(names) <= _MOST_NAMED else f"{len(names)} others"


def capitalized(text: str) -> str:
    """Return the text with its first letter in upper case. Unlike `str.capitalize`, leave the rest as it is."""
    return text[:1].upper() + text[1:]


def printable(text: str) -> str:
    """Return a user's text on one line, without the control characters that a terminal or TeX would obey."""
    return "".join(character if character.isprintable() else " " for character in text)


def task_description(comparison: Comparison) -> list[Remark | str]:
    """Return the sentences that go wherever a task is named: its data, objective and sampling, and then any notes."""
    first = f"Data: {comparison.source}. Objective: {comparison.objective}."
    if comparison.sampling:
        first += f" Training: {describe_sampling(comparison.sampling)}."
    sentences: list[Remark | str] = [first]
    if comparison.objective_rows:
        sentences.append(_objective_sample_remark(comparison.objective_rows))
    return [*sentences, *comparison.notes]


def task_lines(comparison: Comparison) -> list[str]:
    """Return the sentences that describe a comparison's task, as lines that are safe to print."""
    return [printable(str(sentence)) for sentence in task_description(comparison)]


def describe_sampling(sampling: Mapping[str, str]) -> str:
    """Return how rows are drawn, from {optimizer: name of its sampling}. Optimizers are named only if they differ."""
    optimizers_by_way: dict[str, list[str]] = {}
    for optimizer, way in sampling.items():
        optimizers_by_way.setdefault(way, []).append(optimizer)
    if len(optimizers_by_way) == 1:
        (way,) = optimizers_by_way
        return SAMPLINGS[way].description
    parts = [f"{SAMPLINGS[way].description} for {join_names(names)}" for way, names in optimizers_by_way.items()]
    return "; ".join(parts)


def objective_sample_note(rows: int | None) -> list[str]:
    """Return the sentences, one or none, that a summary needs about the rows on which the objective is measured.

    `rows` is the size of the sample of training rows that is used. It is None if all rows are used, which needs no
    note.
    """
    return [str(_objective_sample_remark(rows))] if rows else []


def _objective_sample_remark(rows: int) -> Remark:
    """Return the remark that the objective is measured on a sample of the training rows."""
    return Remark(
        finding=f"The objective is measured on a fixed sample of {rows:,} training rows",
        suggestion="objective_rows sets its size",
    )


def describe_goal(metric: Metric) -> str:
    """Return a metric with its direction, such as "the highest val_f1"."""
    return f"the {'highest' if metric.higher_is_better else 'lowest'} {metric.label}"


def format_metric(metric: Metric, value: float) -> str:
    """Return a value of a metric as a summary shows it. The objective gets more digits, as runs differ little in it."""
    if metric.unit == "accuracy":
        return f"{value:.2%}"
    return f"{value:.10g}" if metric.name == "objective" else f"{value:.6g}"


def format_difference(metric: Metric, difference: float) -> str:
    """Return a difference in the metric's unit, such as "1.50 percentage points" or "3 passes"."""
    if math.isinf(difference):
        return "∞" if difference > 0 else "−∞"
    if metric.unit == "accuracy":
        return f"{100 * difference:.2f} percentage points"
    if metric.unit in ("passes", "steps"):
        return f"{format_position(difference)} {metric.unit}"
    return f"{difference:.2g}"


def format_relative_difference(metric: Metric, difference: float, base: float) -> str:
    """Return a difference in a loss as a percentage of `base`, and any other difference in the metric's unit."""
    has_percentage = math.isfinite(difference) and math.isfinite(base) and base != 0
    if not (metric.unit == "loss" and has_percentage):
        return format_difference(metric, difference)
    # Two significant digits. A nonzero difference is shown as at least 0.001%.
    percent = float(f"{100 * difference / abs(base):.2g}")
    return f"{percent:g}%" if percent >= 0.001 or not percent else "0.001%"


def format_two_values(metric: Metric, first: float, second: float) -> tuple[str, str]:
    """Return two values of a metric as text, with enough digits to tell them apart if they differ."""
    if metric.unit == "accuracy":
        return f"{first:.2%}", f"{second:.2%}"
    if metric.unit in ("passes", "steps"):
        return format_position(first), format_position(second)
    digits = 3
    while digits < 12 and first != second and f"{first:.{digits}g}" == f"{second:.{digits}g}":
        digits += 1
    return f"{first:.{digits}g}", f"{second:.{digits}g}"


def format_position(value: float) -> str:
    """Return a number of passes or steps as text. Only a small one keeps its fraction."""
    return f"{value:.3g}" if value % 1 and abs(value) < 100 else f"{value:.0f}"


def format_spans(points: Sequence[int], positions: Sequence[float]) -> str:
    """Return evaluation points as text, with consecutive ones joined into a span, such as "1–4, 7".

    `points` holds ascending indices into `positions`, which gives the passes or steps at each evaluation point.
    """
    spans: list[list[int]] = []
    for point in points:
        if spans and point == spans[-1][-1] + 1:
            spans[-1].append(point)
        else:
            spans.append([point])
    texts = []
    for span in spans:
        first = format_position(positions[span[0]])
        last = format_position(positions[span[-1]])
        texts.append(first if first == last else f"{first}–{last}")
    return ", ".join(texts)


def format_value(value: Any) -> str:
    """Return a hyperparameter's value as short text."""
    return f"{value:.3g}" if isinstance(value, float) else printable(str(value))


def in_display_order(params: Collection[str]) -> list[str]:
    """Return names of hyperparameters with those that have a symbol first, and the others alphabetically."""
    with_symbol = [name for name in SYMBOLS if name in params]
    return [*with_symbol, *sorted(set(params) - set(SYMBOLS))]


def format_hyperparameters(params: dict[str, Any]) -> str:
    """Return hyperparameters on one line, such as "α = 0.1, batch = 32"."""
    return ", ".join(f"{SYMBOLS.get(name, name)} = {format_value(params[name])}" for name in in_display_order(params))


def format_range(configurations: Iterable[dict[str, Any]], name: str) -> str:
    """Return the values that a hyperparameter has in these configurations: numbers as a range, others as a list."""
    values = [params[name] for params in configurations if name in params]
    if not values:
        return MISSING
    if all(isinstance(value, int | float) for value in values):
        lowest = format_value(min(values))
        highest = format_value(max(values))
        return lowest if lowest == highest else f"{lowest} to {highest}"
    return ", ".join(dict.fromkeys(map(format_value, values))) or MISSING


def describe_edge(edge: Edge) -> str:
    """Return a clause that says that a hyperparameter is at an end of its range, and how to widen the range."""
    return f"{edge.param} is at the {edge.side} end of its range; widen it{edge.unit_note} with {edge.override}"
