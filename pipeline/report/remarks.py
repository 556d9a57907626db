"""The remarks below a verdict: unsuccessful runs, an unequal comparison, and how sure the verdict is.

Each remark makes sense by itself.
"""

import math
import shlex
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pipeline.analysis import metrics
from pipeline.analysis.deciding import median_start, objective_decides, shown_metric
from pipeline.analysis.gaps import best_objectives
from pipeline.analysis.metrics import Metric
from pipeline.analysis.outcomes import Comparison, Study
from pipeline.analysis.rank_sum import usual_tunings
from pipeline.analysis.samples import median_result, runs_by_optimizer, sample_count, sampled_runs, share_objective
from pipeline.analysis.tuning_gains import gains_by_optimizer, tuned_metric
from pipeline.analysis.verdict import Pair, Verdict
from pipeline.report.budget_advice import budgets_around
from pipeline.report.failures import describe_failed_selection
from pipeline.report.leads import end_of_early_lead
from pipeline.report.metric_remarks import metric_remarks
from pipeline.report.seeding import identical_runs_remarks
from pipeline.report.wording import (
    format_difference,
    format_relative_difference,
    format_two_values,
    join_names,
)
from tasks.messages import Remark, counted

BEFORE_COMMAND = "run: "  # in a remark, what follows this is a command to copy

# A single run that beats every optimizer's typical result by this share of the whole improvement is worth a warning.
_OUTLIER_SHARE = 0.05


def remarks_on(comparison: Comparison, verdict: Verdict) -> list[str]:
    """Return all remarks on a verdict, the most serious first."""
    return [
        *warnings_on(comparison, verdict),
        *_gain_from_tuning(comparison),
        *_other_budgets(comparison, verdict),
        *_undecided_intervals(comparison, verdict),
        *_error_rate(comparison, verdict),
        *_more_tunings(comparison, verdict),
    ]


def warnings_on(comparison: Comparison, verdict: Verdict) -> list[str]:
    """Return the remarks on what went wrong or limits the verdict, which a summary of several budgets repeats."""
    return [
        *_nothing_to_recommend(comparison),
        *identical_runs_remarks(comparison, verdict),
        *_failed_trials(comparison),
        *_unsuccessful_fresh_runs(comparison),
        *filter(None, [comparison.advice]),
        *map(str, comparison.caveats),
        *comparison.hints,
        *metric_remarks(comparison),
        *_outlying_run(comparison),
        *_narrow_ranges(comparison),
    ]


def unread_batch_size_remarks(optimizer: str, study: Study) -> list[Remark]:
    """Return a list with a warning if the study searched a batch size that the user's loop never read, or else []."""
    completed = [trial.trajectory for trial in study.trials if trial.trajectory.state == "complete"]
    was_never_read = bool(completed) and all(trajectory.ignores_batch_size for trajectory in completed)
    if "batch_size" not in study.searched or not was_never_read:
        return []
    finding = f"The loop never read the batch_size that {optimizer} searched"
    return [Remark(finding, suggestion="use it, or pin optimizer.batch_size")]


def unread_batch_size(optimizer: str, study: Study) -> list[str]:
    """Return the warning on a batch size that the user's loop never read, if any, as lines to print."""
    return [str(remark) for remark in unread_batch_size_remarks(optimizer, study)]


def tested_metric(comparison: Comparison, pair: Pair) -> Metric:
    """Return the metric on which a pair was tested: the verdict's, or the speed if both always end alike."""
    speed = metrics.passes_to_settle(comparison.resolution)
    return speed if pair.tested == speed.name else shown_metric(comparison)


