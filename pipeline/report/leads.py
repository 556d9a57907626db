"""Who has the best median at which point of the budget, in words."""

from collections import Counter
from collections.abc import Sequence

from pipeline.analysis.deciding import progress_curve
from pipeline.analysis.metrics import OBJECTIVE, compared_metric
from pipeline.analysis.outcomes import Comparison
from pipeline.analysis.verdict import Verdict
from pipeline.report.wording import format_position, join_names

_BRIEF_LEAD = 0.1  # a lead at less than this share of the evaluation points is brief


def who_leads_when(comparison: Comparison, verdict: Verdict) -> str:
    """Return a verdict's third sentence, on who has the best median early and late in the budget. It may be "".

    The sentence names the budget that the runs were tuned for, since a run tuned for the whole budget is not the
    best that its optimizer can do in a part of it. `verdict.leaders` has the optimizer with the best median at each
    evaluation point, or None where no single one has it.
    """
    leaders = verdict.leaders
    budget = comparison.budget
    if not leaders or not leaders[-1]:
        return ""
    metric = compared_metric(comparison, progress_curve(comparison))
    lead = "the lowest median objective" if metric is OBJECTIVE else f"the best median {metric.short_label}"
    is_tuned = any(contestant.study.searched for contestant in comparison.contestants.values())
    in_these_runs = f"In these runs, tuned for {budget}" if is_tuned else f"In these runs of {budget}"
    last_early_point = end_of_early_lead(verdict)
    if not last_early_point:
        points_led = leaders.count(leaders[-1])
        if points_led == len(leaders):
            return f"{in_these_runs}, {leaders[-1]} has {lead} throughout."
        where = f"at {points_led} of {len(leaders)} evaluation points"
        return f"{in_these_runs}, {leaders[-1]} has {lead} {where}, and no single optimizer at the others."
    early = _most_frequent_leaders(leaders[:last_early_point])
    late = _most_frequent_leaders(leaders[last_early_point:])
    until = f"{budget.unit} {format_position(budget.positions[last_early_point])}"
    return f"{in_these_runs}, {early} has {lead} up to {until}, and {late} after that."


def end_of_early_lead(verdict: Verdict) -> int:
    """Return the last evaluation point at which an early leader has the best median, or 0 if there is no such leader.

    An early leader is an optimizer that has the best median at some point, but not at the end. If some early leaders
    end clearly behind the winner, only they are considered. Failing that, those that led for more than a brief while
    are, and failing that, all of them. Points are numbered from 1.
    """
    leaders = verdict.leaders
    early_leaders = set(leaders) - {*leaders[-1:], None}
    beaten = {pair.second for pair in verdict.pairs if pair.first == verdict.ranking[0] and pair.outcome == "better"}
    lasting = {name for name, count in Counter(leaders).items() if count >= _BRIEF_LEAD * len(leaders)}
    notable = (early_leaders & beaten) or (early_leaders & lasting) or early_leaders
    return max((point for point, name in enumerate(leaders, 1) if name in notable), default=0)


def _most_frequent_leaders(leaders: Sequence[str | None]) -> str:
    """Return the one or two optimizers that lead at most of these points, as the subject of a sentence."""
    most_frequent = Counter(name for name in leaders if name).most_common(2)
    points_led = sum(count for _, count in most_frequent)
    if 2 * points_led <= len(leaders):
        return "no single optimizer"
    names = join_names([name for name, _ in most_frequent], "or")
    return names if points_led == len(leaders) else f"usually {names}"
