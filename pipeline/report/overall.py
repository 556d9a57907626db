"""The verdict across tasks in words, and the table of tasks by optimizers."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from pipeline.analysis.pooling import judge_tasks
from pipeline.analysis.verdict import Exclusion, PooledPair
from pipeline.report.seeding import seeds_changed_nothing_for
from pipeline.report.standings import Standings
from pipeline.report.statement import Headline, Statement
from pipeline.report.wording import MISSING, describe_sampling, join_names, names_or_count
from tasks.messages import counted

COST_UNITS = {"passes_to_target": "passes or steps", "seconds_to_target": "seconds"}  # by the cost's metric
_NOTABLE_CORRELATION = 0.25  # between tasks
_ZERO_SCORE_RATIO = 4  # the ratio to the fastest optimizer's cost at which AlgoPerf's score reaches 0
_EXCLUSIONS: dict[Exclusion, str] = {
    "no_metric": "the {noun}s have no metric in common",
    "no_result": "no {noun} has a result",
    "learned_nothing": "no {noun} learned anything",
    "self_seeded": "the loop ignores run.seed",
}


class CrossTaskSummary:
    """A comparison on several tasks as it is presented. Optimizers go by the same names or labels as in `tables`."""

    def __init__(self, tables: Sequence[Standings]) -> None:
        self.tables = tables
        self.noun = tables[0].comparison.noun
        self.overall = judge_tasks([table.comparison for table in tables], [table.verdict for table in tables])
        self.optimizers = self.overall.ranking
        self._pooled_tables = [table for table in tables if table.comparison.task in self.overall.tasks]
        self.tables_with_target = [table for table in self._pooled_tables if table.target is not None]
        self.scores: dict[str, dict[str, float]] = {}  # AlgoPerf's, as {cost: {optimizer: score}}
        for cost, by_optimizer in ratios_by_cost(self.tables_with_target).items():
            self.scores[cost] = {name: algoperf_score(ratios) for name, ratios in by_optimizer.items()}
        details = filter(None, [self._whom_the_leader_beats(), self._describe_reversals()])
        self.statement = Statement(self._headline(), tuple(details), tuple(self._remarks()))

    def medians(self, table: Standings) -> list[float | None]:
        """Return each optimizer's median on one task, in the order of `optimizers`, with None where it has no result.

        The metric is the one that the task's verdict is about.
        """
        medians = {row.optimizer: row.estimates[table.metric.name].value for row in table.rows if row.runs}
        return [medians.get(name) for name in self.optimizers]

    @property
    def totals(self) -> dict[str, list[float | None]]:
        """The table's last rows, by heading: each optimizer's mean rank, and its AlgoPerf benchmark scores."""
        by_heading = {"Mean rank": self.overall.mean_ranks}
        for cost, scores in self.scores.items():
            by_heading[f"AlgoPerf score, by {COST_UNITS[cost]}"] = scores
        return {heading: [values.get(name) for name in self.optimizers] for heading, values in by_heading.items()}

    @property
    def rows(self) -> list[list[str]]:
        """The table as text: the headings, a row for each task, and the totals."""
        rows = [["Task", *self.optimizers]]
        for table in self.tables:
            cells = [MISSING if value is None else table.format_result(value) for value in self.medians(table)]
            rows.append([f"{table.comparison.task}, {table.metric.label}", *cells])
        for heading, values in self.totals.items():
            cells = [MISSING if value is None else f"{value:.2f}" for value in values]
            rows.append([heading, *cells])
        return rows

    @property
    def caption(self) -> str:
        """The text below the table, which says what its values are."""
        caption = "The values are medians, and rank 1 is the best."
        if self.scores:
            caption += (
                " The AlgoPerf score is the mean over the tasks of "
                f"max(0, {_ZERO_SCORE_RATIO} − r)/{_ZERO_SCORE_RATIO - 1}, where r is "
                f"the {self.noun}'s cost of reaching the task's target divided by the lowest cost; 1 is the best. "
                "Ranks and scores are descriptive, and are not significance tests."
            )
        return caption

    @property
    def _leader(self) -> str:
        """The optimizer that ranks first across the tasks."""
        return self.optimizers[0]

    @property
    def _beats(self) -> str:
        """The verb for a win. "Clearly" claims significance, so it is left out if no error rate can be claimed."""
        return "clearly beats" if self.overall.has_error_rate else "beats"

    def _headline(self) -> Headline:
        """Return the first sentence, which says who is best across the tasks."""
        overall = self.overall
        leader = self._leader
        if not overall.tasks:
            return Headline("No verdict across the tasks: none of them can be ranked")
        if not overall.pairs:
            return Headline(f"No verdict across the tasks: fewer than two {self.noun}s have a result on all of them")
        if all(leader in table.verdict.learned_nothing for table in self._pooled_tables):
            return Headline(f"No verdict across the tasks: {leader} ranks first, but learned nothing on any of them")

        finding = self._who_ranks_first()
        suggestion = ""
        if overall.samples_needed:
            unit = "seeds" if overall.scope == "settings" else "tunings"
            finding += f", but the {unit} are too few to tell {len(overall.mean_ranks)} {self.noun}s apart"
            suggestion = f"use {unit}={overall.samples_needed} or more"
        if overall.left_out:
            tasks = f"On the {len(overall.tasks)} of these {len(self.tables)} tasks that can be ranked"
        else:
            tasks = f"On these {len(overall.tasks)} tasks"
        return Headline(
            finding=f"{tasks}, {finding}",
            sampling=self._sampling(),
            suggestion=suggestion,
            is_for_one_tuning=overall.scope == "settings",
            identical_runs=self._identical_runs(),
        )

    def _who_ranks_first(self) -> str:
        """Return the clause that says how the leader stands against the others. It begins with the leader's name."""
        overall = self.overall
        leader = self._leader
        if overall.best:
            return f"{leader} is best"
        top_ranked = [name for name in self.optimizers if overall.mean_ranks.get(name) == overall.mean_ranks[leader]]
        clause = f"{join_names(top_ranked)} {'share' if len(top_ranked) > 1 else 'has'} the best mean rank"
        undecided = [pair.second if pair.first == leader else pair.first for pair in self._leaders_pairs("unclear")]
        close = [name for name in undecided if name not in top_ranked]
        if close and not overall.samples_needed:
            clause += f", with no clear difference from {names_or_count(close)}"
        return clause

    def _identical_runs(self) -> str:
        """Return a clause that names the optimizers whose runs were identical on different seeds, or "" if none were.

        The clause names the tasks too, unless it holds for all of the ranked tasks.
        """
        by_task = [table.verdict.identical_runs for table in self._pooled_tables]
        names = [name for name in self.optimizers if any(name in identical for identical in by_task)]
        clause = seeds_changed_nothing_for(names, len(self.optimizers))
        tasks = self.overall.identical_runs
        return f"{clause} on {join_names(tasks)}" if 0 < len(tasks) < len(self._pooled_tables) else clause

    def _sampling(self) -> str:
        """Return how batches were sampled on the ranked tasks, in a few words, or "" if no optimizer uses batches."""
        ways = {way for table in self._pooled_tables for way in table.comparison.sampling.values()}
        if not ways:
            return ""
        if len(ways) > 1:
            return "mixed sampling"
        return describe_sampling({self._leader: ways.pop()})

    def _whom_the_leader_beats(self) -> str:
        """Return a sentence that names the optimizers that the leader clearly beats, or "" if there are none."""
        beaten = [pair.second for pair in self._leaders_pairs("better") if pair.first == self._leader]
        if not beaten:
            return ""
        unit = "seeds" if self.overall.scope == "settings" else "tunings"
        tasks = "the ranked tasks" if self.overall.left_out else "all tasks"
        return f"With the {unit} of {tasks} pooled, {self._leader} {self._beats} {join_names(beaten)}."

    def _describe_reversals(self) -> str:
        """Return a sentence on the tasks whose verdicts contradict the overall order, or "" if there are none."""
        reversals = [
            f"{pair.second} {self._beats} {pair.first} on {join_names(pair.reversed_on)}"
            for pair in self.overall.pairs
            if pair.reversed_on and (pair.outcome == "better" or pair.first == self._leader)
        ]
        return f"The order is not the same on every task: {'; '.join(reversals)}." if reversals else ""

    def _remarks(self) -> Iterator[str]:
        """Yield the caveats that are shown below the verdict across the tasks."""
        overall = self.overall
        for task, reason in overall.left_out.items():
            cause = _EXCLUSIONS[reason].format(noun=self.noun)
            yield f"{task} is left out of the ranks, the scores and the test, as {cause} there."
        if not overall.tasks:
            return
        yield " ".join(["This verdict is about these tasks, and not about tasks in general.", *self._error_rate()])
        # `looks` has the number of tunings at each interim analysis of tunings=auto.
        first_sizes = [table.comparison.looks[0] for table in self._pooled_tables if len(table.comparison.looks) > 1]
        if first_sizes:
            yield (
                f"Only each task's first {min(first_sizes)} tunings are pooled, since their results decided whether "
                "more were added."
            )
        if overall.shared_luck > _NOTABLE_CORRELATION and not overall.samples_needed:
            yield (
                "The tasks share their seeds, and a tuning that did well on one tended to do well on the others "
                f"(correlation {overall.shared_luck:.2f}). The test allows for that, and counts them as less evidence."
            )
        comparisons = [table.comparison for table in self.tables_with_target]
        untimed = [comparison.task for comparison in comparisons if not comparison.seconds_are_comparable]
        if untimed:
            yield f"Seconds are not counted on {join_names(untimed)}, where only some of the {self.noun}s ran compiled."
        unranked = [name for name in self.optimizers if name not in overall.mean_ranks]
        if unranked:
            yield f"Not ranked, for lack of a result on some task: {join_names(unranked)}."

    def _error_rate(self) -> Iterator[str]:
        """Yield sentences on the family-wise error rate, or on why none is claimed."""
        overall = self.overall
        if not overall.has_error_rate:
            yield "No error rate over seeds is claimed, since runs on different seeds were identical."
        elif overall.pairs and not overall.samples_needed:
            yield (
                f"The chance that it reports any difference that is not real is at most {100 * overall.level:g}% "
                f"(the family-wise error rate over {counted(len(overall.pairs), 'pair')} of {self.noun}s)."
            )
            yield "The verdict on each single task has a separate error rate of the same size."

    def _leaders_pairs(self, outcome: str) -> list[PooledPair]:
        """Return the pairs that include the leader and have this outcome."""
        pairs = self.overall.pairs
        return [pair for pair in pairs if pair.outcome == outcome and self._leader in (pair.first, pair.second)]