def describe_interval(comparison: Comparison, pair: Pair, subject: str) -> str:
    """Return how much better or worse `subject` may be than the pair's other optimizer, by the confidence interval.

    An example is "up to 3% better or up to 1% worse".
    """
    metric = shown_metric(comparison)
    is_first = subject == pair.first
    others_median = median_result(comparison, metric, pair.second if is_first else pair.first)
    sign = metric.sign if is_first else -metric.sign
    low, high = sorted([sign * pair.difference.low, sign * pair.difference.high])  # positive: the subject is worse

    tested = tested_metric(comparison, pair)
    has_percentages = not abs(others_median) <= -low < math.inf  # a loss cannot be more than 100% better

    def bound(difference: float) -> str:
        if math.isinf(difference):
            return "any amount"
        if has_percentages:
            return f"up to {format_relative_difference(tested, max(0.0, difference), others_median)}"
        return f"up to {format_difference(tested, max(0.0, difference))}"

    better = bound(-low)
    worse = bound(high)
    if better == worse:
        return f"{better} better or worse"
    if high <= 0:
        return f"{better} better but no worse"
    if low >= 0:
        return f"{worse} worse but no better"
    return f"{better} better or {worse} worse"


def _nothing_to_recommend(comparison: Comparison) -> Iterator[str]:
    """Yield a remark on each optimizer that completed no trial, or then diverged or failed on every fresh seed."""
    for name, contestant in comparison.contestants.items():
        if not contestant.reruns:
            yield f"{name} has no result: none of its trials completed."
        elif not contestant.recommended:
            subject = f"{name} has no {'hyperparameters to recommend' if contestant.has_result else 'result'}"
            yield f"{subject}: {describe_failed_selection(contestant.reruns)}"


def _failed_trials(comparison: Comparison) -> Iterator[str]:
    """Yield a remark on each optimizer whose trials raised errors."""
    for name, contestant in comparison.contestants.items():
        failures = [trial.trajectory.failure for trial in contestant.trials if trial.trajectory.failure]
        if failures:
            yield (
                f"{name} failed in {len(failures)} of its {len(contestant.trials)} trials, which rank last. "
                f"The first error was: {failures[0].cause.rstrip('.')}."
            )


def _unsuccessful_fresh_runs(comparison: Comparison) -> Iterator[str]:
    """Yield a remark on each optimizer with fresh runs that diverged, failed or learned nothing."""
    all_runs = sampled_runs(comparison)
    if metrics.count_unsuccessful(all_runs, comparison.largest_class_share) == len(all_runs):
        return  # the headline says so
    for name, runs in runs_by_optimizer(comparison).items():
        states = Counter(run.trajectory.state for run in runs)
        unsuccessful = metrics.count_unsuccessful(runs, comparison.largest_class_share)
        counts = {
            "diverged": states["diverged"],
            "failed": states["failed"],
            "did no better than predicting one class": unsuccessful - states["diverged"] - states["failed"],
        }
        causes = [f"{cause} in {count}" for cause, count in counts.items() if count]
        if causes:
            yield f"{name} {join_names(causes)} of {counted(len(runs), 'fresh run')}."


def _outlying_run(comparison: Comparison) -> Iterator[str]:
    """Yield a warning if a single run got far below every median objective that the tables list.

    The tables list two medians for each optimizer: one over all of its tunings, and one for its recommended
    hyperparameters on the seeds that all optimizers share. "Far" is measured against the whole improvement from the
    starting objective to that single run.
    """
    if not objective_decides(comparison) or not share_objective(comparison):
        return
    medians = []
    for name in runs_by_optimizer(comparison):
        on_shared_seeds = float(np.median(metrics.OBJECTIVE.values(comparison.contestants[name].reruns)))
        medians += [median_result(comparison, metrics.OBJECTIVE, name), on_shared_seeds]
    best_median = min(medians, default=math.inf)
    if math.isinf(best_median):
        return
    l2 = sampled_runs(comparison)[0].params.get("l2")
    best = best_objectives(comparison)[l2]
    if best_median - best > _OUTLIER_SHARE * abs(median_start(comparison) - best):
        best_text, median_text = format_two_values(metrics.OBJECTIVE, best, best_median)
        yield (
            f"One run reached an objective of {best_text}, but the best median of any {comparison.noun} is "
            f"{median_text}. The variance between runs is large here, as it is where there are several local minima."
        )


