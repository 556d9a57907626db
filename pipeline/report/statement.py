"""A verdict in at most three sentences: who wins, by how much, and who leads at which point of the budget.

"Clearly" always means significantly, after the correction for multiple comparisons.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from pipeline.analysis import metrics
from pipeline.analysis.deciding import deciding_metric
from pipeline.analysis.metrics import Metric
from pipeline.analysis.outcomes import Comparison
from pipeline.analysis.samples import best_medians, has_curve, median_result, runs_by_optimizer
from pipeline.analysis.verdict import Pair, Verdict
from pipeline.report import classifiers
from pipeline.report.leads import who_leads_when
from pipeline.report.metric_remarks import why_no_metric
from pipeline.report.remarks import remarks_on
from pipeline.report.seeding import USE_RUN_SEED, describe_identical_runs, describe_self_seeding
from pipeline.report.wording import (
    capitalized,
    describe_sampling,
    format_difference,
    format_position,
    format_two_values,
    join_names,
    names_or_count,
)
from tasks.messages import counted


@dataclass(frozen=True)
class Headline:
    """The parts of a verdict's first sentence. `str(headline)` is the whole sentence."""

    finding: str
    sampling: str = ""  # how rows were drawn, which is a condition of the finding and so is always quoted with it
    suggestion: str = ""  # what the user can do to get a verdict
    is_for_one_tuning: bool = False  # then the finding is about the selected hyperparameters, not the optimizers
    identical_runs: str = ""  # a clause on seeds that changed nothing, which weakens the finding

    def __str__(self) -> str:
        sentence = self.finding
        if self.sampling:
            sentence += f" ({self.sampling})"
        if self.suggestion:
            sentence += f", so {self.suggestion}"
        if self.identical_runs:
            sentence += f"; {self.identical_runs}"
        if self.is_for_one_tuning:
            sentence += "; this holds only for the selected hyperparameters"
        return f"{sentence}."


@dataclass(frozen=True)
class Statement:
    """A verdict in words."""

    headline_parts: Headline
    details: tuple[str, ...]  # the sentences after the headline
    remarks: tuple[str, ...]  # what limits the verdict, to be shown below it

    @property
    def headline(self) -> str:
        """The first sentence, which says who wins."""
        return str(self.headline_parts)

    @property
    def finding(self) -> str:
        """The headline without any suggestion, for a caption in a paper."""
        return str(replace(self.headline_parts, suggestion=""))

    @property
    def text(self) -> str:
        """The headline and the details, as one paragraph."""
        return " ".join((self.headline, *self.details))

    def as_json(self) -> dict[str, object]:
        """Return the statement's fields in result.json."""
        return {"text": self.text, "headline": self.headline, "details": [*self.details], "remarks": [*self.remarks]}


def state_verdict(comparison: Comparison, verdict: Verdict) -> Statement:
    """Return the verdict in words, with the remarks that limit it."""
    headline, details = _headline_and_details(comparison, verdict)
    if verdict.sampling:
        is_equal = len(set(verdict.sampling.values())) == 1
        headline = replace(headline, sampling=describe_sampling(verdict.sampling) if is_equal else "unequal sampling")
    remarks = [remark for remark in remarks_on(comparison, verdict) if remark not in details]
    return Statement(headline, tuple(filter(None, details)), tuple(remarks))


