"""What limits a verdict: failures, an unequal contest, and how sure it is. Each remark is whole by itself."""

import math
import shlex
from collections import Counter
from collections.abc import Iterator

import numpy as np

from pipeline.analysis import measures
from pipeline.analysis.failures import count_failures
from pipeline.analysis.outcomes import Comparison, Study
from pipeline.analysis.rank_sum import usual_tunings
from pipeline.analysis.tuning_gains import gains, tuned_measure
from pipeline.analysis.verdict import Pair, Verdict
from pipeline.report.wording import in_proportion, in_words, joined, position
from tasks.messages import counted

# A single run that leads every optimizer's usual result by this share of the whole fall is worth a warning.
_NOTABLE_SHARE = 0.05
_BRIEF_LEAD = 0.1  # of the points


def remarks(comparison: Comparison, verdict: Verdict) -> list[str]:
    return [
        *_failures(comparison),
        *filter(None, [comparison.advice]),
        *comparison.caveats,
        *comparison.hints,
        *_basis(comparison),
        *_lucky_run(comparison),
        *_edges(comparison),
        *_what_tuning_buys(comparison),
        *_shorter_budget(comparison, verdict),
        *_intervals(comparison, verdict),
        *_confidence(comparison, verdict),
    ]


def early_lead(verdict: Verdict) -> int:
    """The last point led by one that ends clearly behind, or else by one that led for long. 0 if there is none."""
    leaders = verdict.leaders
    behind = {pair.second for pair in verdict.pairs if pair.first == verdict.ranking[0] and pair.outcome == "better"}
    lasting = {name for name, count in Counter(leaders).items() if count >= _BRIEF_LEAD * len(leaders)}
    others = set(leaders) - {*leaders[-1:], None}
    early = behind & others or lasting & others or others
    return max((point for point, name in enumerate(leaders, 1) if name in early), default=0)


def unread_batch_size(optimizer: str, study: Study) -> list[str]:
    finished = [trial.trajectory for trial in study.trials if trial.trajectory.state == "complete"]
    if not ("batch_size" in study.searched and finished and all(each.ignores_batch_size for each in finished)):
        return []
    return [f"The loop never read the batch_size that {optimizer} searched; use it, or pin optimizer.batch_size."]


def _failures(comparison: Comparison) -> Iterator[str]:
    fresh = measures.reruns(comparison)
    for name in comparison.contestants:
        if name not in fresh:
            yield f"{name} has no result: none of its trials completed."
    for name, contestant in comparison.contestants.items():
        if failed := [failure for trial in contestant.trials if (failure := trial.trajectory.failure)]:
            count = f"{len(failed)} of its {len(contestant.trials)} trials"
            yield f"{name} failed in {count}, which rank last. The first: {failed[0].cause.rstrip('.')}."
    if len(fresh) and all(count_failures(runs, comparison.largest_class_share) == len(runs) for runs in fresh.values()):
        return  # the verdict says so
    for name, runs in fresh.items():
        causes = {state: sum(run.trajectory.state == state for run in runs) for state in ("diverged", "failed")}
        useless = count_failures(runs, comparison.largest_class_share) - sum(causes.values())
        causes |= {"did no better than predicting one class": useless}
        if found := [f"{cause} in {count}" for cause, count in causes.items() if count]:
            yield f"{name} {joined(found)} of {counted(len(runs), 'fresh run')}."


def _basis(comparison: Comparison) -> Iterator[str]:
    measure = measures.deciding_measure(comparison)
    if measure is None or measure is measures.OBJECTIVE:
        return
    if measure.read_off or measures.share_objective(comparison):
        reason = f"The settings were chosen by {in_words(comparison.criterion)}"
    else:
        reason = "The settings differ in λ and their objectives are not comparable"
    yield f"{reason}, so they are judged by {measure.label}."
    if measure in measures.ON_VALIDATION_ROWS:
        yield "There is no test data, and the validation data also chose the settings: it flatters them."


def _lucky_run(comparison: Comparison) -> Iterator[str]:
    finals = measures.usual_finals(comparison) if measures.deciding_curve(comparison) == "objective" else []
    if not finals or math.isinf(finals[0]) or not measures.share_objective(comparison):
        return
    runs = next(iter(measures.reruns(comparison).values()))
    best = measures.best_seen(comparison)[runs[0].params.get("l2")]
    if finals[0] - best > _NOTABLE_SHARE * (measures.start(comparison) - best):
        yield (
            f"One run reached an objective of {best:.3g}, but no optimizer gets under {finals[0]:.3g} on most "
            "seeds: luck matters here, as it does where there are several local minima."
        )


def _edges(comparison: Comparison) -> Iterator[str]:
    if on_edge := [name for name, contestant in comparison.contestants.items() if contestant.edges]:
        yield f"A wider search might improve {joined(on_edge)}: a setting is at the end of its range."