def _narrow_ranges(comparison: Comparison) -> Iterator[str]:
    """Yield a remark that names the optimizers with a selected hyperparameter at an end of its search range."""
    on_edge = [name for name, contestant in comparison.contestants.items() if contestant.edges]
    if on_edge:
        yield (
            f"A wider search might improve {join_names(on_edge)}: "
            "a selected hyperparameter is at the end of its search range."
        )


class _Gain(NamedTuple):
    """One optimizer's medians on fresh seeds, before and after tuning. Gains sort from the smallest to the largest."""

    relative: float  # the improvement: of a loss as a share of `default`, and of any other metric as it is
    absolute: float  # the improvement in the metric's unit; negative if tuning made it worse
    default: float
    tuned: float


def _gain_from_tuning(comparison: Comparison) -> Iterator[str]:
    """Yield a remark on how tuning changed the results, for the optimizers that gained most and least."""
    metric = tuned_metric(comparison)
    by_name = {}
    unsuccessful_at_defaults = []
    for name, values in gains_by_optimizer(comparison).items():
        if not len(values.defaults):
            continue
        default = float(np.median(values.defaults))
        tuned = float(np.median(values.confirmed))  # of the selected hyperparameters
        if math.isinf(default):
            unsuccessful_at_defaults.append(name)
        elif math.isfinite(default - tuned):
            absolute = metric.sign * (default - tuned)
            scale = abs(default) if metric.unit == "loss" and default else 1
            by_name[name] = _Gain(absolute / scale, absolute, default, tuned)

    def change(name: str) -> str:
        """Return an optimizer's change in words, such as "from 0.5 to 0.2 for sgd (60% better)"."""
        gain = by_name[name]
        before, after = format_two_values(metric, gain.default, gain.tuned)
        size = format_relative_difference(metric, abs(gain.absolute), gain.default)
        if abs(gain.absolute) <= comparison.resolution * abs(gain.default):  # rounding
            before, after = format_two_values(metric, gain.default, gain.default)
            note = " (no change)"
        elif size == "0.001%":  # the smallest size that is ever shown
            note = f" (at most about {size} {'better' if gain.absolute > 0 else 'worse'})"
        elif size == "100%" and gain.absolute > 0:
            note = ""  # a rounded "100% better" would read as if the loss had reached 0
        else:
            note = f" ({size} {'better' if gain.absolute > 0 else 'worse'})"
        return f"from {before} to {after} for {name}{note}"

    sentences = []
    largest_first = sorted(by_name, key=by_name.__getitem__)[::-1]
    if largest_first:
        shown = largest_first if len(largest_first) <= 2 else [largest_first[0], largest_first[-1]]
        sentences.append(
            f"Compared with the default hyperparameters, tuning took the median {metric.short_label} on fresh seeds "
            f"{join_names([change(name) for name in shown])}."
        )
    if len(largest_first) > 2:
        sentences.append(f"No other {comparison.noun} gained more than the first, or less than the second.")
    if unsuccessful_at_defaults:
        sentences.append(
            f"With the default hyperparameters, {join_names(unsuccessful_at_defaults)} diverged or failed."
        )
    if sentences:
        yield " ".join(sentences)


def _other_budgets(comparison: Comparison, verdict: Verdict) -> Iterator[str]:
    """Yield a warning against reading an early lead as a result for a shorter budget, if the lead changes."""
    if comparison.budget_count > 1:  # the other budgets have been compared
        return
    last_early_point = end_of_early_lead(verdict)
    if not last_early_point or not verdict.leaders[-1] or verdict.ranking[0] in verdict.learned_nothing:
        return
    if verdict.self_seeded:  # then the verdict's text does not say who leads early, so there is no need to warn
        return
    budget = comparison.budget
    if budget.is_reported:  # a user's training loop sets its own length
        how = "add budgets=[A,B,C] and budget_key=NAME, where NAME is the argument that sets the length of a run."
    else:
        budgets = f"budgets={budgets_around(budget, budget.positions[last_early_point])}"
        if any(word.startswith("tasks=") for word in comparison.command):
            how = f"compare on this task alone, with {budgets}."
        else:
            how = _advise_override(comparison, budgets, replaces="passes")
    yield (
        f"An early lead does not show which {comparison.noun} is best on a shorter budget, since all were tuned "
        f"for the full one. To find where the order turns, {how}"
    )