def _headline_and_details(comparison: Comparison, verdict: Verdict) -> tuple[Headline, list[str]]:
    """Return a verdict's first sentence and the sentences that follow it, some of which may be empty."""
    metric = deciding_metric(comparison)
    runs = runs_by_optimizer(comparison)
    ranked = [name for name in verdict.ranking if name in runs]
    if not ranked:
        return Headline("No optimizer has a result"), []
    if verdict.self_seeded:
        reason = f"{describe_self_seeding(verdict.self_seeded)}, so runs on fresh seeds are not independent"
        return Headline(f"No verdict: {reason}"), [USE_RUN_SEED]
    if ranked[0] in verdict.learned_nothing:
        return Headline(f"{_who_learned_nothing(comparison, verdict)}, so none is named best"), [comparison.advice]

    def opening(clause: str) -> str:
        """Return the clause as the headline's finding. Optimizers that learned nothing are mentioned first."""
        if verdict.learned_nothing:
            return f"{_who_learned_nothing(comparison, verdict)}; {clause}"
        return clause

    def capitalized_opening(clause: str) -> str:
        """Return `opening(clause)` with a capital. The clause must not begin with an optimizer's name."""
        return capitalized(opening(clause))

    if metric is None:
        return Headline(capitalized_opening(f"no verdict: {why_no_metric(comparison)}")), []
    if not any(np.isfinite(metric.values(fresh_runs)).any() for fresh_runs in runs.values()):
        goal = "reached the target" if metric.is_cost_of_target else "finished"
        return Headline(capitalized_opening(f"no verdict: no run on a fresh seed {goal}")), []
    second_sentence = _by_how_much(comparison, verdict, metric, ranked)
    if len(ranked) == 1:
        finding = capitalized_opening(f"only {ranked[0]} has a result, so there is nothing to compare it with")
        return Headline(finding), [second_sentence]

    if not verdict.best and not best_medians(comparison, metric):
        goal = "reaches the target" if metric.is_cost_of_target else "finishes"
        finding = capitalized_opening(f"no verdict: no optimizer {goal} often enough to have a median")
        suggestion = ""
    elif verdict.has_enough_samples:
        finding = opening(_who_wins(comparison, verdict, metric, ranked))
        suggestion = ""
    else:
        shortage, suggestion = _too_few_samples(verdict, len(ranked))
        finding = capitalized_opening(f"no clear difference: {shortage}")
    finding += _test_loss_disagrees(comparison, verdict)
    headline = Headline(
        finding,
        suggestion=suggestion,
        is_for_one_tuning=verdict.scope == "settings",
        identical_runs=describe_identical_runs(comparison, verdict),
    )
    return headline, [second_sentence, who_leads_when(comparison, verdict)]


def _who_learned_nothing(comparison: Comparison, verdict: Verdict) -> str:
    """Return the start of a sentence that names the optimizers that mostly learned nothing, and says how."""
    runs = runs_by_optimizer(comparison)
    names = verdict.learned_nothing
    baseline = comparison.largest_class_share
    shares = [np.mean([metrics.learned_nothing(run, baseline) for run in runs[name]]) for name in names]
    is_most = min(shares) > 0.5
    if len(names) == 1:
        subject = f"In {'most' if is_most else 'half'} of its runs, {names[0]}"
    else:
        who = "every optimizer" if len(names) == len(runs) else f"each of {join_names(names)}"
        subject = f"In {'most' if is_most else 'at least half of the'} runs, {who}"
    their_runs = [run for name in names for run in runs[name]]
    return f"{subject} {classifiers.describe_no_learning(their_runs, comparison.largest_class_share)}"


def _too_few_samples(verdict: Verdict, optimizers: int) -> tuple[str, str]:
    """Return a clause that says that no test could have been significant, and the suggestion that fixes that."""
    if verdict.scope == "optimizers":
        samples = counted(verdict.tunings, "tuning")
        override = f"tunings={verdict.tunings_needed}"
    else:
        samples = counted(verdict.seeds, "seed")
        override = f"seeds={verdict.seeds_needed}"
    return f"{samples} cannot tell {optimizers} optimizers apart", f"use {override} or more"


def _who_wins(comparison: Comparison, verdict: Verdict, metric: Metric, ranked: list[str]) -> str:
    """Return the clause that says how the leader stands against the others. It begins with the leader's name."""
    leader = ranked[0]
    pairs = {name: verdict.pair(leader, name) for name in ranked[1:]}
    tied = {name: pair for name, pair in pairs.items() if pair.is_tied}
    equivalent = [name for name, pair in pairs.items() if pair.outcome == "equivalent"]
    undecided = [name for name, pair in pairs.items() if pair.outcome == "unclear"]
    reservation = f", with no clear difference from {names_or_count(undecided)}" if undecided else ""
    if tied:
        speed = _who_is_faster(comparison, verdict, tied)
        return f"{join_names([leader, *tied])} tie at the same {metric.label}{speed}{reservation}"
    if verdict.lower_test_loss:
        return f"{leader} is {'best' if verdict.best else 'ahead'} on the training objective"
    if verdict.best:
        return f"{leader} is best on {metric.label}"
    if equivalent:
        margin = f"within a margin of {format_difference(metric, verdict.margin or 0)} in {metric.label}"
        return f"{leader} is equivalent to {names_or_count(equivalent, 'and')}, {margin}{reservation}"
    at_the_top = best_medians(comparison, metric)
    if leader not in at_the_top:  # one that was beaten at an interim analysis has kept the best median
        return f"{leader} is unbeaten on {metric.label}{reservation}"
    sharing = [name for name in ranked if name in at_the_top]
    if len(sharing) == 1:
        return f"{leader} has the best median {metric.label}{reservation}"
    others = [name for name in undecided if name not in sharing]
    reservation = f", with no clear difference from {names_or_count(others)}" if others else ""
    return f"{join_names(sharing)} share the best median {metric.label}{reservation}"


