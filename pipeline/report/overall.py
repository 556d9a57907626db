"""The verdict across tasks in words, and the table of tasks by optimizers."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from pipeline.analysis.pooling import judge_tasks
from pipeline.analysis.verdict import PooledPair
from pipeline.report.standings import Standings
from pipeline.report.statement import Headline, Statement
from pipeline.report.wording import MISSING, describe_sampling, join_names, names_or_count
from tasks.messages import counted

COST_UNITS = {"passes_to_target": "passes or steps", "seconds_to_target": "seconds"}  # by the cost's metric
_NOTABLE_CORRELATION = 0.25  # between tasks
_SLOWEST = 4  # the ratio to the fastest optimizer's cost at which AlgoPerf's score reaches 0


class CrossTaskSummary:
    """A comparison on several tasks as it is presented. Optimizers go by the same names or labels as in `tables`."""

    def __init__(self, tables: Sequence[Standings]) -> None:
        self.tables = tables
        self.overall = judge_tasks([table.comparison for table in tables], [table.verdict for table in tables])
        self.optimizers = self.overall.ranking
        self.tables_with_target = [table for table in tables if table.target is not None]
        self.scores: dict[str, dict[str, float]] = {}  # AlgoPerf's, as {cost: {optimizer: score}}
        for cost, by_optimizer in ratios_by_cost(self.tables_with_target).items():
            self.scores[cost] = {name: algoperf_score(ratios) for name, ratios in by_optimizer.items()}
        details = filter(None, [self._whom_the_leader_beats(), self._reversals()])
        self.statement = Statement(self._headline(), tuple(details), tuple(self._remarks()))

    def medians(self, table: Standings) -> list[float | None]:
        """Return each optimizer's median of one task's deciding metric, or None where it has no result."""
        medians = {row.optimizer: row.estimates[table.metric.name].value for row in table.rows if row.runs}
        return [medians.get(name) for name in self.optimizers]

    @property
    def totals(self) -> dict[str, list[float | None]]:
        """The rows below those of the tasks, by heading: each optimizer's mean rank and AlgoPerf scores."""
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
                f" The AlgoPerf score is the mean over the tasks of max(0, {_SLOWEST} − r)/{_SLOWEST - 1}, where r is "
                "the optimizer's cost of reaching the task's target divided by the lowest cost; 1 is the best. "
                "Ranks and scores are descriptive, and are not significance tests."
            )
        return caption

    @property
    def _leader(self) -> str:
        return self.optimizers[0]

    def _headline(self) -> Headline:
        """Return the first sentence, which says who is best across the tasks."""
        overall = self.overall
        leader = self._leader
        if not overall.pairs:
            return Headline("No verdict across the tasks: fewer than two optimizers have a result on all of them")
        if all(leader in table.verdict.learned_nothing for table in self.tables):
            return Headline(f"No verdict across the tasks: {leader} ranks first, but learned nothing on any of them")

        undecided = [pair.second if pair.first == leader else pair.first for pair in self._leaders_pairs("unclear")]
        tied = [name for name in undecided if overall.mean_ranks[name] == overall.mean_ranks[leader]]
        close = [name for name in undecided if name not in tied]
        if tied:
            finding = f"{join_names([leader, *tied])} share the best mean rank"
        elif overall.best:
            finding = f"{leader} is best"
        else:
            finding = f"{leader} has the best mean rank"
        if close:
            finding += f", with no clear difference from {names_or_count(close)}"
        return Headline(
            finding=f"On these {len(overall.tasks)} tasks, {finding}",
            sampling=self._sampling(),
            is_for_one_tuning=overall.scope == "settings",
        )

    def _sampling(self) -> str:
        """Return how rows were drawn on all tasks, in a few words, or "" if no optimizer draws rows."""
        ways = {way for table in self.tables for way in table.comparison.sampling.values()}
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
        return f"With the {unit} of all tasks pooled, {self._leader} clearly beats {join_names(beaten)}."

    def _reversals(self) -> str:
        """Return a sentence on the tasks whose verdicts contradict the overall order, or "" if there are none."""
        reversals = [
            f"{pair.second} clearly beats {pair.first} on {join_names(pair.reversed_on)}"
            for pair in self.overall.pairs
            if pair.reversed_on and (pair.outcome == "better" or pair.first == self._leader)
        ]
        return f"The order is not the same on every task: {'; '.join(reversals)}." if reversals else ""

    def _remarks(self) -> Iterator[str]:
        """Yield what limits the verdict across the tasks."""
        overall = self.overall
        yield (
            "This verdict is about these tasks, and not about tasks in general. "
            f"The chance that it reports any difference that is not real is at most {100 * overall.level:g}% "
            f"(the family-wise error rate over {counted(len(overall.pairs), 'pair')} of optimizers). "
            "The verdict on each single task has a separate error rate of the same size."
        )
        first_sizes = [table.comparison.looks[0] for table in self.tables if len(table.comparison.looks) > 1]
        if first_sizes:
            yield (
                f"Only each task's first {min(first_sizes)} tunings are pooled, since their results decided whether "
                "more were added."
            )
        if overall.shared_luck > _NOTABLE_CORRELATION:
            yield (
                "The tasks share their seeds, and a tuning that did well on one tended to do well on the others "
                f"(correlation {overall.shared_luck:.2f}). The test allows for that, and counts them as less evidence."
            )
        comparisons = [table.comparison for table in self.tables_with_target]
        untimed = [comparison.task for comparison in comparisons if not comparison.seconds_are_comparable]
        if untimed:
            yield f"Seconds are not counted on {join_names(untimed)}, where only some of the optimizers ran compiled."
        unranked = [name for name in self.optimizers if name not in overall.mean_ranks]
        if unranked:
            yield f"Not ranked, for lack of a result on some task: {join_names(unranked)}."

    def _leaders_pairs(self, outcome: str) -> list[PooledPair]:
        """Return the pairs that include the leader and have this outcome."""
        pairs = self.overall.pairs
        return [pair for pair in pairs if pair.outcome == outcome and self._leader in (pair.first, pair.second)]


def algoperf_score(ratios: np.ndarray) -> float:
    """Return the AlgoPerf benchmark's score from an optimizer's cost ratios: 1 if always fastest, 0 if always slow."""
    return math.fsum(max(0.0, _SLOWEST - ratio) for ratio in ratios) / (_SLOWEST - 1) / len(ratios)


def ratios_by_cost(tables: Sequence[Standings]) -> dict[str, dict[str, np.ndarray]]:
    """Return the cost ratios in passes and in seconds, each over the tasks on which that cost can be compared."""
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