def _what_tuning_buys(comparison: Comparison) -> Iterator[str]:
    """Both ends are on fresh seeds."""
    measure = tuned_measure(comparison)
    bought = {}
    lost = []
    for name, each in gains(comparison).items():
        before, after = (float(np.median(x)) if len(x) else math.nan for x in (each.defaults, each.confirmed))
        if math.isinf(before):
            lost.append(name)
        elif math.isfinite(before - after):
            gain = measure.sign * (before - after)
            bought[name] = gain / (1 if measure.higher_is_better else abs(before) or 1), gain, before
    order = sorted(bought, key=bought.__getitem__)
    parts = []
    for name in dict.fromkeys(order[:1] + order[-1:]):
        _, gain, before = bought[name]
        parts.append(f"{in_proportion(measure.name, abs(gain), before)} {'worse' if gain < 0 else 'better'} for {name}")
    found = []
    if parts:
        extent = f"from {parts[0]} to {parts[1]}" if len(parts) > 1 else parts[0]
        found.append(f"against the defaults, the {measure.short_label} is {extent}")
    if lost:
        found.append(f"{joined(lost)} diverged or failed untuned")
    if found:
        yield f"What tuning buys, on fresh seeds: {', and '.join(found)}."


def _shorter_budget(comparison: Comparison, verdict: Verdict) -> Iterator[str]:
    if (cut := early_lead(verdict)) and verdict.leaders[-1] and verdict.ranking[0] not in verdict.learned_nothing:
        budget = comparison.budget
        key = f"{budget.axis}={position(budget.positions[cut])}"
        how = "shorten the loop." if budget.is_own else _with_key(comparison, key)
        yield f"An early lead is no advice for a shorter budget, for which all must be tuned anew. For that, {how}"


def _intervals(comparison: Comparison, verdict: Verdict) -> Iterator[str]:
    """Of the pairs that are open against the first, so that a reader can see whether that matters."""
    if verdict.has_enough and verdict.ranking[0] not in verdict.learned_nothing and len(verdict.in_the_running) > 1:
        leader, *others = verdict.in_the_running
        bounds = [f"{interval_in_words(comparison, verdict.pair(leader, name), leader)} than {name}" for name in others]
        yield f"What is still possible: {leader} is {'; '.join(bounds)}."


def interval_in_words(comparison: Comparison, pair: Pair, subject: str) -> str:
    measure = measures.shown_measure(comparison)
    other = pair.second if subject == pair.first else pair.first
    base = float(np.median(measure.of_samples(measures.samples(comparison)[other])))
    sign = measure.sign * (1 if subject == pair.first else -1)
    low, high = sorted(sign * end for end in (pair.difference.low, pair.difference.high))
    better, worse = (
        "any amount" if math.isinf(end) else f"at most {in_proportion(pair.tested, max(0.0, end), base)}"
        for end in (-low, high)
    )
    if better == worse:
        return f"{better} better or worse"
    return f"{better} better or {worse if math.isinf(low) else worse.removeprefix('at most ')} worse"


def _confidence(comparison: Comparison, verdict: Verdict) -> Iterator[str]:
    if not verdict.pairs or verdict.ranking[0] in verdict.learned_nothing:
        return
    if verdict.has_enough:
        unit = counted(measures.sample_count(comparison), "tuning" if verdict.scope == "optimizers" else "seed")
        evidence = f"looks at {joined(list(map(str, verdict.looks)))} tunings" if len(verdict.looks) > 1 else unit
        also = ", and so is that of calling any equivalent that are not" if verdict.margin else ""
        yield (
            f"Over {counted(len(verdict.pairs), 'pair')} and {evidence}, the "
            f"chance of calling any equal {verdict.scope} different is at most {100 * verdict.level:g}%{also}."
        )
    first_look = comparison.first_look or usual_tunings(len(verdict.pairs), verdict.level)
    if verdict.scope == "settings":
        yield (
            "Each optimizer was tuned once, and another tuning could turn the order round. "
            f"For a verdict on the optimizers themselves, {_with_key(comparison, f'tunings={first_look}')}"
        )
    elif verdict.in_the_running and not verdict.looks and (verdict.tunings == first_look or not verdict.has_enough):
        yield f"To tune on until it is decided, at the same level, {_with_key(comparison, 'tunings=auto')}"


def _with_key(comparison: Comparison, override: str) -> str:
    """The end of a sentence. It is the whole command, if one was typed."""
    dropped = (f"{override.partition('=')[0]}=", "recompute=")
    typed = [word for word in comparison.command if not word.lstrip("+").startswith(dropped)]
    at = next((index for index, word in enumerate(typed) if word.startswith("--")), len(typed))
    return f"run: {shlex.join([*typed[:at], override, *typed[at:]])}" if typed else f"add {override}."