def _test_loss_disagrees(comparison: Comparison, verdict: Verdict) -> str:
    """Return a clause to append if an optimizer that lost on the objective has the lower test loss, or else ""."""
    other = verdict.lower_test_loss
    if not other:
        return ""
    others_loss, leaders_loss = format_two_values(
        metrics.TEST_LOSS,
        median_result(comparison, metrics.TEST_LOSS, other),
        median_result(comparison, metrics.TEST_LOSS, verdict.ranking[0]),
    )
    return f", but {other} has the lower test loss ({others_loss} against {leaders_loss})"


def _who_is_faster(comparison: Comparison, verdict: Verdict, tied: dict[str, Pair]) -> str:
    """Return a clause to append to a tie, on whether the leader reaches the common final value clearly sooner.

    `tied` has the leader's test against each optimizer that always ends at the same value as the leader.
    """
    leader = verdict.ranking[0]
    slower = [name for name, pair in tied.items() if pair.outcome == "faster" and pair.first == leader]
    if not slower:
        is_any_faster = any(pair.outcome == "faster" and pair.first in tied for pair in verdict.pairs)
        return "" if is_any_faster else ", which none of them reaches clearly sooner"
    speed = metrics.passes_to_settle(comparison.resolution)
    leaders_time = format_position(median_result(comparison, speed, leader))
    others_time = format_position(median_result(comparison, speed, slower[0]))
    unit = "steps" if comparison.budget.is_reported else "passes"  # a user's training loop reports steps
    return f", which {leader} reaches clearly before {join_names(slower)} ({leaders_time} {unit} against {others_time})"


def _by_how_much(comparison: Comparison, verdict: Verdict, metric: Metric, ranked: list[str]) -> str:
    """Return a verdict's second sentence: whom the leader beats, by how much, and how all do on the test rows.

    `ranked` has the optimizers with a result, the leader first. The sentence is "" if there is nothing to say.
    """
    leader = ranked[0]
    lead = _size_of_lead(comparison, verdict, metric, ranked)
    on_test_rows = _test_accuracies(comparison, verdict, ranked)
    lead_has_all_test_losses = lead and metric is metrics.TEST_LOSS and len(ranked) == 2
    if not on_test_rows and not lead_has_all_test_losses:
        on_test_rows = _test_losses(comparison, ranked)

    clauses = []
    beaten = [pair.second for pair in verdict.pairs if pair.first == leader and pair.outcome == "better"]
    if beaten:
        clauses.append(f"{leader} {'clearly beats' if verdict.has_error_rate else 'beats'} {join_names(beaten)}")
    if lead or on_test_rows:
        clauses.append(", and ".join(filter(None, [lead, on_test_rows])))
    if clauses and verdict.scope == "optimizers":
        # After several interim analyses (`looks`), optimizers that were decided early have fewer tunings.
        tunings = f"up to {verdict.tunings}" if len(verdict.looks) > 1 else verdict.tunings
        clauses[0] = f"Over {tunings} tunings of each, {clauses[0]}"
    elif clauses and not beaten:  # otherwise the sentence begins with an optimizer's name, which keeps its case
        clauses[0] = capitalized(clauses[0])

    runs = runs_by_optimizer(comparison)[leader]
    unsuccessful = metrics.count_unsuccessful(runs, comparison.largest_class_share)
    if unsuccessful:
        clauses.append(f"{leader} was unsuccessful in {unsuccessful} of its {counted(len(runs), 'run')}")
    return f"{'; '.join(clauses)}." if clauses else ""