def algoperf_score(ratios: np.ndarray) -> float:
    """Return an optimizer's score as in the AlgoPerf benchmark, from 0 to 1.

    `ratios` has, for each task, the optimizer's cost of reaching the target divided by the lowest cost. A task
    scores 1 at a ratio of 1, and falls linearly to 0 at `_ZERO_SCORE_RATIO`. The result is the mean over the tasks.
    """
    return math.fsum(max(0.0, _ZERO_SCORE_RATIO - ratio) for ratio in ratios) / (_ZERO_SCORE_RATIO - 1) / len(ratios)


def ratios_by_cost(tables: Sequence[Standings]) -> dict[str, dict[str, np.ndarray]]:
    """Return each optimizer's cost of reaching each task's target, relative to the fastest, in passes and in seconds.

    The result is {cost: {optimizer: a ratio for each task}}. Seconds leave out the tasks on which only some
    optimizers ran compiled.
    """
    timed = [table for table in tables if table.comparison.seconds_are_comparable]
    tables_by_cost = {"passes_to_target": tables, "seconds_to_target": timed}
    return {cost: cost_ratios(comparable, cost) for cost, comparable in tables_by_cost.items() if comparable}


def cost_ratios(tables: Sequence[Standings], cost: str) -> dict[str, np.ndarray]:
    """Return, for each optimizer and task, its median cost to the target divided by the lowest on that task.

    The ratio is infinite where it did not reach the target. A user's loop has no passes, so its steps stand in.
    """
    names = list(dict.fromkeys(name for table in tables for name in table.comparison.contestants))
    costs = np.full((len(names), len(tables)), np.inf)
    for column, table in enumerate(tables):
        for row in table.rows:
            estimate = row.estimates.get(cost) or row.estimates.get(cost.replace("passes", "steps"))
            if estimate:
                costs[names.index(row.optimizer), column] = estimate.value
    lowest = costs.min(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = costs / lowest
    ratios[costs == lowest] = 1.0  # a target that holds at the start costs nothing, and 0/0 is a tie for first place
    ratios[np.isinf(costs)] = np.inf
    return dict(zip(names, ratios, strict=True))
