"""A verdict in plain words."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pipeline.analysis import measures
from pipeline.analysis.measures import Measure
from pipeline.analysis.outcomes import Comparison
from pipeline.analysis.statistics import seeds_needed
from pipeline.analysis.verdict import Pair, Verdict
from tasks.messages import counted

# A single run that leads every optimizer's usual result by this share of the whole fall is worth a warning.
NOTABLE_SHARE = 0.05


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


@dataclass(frozen=True)
class Statement:
    headline: str
    details: tuple[str, ...]  # what supports and limits it

    @property
    def text(self) -> str:
        return " ".join((self.headline, *self.details))


def state(comparison: Comparison, verdict: Verdict) -> Statement:
    measure, pairs, best = measures.deciding_measure(comparison), list(verdict.pairs), verdict.best
    ranked = [name for name in verdict.ranking if comparison.contenders[name].reruns]
    if not ranked:
        findings = ["No optimizer has a result."]
    elif measure is None:
        findings = ["No verdict: the winners differ in λ, and there is no test or validation data."]
    elif not any(np.isfinite(measure.values(runs)).any() for runs in measures.reruns(comparison).values()):
        failure = "reached the target" if measure.name == "passes_to_target" else "finished"
        findings = [f"No verdict: no run on a fresh seed {failure}."]
    elif len(ranked) == 1:
        findings = [f"Only {ranked[0]} has a result, so there is nothing to compare it with."]
    else:
        findings = _findings(comparison, measure, ranked, pairs, best)
    headline, *details = *findings, *_basis(comparison, measure), *_lucky_run(comparison), *_failures(comparison)
    return Statement(headline, tuple(details))


def _findings(
    comparison: Comparison, measure: Measure, ranked: list[str], pairs: list[Pair], best: str | None
) -> list[str]:
    leader, seeds = ranked[0], measures.seed_count(comparison)
    between = {frozenset((pair.first, pair.second)): pair for pair in pairs}
    against = {name: between[frozenset((leader, name))] for name in ranked[1:]}
    equal = [name for name, pair in against.items() if pair.is_level]
    unclear = [name for name, pair in against.items() if pair.outcome == "unclear"]
    beaten = [pair for pair in against.values() if pair.outcome == "better" and pair.first == leader]
    needed = seeds_needed(len(pairs), comparison.level)

    found = []
    if seeds < needed:
        found += [
            f"No clear difference: {counted(seeds, 'seed')} cannot tell {len(ranked)} optimizers apart.",
            f"Use seeds={needed} or more.",
        ]
    elif unclear:
        found.append(f"No clear difference in {measure.label} between {leader} and {joined(unclear, 'or')}.")
    if equal:
        found.append(f"{joined([leader, *equal])} tie: they reach the same {measure.label} on every seed.")
        if measure is measures.OBJECTIVE and seeds >= needed:
            found += _arrival(comparison, leader, {name: against[name] for name in equal})
    elif best:
        found.append(f"{best} is best: it clearly beats every other optimizer on {measure.label}.")
    if not equal and not best:
        found.append(f"{leader} has the best median {measure.label}, which alone does not make it the best.")
    if beaten:
        if equal or not best:
            found.append(f"{leader} clearly beats {joined([pair.second for pair in beaten])}.")
        found.append(_margin(beaten[0], seeds))
    close = [name for name in unclear if against[name].p_value <= comparison.level]
    if close and seeds >= needed:
        found.append(f"More seeds may well separate {leader} from {joined(close)}.")
    found += [
        f"Seed by seed, {pair.first} clearly beats {leader}."
        for pair in against.values()
        if pair.outcome == "better" and pair.second == leader
    ]
    return [*found, _confidence(comparison, len(pairs))] if seeds >= needed else found


def _arrival(comparison: Comparison, leader: str, against: dict[str, Pair]) -> list[str]:
    settling = measures.passes_to_settle(comparison.resolution)
    passes = {
        name: f"{name} {np.median(settling.values(comparison.contenders[name].reruns)):g}"
        for name in (leader, *against)
    }
    slower = [name for name, pair in against.items() if pair.outcome == "faster" and pair.first == leader]
    if len(slower) == len(against):
        order = f"{leader} clearly gets there first"
    elif slower:
        order = f"None is clearly first, but {leader} gets there before {joined(slower)}"
    else:
        order = "There is no clear difference in which gets there first"
    return [f"{order} (median passes: {', '.join(passes.values())})."]


def _margin(pair: Pair, seeds: int) -> str:
    record = f"It is ahead of {pair.second} on {pair.wins} of {seeds} seeds"
    difference = pair.difference
    if math.isinf(difference.value):
        return f"{record}."
    sign = -1 if pair.tested.endswith("accuracy") else 1
    middle, low, high = (
        amount(pair.tested, 0.0 - sign * value)
        for value in (difference.value, *(difference.high, difference.low)[::sign])
    )
    return f"{record}, by a median of {middle} (interval {low} to {high})."


def _confidence(comparison: Comparison, pairs: int) -> str:
    return (
        f"Over {counted(pairs, 'pair')} and {counted(measures.seed_count(comparison), 'fresh seed')}, the "
        f"chance of calling any equal optimizers different is at most {100 * comparison.level:g}%."
    )


def _basis(comparison: Comparison, measure: Measure | None) -> list[str]:
    if measure is None or measure is measures.OBJECTIVE:
        return []
    if measures.share_objective(comparison):
        reason = f"The winners were chosen by {comparison.criterion.replace('_', ' ')}"
    else:
        reason = "The winners differ in λ and their objectives are not comparable"
    basis = [f"{reason}, so they are judged by {measure.label}."]
    if measure is measures.VALIDATION_ACCURACY:
        basis.append("There is no test data, and the validation data also chose the winners: it flatters them.")
    return basis


def _lucky_run(comparison: Comparison) -> list[str]:
    finals = measures.usual_finals(comparison)
    if not finals or math.isinf(finals[0]) or not measures.share_objective(comparison):
        return []
    runs = next(iter(measures.reruns(comparison).values()))
    best = measures.best_seen(comparison)[runs[0].params.get("l2")]
    if finals[0] - best <= NOTABLE_SHARE * (measures.start(comparison) - best):
        return []
    return [
        f"One run reached an objective of {best:.3g}, but no optimizer gets under {finals[0]:.3g} on most "
        "seeds: luck matters here, as it does where there are several local minima."
    ]


def _failures(comparison: Comparison) -> list[str]:
    found = []
    for name, contender in comparison.contenders.items():
        diverged = sum(run.trajectory.state == "diverged" for run in contender.reruns)
        if not contender.reruns:
            found.append(f"{name} has no result: none of its trials completed.")
        elif diverged:
            seeds = counted(len(contender.reruns), "seed")
            found.append(f"{name} diverged on {diverged} of {seeds}, counted as its worst.")
    on_edge = [name for name, contender in comparison.contenders.items() if contender.study.edges]
    if on_edge:
        found.append(f"A wider search might improve {joined(on_edge)}: a setting is at the end of its range.")
    return found
