"""What limits a verdict: failures, an unequal contest, and how sure it is. Each remark is whole by itself."""

import math
import shlex
from collections.abc import Iterator

from pipeline.analysis import measures
from pipeline.analysis.failures import count_failures
from pipeline.analysis.outcomes import Comparison, Study
from pipeline.analysis.rank_sum import usual_tunings
from pipeline.analysis.verdict import Verdict
from pipeline.report.wording import joined
from tasks.messages import counted

# A single run that leads every optimizer's usual result by this share of the whole fall is worth a warning.
_NOTABLE_SHARE = 0.05
_PROMISING = 0.1  # a p-value at which twice the evidence would often settle a pair


def remarks(comparison: Comparison, verdict: Verdict) -> list[str]:
    return [
        *_failures(comparison),
        *filter(None, [comparison.cure]),
        *comparison.caveats,
        *_basis(comparison),
        *_lucky_run(comparison),
        *_edges(comparison),
        *_confidence(comparison, verdict),
    ]


def stronger_keys(verdict: Verdict) -> str:
    return f"tunings={usual_tunings(len(verdict.pairs), verdict.level)}"


def unread_batch_size(optimizer: str, study: Study) -> list[str]:
    finished = [trial.trajectory for trial in study.trials if trial.trajectory.state == "complete"]
    if not ("batch_size" in study.searched and finished and all(each.ignores_batch_size for each in finished)):
        return []
    return [f"The loop never read the batch_size that {optimizer} searched; use it, or pin optimizer.batch_size."]


def _failures(comparison: Comparison) -> Iterator[str]:
    fresh = measures.reruns(comparison)
    for name in comparison.contenders:
        if name not in fresh:
            yield f"{name} has no result: none of its trials completed."
    for name, contender in comparison.contenders.items():
        if failed := [failure for trial in contender.trials if (failure := trial.trajectory.failure)]:
            count = f"{len(failed)} of its {len(contender.trials)} trials"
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
        reason = f"The settings were chosen by {comparison.criterion.replace('_', ' ')}"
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
    if on_edge := [name for name, contender in comparison.contenders.items() if contender.edges]:
        yield f"A wider search might improve {joined(on_edge)}: a setting is at the end of its range."


def _confidence(comparison: Comparison, verdict: Verdict) -> Iterator[str]:
    if not verdict.pairs or verdict.ranking[0] in verdict.learned_nothing:
        return
    leader, unit = verdict.ranking[0], "tuning" if verdict.scope == "optimizers" else "seed"
    if verdict.has_enough:
        count = measures.sample_count(comparison)
        close = [
            pair.second
            for pair in verdict.pairs
            if pair.first == leader and pair.outcome == "unclear" and pair.p_value <= _PROMISING
        ]
        if close:
            yield f"More {unit}s may well separate {leader} from {joined(close)}: try {unit}s={2 * count}."
        yield (
            f"Over {counted(len(verdict.pairs), 'pair')} and {counted(count, unit)}, the "
            f"chance of calling any equal {verdict.scope} different is at most {100 * verdict.level:g}%."
        )
    if verdict.scope == "settings":
        typed = [word for word in comparison.command if not word.lstrip("+").startswith(("tunings=", "recompute="))]
        at = next((index for index, word in enumerate(typed) if word.startswith("--")), len(typed))
        how = f"run: {shlex.join([*typed[:at], stronger_keys(verdict), *typed[at:]])}" if typed else None
        yield (
            "Each optimizer was tuned once, and another tuning could turn the order round. "
            f"For a verdict on the optimizers themselves, {how or f'add {stronger_keys(verdict)}.'}"
        )
