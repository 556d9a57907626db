"""A verdict in three plain sentences at most: who wins, by how much, and who leads at which budget."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pipeline.analysis import measures
from pipeline.analysis.failures import count_failures
from pipeline.analysis.measures import Measure
from pipeline.analysis.outcomes import Comparison
from pipeline.analysis.verdict import Pair, Verdict
from pipeline.report import classifiers
from pipeline.report.remarks import early_lead, remarks
from pipeline.report.wording import amount, how_drawn, joined, position
from tasks.messages import counted

ONLY_SETTINGS = "; this is about these settings only"
_MOST_NAMED = 3


@dataclass(frozen=True)
class Statement:
    headline: str
    details: tuple[str, ...]  # the other sentences
    remarks: tuple[str, ...]  # what limits the verdict, to be shown below it

    @property
    def text(self) -> str:
        return " ".join((self.headline, *self.details))

    def as_json(self) -> dict[str, object]:
        return {"text": self.text, "headline": self.headline, "details": [*self.details], "remarks": [*self.remarks]}


def state(comparison: Comparison, verdict: Verdict) -> Statement:
    headline, *details = _sentences(comparison, verdict)
    headline = _with_sampling(headline, verdict)
    below = [remark for remark in remarks(comparison, verdict) if remark not in details]
    return Statement(headline, tuple(filter(None, details)), tuple(below))


def _with_sampling(headline: str, verdict: Verdict) -> str:
    """It is a condition of the finding, and so must be quoted with it."""
    if not verdict.sampling:
        return headline
    drawn = how_drawn(verdict.sampling) if len(set(verdict.sampling.values())) == 1 else "unequal sampling"
    finding = re.split(f"{ONLY_SETTINGS}|, so use |\\.$", headline)[0]
    return f"{finding} ({drawn}){headline.removeprefix(finding)}"


def _sentences(comparison: Comparison, verdict: Verdict) -> list[str]:
    measure = measures.deciding_measure(comparison)
    runs = measures.reruns(comparison)
    ranked = [name for name in verdict.ranking if name in runs]
    if not ranked:
        return ["No optimizer has a result."]
    if ranked[0] in verdict.learned_nothing:
        return [f"{_useless(comparison, verdict)}, so none is named best.", comparison.advice]
    before = f"{_useless(comparison, verdict)}; " if verdict.learned_nothing else ""
    if measure is None:
        return [_opened(before, "no verdict: the settings differ in λ, and there is no test or validation data.")]
    if not any(np.isfinite(measure.values(each)).any() for each in runs.values()):
        failure = "reached the target" if measure.name.endswith("_to_target") else "finished"
        return [_opened(before, f"no verdict: no run on a fresh seed {failure}.")]
    if len(ranked) == 1:
        alone = f"only {ranked[0]} has a result, so there is nothing to compare it with."
        return [_opened(before, alone), _how_much(comparison, verdict, measure, ranked)]
    winner = _who_wins(comparison, verdict, measure, ranked) + _but(comparison, verdict)
    winner += ONLY_SETTINGS if verdict.scope == "settings" else ""
    winner = before + winner if winner.startswith(ranked[0]) else _opened(before, winner)
    return [f"{winner}.", _how_much(comparison, verdict, measure, ranked), _budgets(comparison, verdict)]


def _opened(before: str, sentence: str) -> str:
    return before + sentence if before else sentence[0].upper() + sentence[1:]


def _useless(comparison: Comparison, verdict: Verdict) -> str:
    runs = measures.reruns(comparison)
    names = verdict.learned_nothing
    if len(names) == 1:
        subject = f"In most of its runs, {names[0]}"
    else:
        subject = "In most runs, " + ("every optimizer" if len(names) == len(runs) else f"each of {joined(names)}")
    theirs = [run for name in names for run in runs[name]]
    return f"{subject} {classifiers.shortcoming(theirs, comparison.largest_class_share)}"


def _who_wins(comparison: Comparison, verdict: Verdict, measure: Measure, ranked: list[str]) -> str:
    if not verdict.has_enough:
        unit = "tuning" if verdict.scope == "optimizers" else "seed"
        count = getattr(verdict, f"{unit}s")
        needed = getattr(verdict, f"{unit}s_needed")
        too_few = f"{counted(count, unit)} cannot tell {len(ranked)} optimizers apart"
        return f"no clear difference: {too_few}, so use {unit}s={needed} or more"
    leader = ranked[0]
    against = {name: verdict.pair(leader, name) for name in ranked[1:]}
    equal = {name: pair for name, pair in against.items() if pair.is_level}
    same, close = (
        [name for name, pair in against.items() if pair.outcome == each] for each in ("equivalent", "unclear")
    )
    open_end = f", with no clear difference from {some_of(close)}" if close else ""
    if equal:
        return (
            f"{joined([leader, *equal])} tie at the same {measure.label}{_arrival(comparison, leader, equal)}{open_end}"
        )
    if verdict.lower_test_loss:
        return f"{leader} is {'best' if verdict.best else 'ahead'} on the training objective"
    if verdict.best:
        return f"{leader} is best on {measure.label}"
    if same:
        within = f"within {amount(measure.name, verdict.margin or 0)} in {measure.label}"
        return f"{leader} is equivalent to {some_of(same, 'and')}, {within}{open_end}"
    return f"{leader} has the best median {measure.label}{open_end}"


def some_of(names: Sequence[str], last: str = "or") -> str:
    return joined(names, last) if len(names) <= _MOST_NAMED else f"{len(names)} others"


def _but(comparison: Comparison, verdict: Verdict) -> str:
    if not (other := verdict.lower_test_loss):
        return ""
    samples = measures.samples(comparison)
    names = (other, verdict.ranking[0])
    theirs, ours = (float(np.median(measures.TEST_LOSS.of_samples(samples[name]))) for name in names)
    digits = next((digits for digits in range(3, 12) if f"{theirs:.{digits}g}" != f"{ours:.{digits}g}"), 12)
    return f", but {other} has the lower test loss ({theirs:.{digits}g} against {ours:.{digits}g})"


def _arrival(comparison: Comparison, leader: str, equal: dict[str, Pair]) -> str:
    slower = [name for name, pair in equal.items() if pair.outcome == "faster" and pair.first == leader]
    if not slower:
        return ", with none clearly there first"
    settling = measures.passes_to_settle(comparison.resolution)
    samples = measures.samples(comparison)
    ours, theirs = (np.median(settling.of_samples(samples[name])) for name in (leader, slower[0]))
    unit = "steps" if comparison.budget.is_own else "passes"
    return (
        f", which {leader} reaches clearly before {joined(slower)} ({position(ours)} {unit} against {position(theirs)})"
    )


def _how_much(comparison: Comparison, verdict: Verdict, measure: Measure, ranked: list[str]) -> str:
    leader = ranked[0]
    runs = measures.reruns(comparison)[ranked[0]]
    clauses = [
        _margin(comparison, verdict, measure, ranked),
        _accuracies(comparison, verdict, ranked) or _losses(comparison, ranked),
    ]
    found = ", and ".join(filter(None, clauses))
    if beaten := [pair.second for pair in verdict.pairs if pair.first == leader and pair.outcome == "better"]:
        found = "; ".join(filter(None, [f"{leader} clearly beats {joined(beaten)}", found]))
    if verdict.scope == "optimizers" and found:
        found = f"over {'up to ' if len(verdict.looks) > 1 else ''}{verdict.tunings} tunings of each, {found}"
    found = found if found.startswith(leader) else found and _opened("", found)
    if not (failures := count_failures(runs, comparison.largest_class_share)):
        return found and f"{found}."
    fails = f"{leader} fails outright in {failures} of {counted(len(runs), 'run')}."
    return f"{found}; {fails}" if found else fails


def _margin(comparison: Comparison, verdict: Verdict, measure: Measure, ranked: list[str]) -> str:
    """Over the nearest that it clearly beats, or else over the nearest that it does not tie with."""
    leader = ranked[0]
    samples = measures.samples(comparison)
    pairs = {name: pair for name in ranked[1:] if not (pair := verdict.pair(leader, name)).is_level}
    rival = next((name for name, pair in pairs.items() if pair.is_clear), next(iter(pairs), None))
    if rival is None:
        return ""
    ours, theirs = (float(np.median(measure.of_samples(samples[name]))) for name in (leader, rival))
    lead = measure.sign * (theirs - ours)
    if not math.isfinite(lead) or lead <= 0:
        return ""
    of_objective = measure in (measures.OBJECTIVE, measures.MEAN_OBJECTIVE, measures.TEST_LOSS) and theirs
    share = f" ({_percent(lead / abs(theirs))})" if of_objective else ""
    side = "above" if measure.higher_is_better else "below"
    whose = "its median" if pairs[rival].outcome == "better" else f"the median of {leader}"
    return f"{whose} is {amount(measure.name, lead)}{share} {side} that of {rival}"


def _percent(share: float) -> str:
    return f"{100 * share:.2g}%" if 1e-5 <= share < 0.99 else "under 0.001%" if share < 1e-5 else "nearly 100%"


def _accuracies(comparison: Comparison, verdict: Verdict, ranked: list[str]) -> str:
    samples = measures.samples(comparison)
    share = comparison.largest_class_share
    medians = {name: float(np.median(measures.TEST_ACCURACY.of_samples(samples[name]))) for name in ranked}
    medians = {name: value for name, value in medians.items() if math.isfinite(value)}
    if not medians:
        return ""
    worst = min(medians, key=medians.__getitem__)
    best = max(medians, key=medians.__getitem__)
    largest = "" if share is None else f"; the largest class is {share:.2%}"
    if medians[worst] == medians[best]:
        return f"test accuracy is {'the same ' if len(medians) > 1 else ''}({medians[best]:.2%}{largest})"
    if not verdict.has_enough:
        return f"test accuracy is {medians[worst]:.2%} to {medians[best]:.2%}{largest}"
    if verdict.accuracy_differs:
        ends = f"{medians[best]:.2%} for {best}, down to {medians[worst]:.2%} for {worst}"
        return f"test accuracy differs ({ends}{largest})"
    return f"test accuracy does not clearly differ ({medians[worst]:.2%} to {medians[best]:.2%}{largest})"


def _losses(comparison: Comparison, ranked: list[str]) -> str:
    """For a task without classes."""
    samples = measures.samples(comparison)
    medians = {name: float(np.median(measures.TEST_LOSS.of_samples(samples[name]))) for name in ranked}
    known = sorted((value, name) for name, value in medians.items() if math.isfinite(value))
    ends = dict.fromkeys(f"{value:.4g} for {name}" for value, name in (*known[:1], *known[-1:]))
    return f"the median test loss is {', up to '.join(ends)}" if known else ""


def _budgets(comparison: Comparison, verdict: Verdict) -> str:
    """A run that was tuned for the whole budget is not the best that its optimizer can do in a part of it."""
    leaders = verdict.leaders
    budget = comparison.budget
    if not leaders or not (last := leaders[-1]):
        return ""
    curve = measures.followed_curve(comparison)
    what = "the lowest median objective" if curve == "objective" else f"the best median {curve.replace('_', ' ')}"
    is_tuned = any(contestant.study.searched for contestant in comparison.contestants.values())
    tuned = f"In these runs, tuned for {budget}," if is_tuned else f"In these runs of {budget},"
    if not (cut := early_lead(verdict)):
        return f"{tuned} {last} has {what} throughout."
    first = _leading(leaders[:cut])
    then = _leading(leaders[cut:])
    until = position(budget.positions[cut])
    return f"{tuned} {what} belongs to {first} up to {budget.unit} {until}, and after that to {then}."


def _leading(leaders: Sequence[str | None]) -> str:
    counts = Counter(name for name in leaders if name)
    names = joined([name for name, _ in counts.most_common(2)], "or") or "none"
    return f"{names} for the most part" if len(counts) > 2 else names