def _size_of_lead(comparison: Comparison, verdict: Verdict, metric: Metric, ranked: list[str]) -> str:
    """Return a clause with the medians of the leader and one rival, or "" if there is no finite lead.

    The rival is the nearest optimizer that clearly differs from the leader, or else the nearest that does not tie.
    """
    leader = ranked[0]
    untied = [name for name in ranked[1:] if not verdict.pair(leader, name).is_tied]
    if not untied:
        return ""
    rival = next((name for name in untied if verdict.pair(leader, name).is_clear), untied[0])
    leaders_median = median_result(comparison, metric, leader)
    rivals_median = median_result(comparison, metric, rival)
    lead = metric.sign * (rivals_median - leaders_median)
    if not math.isfinite(lead) or lead <= comparison.resolution * abs(rivals_median):
        return ""

    leaders_text, rivals_text = format_two_values(metric, leaders_median, rivals_median)
    pair = verdict.pair(leader, rival)
    if pair.outcome == "better" and pair.first == leader:  # the clause before this one has named the leader
        clause = f"its median {metric.label} is {leaders_text} against {rivals_text} for {rival}"
    else:
        clause = f"the median {metric.label} is {leaders_text} for {leader} against {rivals_text} for {rival}"
    if metric.higher_is_better:
        return f"{clause} ({format_difference(metric, lead)} higher)"
    if metric.unit == "loss" and rivals_median:
        return clause + _percent_lower(lead / abs(rivals_median))
    return clause


def _percent_lower(share: float) -> str:
    """Return a relative lead as text to append, such as " (47% lower)".

    From 99% upwards the result is "", since the two values themselves then say more than a percentage.
    """
    if share >= 0.99:
        return ""
    if share < 1e-5:
        return " (less than 0.001% lower)"
    return f" ({100 * share:.2g}% lower)"


def _finite_medians(comparison: Comparison, metric: Metric, optimizers: list[str]) -> dict[str, float]:
    """Return each optimizer's median of `metric`, leaving out medians that are infinite through unsuccessful runs.

    The result is empty unless every finished run measured the metric.
    """
    if not has_curve(comparison, metric.name):
        return {}
    medians = {name: median_result(comparison, metric, name) for name in optimizers}
    return {name: value for name, value in medians.items() if math.isfinite(value)}


def _test_accuracies(comparison: Comparison, verdict: Verdict, ranked: list[str]) -> str:
    """Return a clause on the range of the median test accuracies and whether they differ, or "" if there are none."""
    medians = _finite_medians(comparison, metrics.TEST_ACCURACY, ranked)
    if not medians:
        return ""
    worst = min(medians, key=medians.__getitem__)
    best = max(medians, key=medians.__getitem__)
    lowest = f"{medians[worst]:.2%}"
    highest = f"{medians[best]:.2%}"

    in_brackets = []
    if len(medians) == 1:
        clause = f"test accuracy is {highest}"
    elif medians[worst] == medians[best]:
        clause = "test accuracy is the same"
        in_brackets.append(highest)
    elif not verdict.has_enough_samples:
        clause = f"test accuracy ranges from {lowest} to {highest}"
    elif verdict.accuracy_differs:
        clause = "test accuracy differs"
        in_brackets.append(f"from {lowest} for {worst} to {highest} for {best}")
    else:
        clause = "test accuracy does not clearly differ"
        in_brackets.append(f"{lowest} to {highest}")
    if comparison.largest_class_share is not None:
        in_brackets.append(classifiers.describe_baseline(comparison.largest_class_share))
    return f"{clause} ({'; '.join(in_brackets)})" if in_brackets else clause


def _test_losses(comparison: Comparison, ranked: list[str]) -> str:
    """Return a clause on the range of the median test losses, or "" if there are none."""
    medians = _finite_medians(comparison, metrics.TEST_LOSS, ranked)
    ordered = sorted((loss, name) for name, loss in medians.items())
    losses = [f"{loss:.4g} for {name}" for loss, name in ordered]
    if not losses:
        return ""
    if len(losses) == 1:
        return f"the median test loss is {losses[0]}"
    if ordered[0][0] == ordered[-1][0]:
        return f"the median test loss is the same ({ordered[0][0]:.4g})"
    return f"the median test loss ranges from {losses[0]} to {losses[-1]}"