def _undecided_intervals(comparison: Comparison, verdict: Verdict) -> Iterator[str]:
    """Yield how far the leader may be from each optimizer that it does not clearly differ from.

    The confidence intervals let a reader see whether the undecided difference could matter. `in_the_running` lists
    the leader and then those optimizers.
    """
    if not verdict.has_enough_samples or verdict.ranking[0] in verdict.learned_nothing:
        return
    if len(verdict.in_the_running) < 2 or not verdict.has_error_rate:
        return
    leader, *rivals = verdict.in_the_running
    bounds = [f"{describe_interval(comparison, verdict.pair(leader, name), leader)} than {name}" for name in rivals]
    yield f"Within the confidence intervals, {leader} could be {'; '.join(bounds)}."


def _error_rate(comparison: Comparison, verdict: Verdict) -> Iterator[str]:
    """Yield the family-wise error rate of the verdict, and the evidence that it rests on."""
    if not verdict.pairs or verdict.ranking[0] in verdict.learned_nothing or not verdict.has_enough_samples:
        return
    if not verdict.has_error_rate:
        return
    if len(verdict.looks) > 1:
        evidence = f"with interim analyses after {join_names([str(count) for count in verdict.looks])} tunings"
    else:
        unit = "tuning" if verdict.scope == "optimizers" else "seed"
        evidence = f"on {counted(sample_count(comparison), unit)} of each"
    remark = (
        f"The chance of reporting any difference that is not real is at most {100 * verdict.level:.3g}% "
        f"(the family-wise error rate over {counted(len(verdict.pairs), 'pair')} of {comparison.noun}s, {evidence})."
    )
    if comparison.budget_count > 1:
        remark += f" That is this budget's share of the error rate over all {comparison.budget_count} budgets."
    if len(verdict.identical_runs) > 1:
        remark += f" It does not cover the pairs among {join_names(verdict.identical_runs)}, which no seed changes."
    if verdict.margin:
        remark += " The same bound holds for wrongly calling any pair equivalent."
    yield remark


def _more_tunings(comparison: Comparison, verdict: Verdict) -> Iterator[str]:
    """Yield a suggestion to add tunings, if there was only one of each optimizer or the result is still undecided.

    tunings=auto adds tunings until the result is clear. It is suggested only if it was not in use (`looks` is
    empty), and the tunings so far are either the number that it starts with or too few for any test.
    """
    if not verdict.pairs or verdict.ranking[0] in verdict.learned_nothing:
        return
    usual_count = comparison.first_analysis_size or usual_tunings(len(verdict.pairs), verdict.level)
    is_undecided = bool(verdict.in_the_running)
    can_continue = not verdict.looks and (verdict.tunings == usual_count or not verdict.has_enough_samples)
    if verdict.scope == "settings":
        yield (
            f"Each {comparison.noun} was tuned once, and another tuning could reverse the order. "
            f"For a verdict on the {comparison.noun}s themselves, "
            f"{_advise_override(comparison, f'tunings={usual_count}')}"
        )
    elif is_undecided and can_continue:
        condition = ", at the same error rate" if verdict.has_error_rate else ""
        yield f"To add tunings until the result is clear{condition}, {_advise_override(comparison, 'tunings=auto')}"


def _advise_override(comparison: Comparison, override: str, replaces: str = "") -> str:
    """Return the end of a sentence that tells the user to add an override, such as "tunings=auto".

    If the comparison came from the command line, the sentence gives the whole new command. That command leaves out
    any earlier value of the same key or of the key `replaces`, and `recompute`, so that finished work is reused.
    """
    key = override.partition("=")[0]
    dropped = (f"{key}=", f"{replaces or key}=", "recompute=")
    words = [word for word in comparison.command if not word.lstrip("+").startswith(dropped)]
    if not words:
        return f"add {override}."
    first_flag = next((index for index, word in enumerate(words) if word.startswith("--")), len(words))
    words.insert(first_flag, override)
    return BEFORE_COMMAND + shlex.join(words)
