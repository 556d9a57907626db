"""The verdict across tasks in words, and the table of tasks by optimizers."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from pipeline.analysis.pooling import judge_tasks
from pipeline.analysis.verdict import PooledPair
from pipeline.report.standings import Standings
from pipeline.report.statement import ONLY_SETTINGS, Statement, some_of
from pipeline.report.wording import MISSING, how_drawn, joined
from tasks.messages import counted

COSTS = {"passes_to_target": "passes or steps", "seconds_to_target": "seconds"}
_NOTABLE_LUCK = 0.25  # as a correlation
_SLOWEST = 4  # times the fastest, at which AlgoPerf's score reaches 0


class Summary:
    """Of several tasks. Like their tables, it has each optimizer under its label."""

    def __init__(self, tables: Sequence[Standings]) -> None:
        self.tables = tables
        self.overall = judge_tasks([table.comparison for table in tables], [table.verdict for table in tables])
        self.optimizers = self.overall.ranking
        self.profiled = [table for table in tables if table.target is not None]
        self.scores = {
            cost: {name: algoperf_score(each) for name, each in by_optimizer.items()}
            for cost, by_optimizer in ratios_by_cost(self.profiled).items()
        }
        headline, *details = filter(None, [self._headline(), self._beaten(), self._reversals()])
        self.statement = Statement(headline, tuple(details), tuple(self._remarks()))

    def medians(self, table: Standings) -> list[float | None]:
        """Of the judged measure, for each optimizer."""
        rows = {row.optimizer: row.estimates[table.measure.name].value for row in table.rows if row.runs}
        return [rows.get(name) for name in self.optimizers]

    @property
    def totals(self) -> dict[str, list[float | None]]:
        """The rows below those of the tasks."""
        by_heading = {"Mean rank": self.overall.mean_ranks}
        by_heading |= {f"AlgoPerf score, by {COSTS[cost]}": scores for cost, scores in self.scores.items()}
        return {heading: [values.get(name) for name in self.optimizers] for heading, values in by_heading.items()}

    @property
    def rows(self) -> list[list[str]]:
        """As text, with the headings first."""
        rows = [["Task", *self.optimizers]]
        for table in self.tables:
            cells = (MISSING if value is None else table.as_judged(value) for value in self.medians(table))
            rows.append([f"{table.comparison.task}, {table.measure.label}", *cells])
        return rows + [
            [words, *(MISSING if x is None else f"{x:.2f}" for x in row)] for words, row in self.totals.items()
        ]

    @property
    def caption(self) -> str:
        of_scores = (
            f"AlgoPerf's score is the mean over the tasks of max(0, {_SLOWEST} − r)/{_SLOWEST - 1}, where r is "
            "the cost of reaching the task's target over the lowest cost. Ranks and scores are no test."
        )
        return f"The values are medians, and rank 1 is the best. {of_scores if self.scores else ''}"

    def _headline(self) -> str:
        overall = self.overall
        leader = self.optimizers[0]
        if not overall.pairs:
            return "No verdict across the tasks: fewer than two optimizers have a result on all of them."
        if all(leader in table.verdict.learned_nothing for table in self.tables):
            return f"No verdict across the tasks: {leader} ranks first, and learned nothing on any of them."
        close = [self._other(pair) for pair in self._against_leader("unclear")]
        level = [name for name in close if overall.mean_ranks[name] == overall.mean_ranks[leader]]
        finding = f"{leader} is best" if overall.best else f"{leader} has the best mean rank"
        if level:
            finding = f"{joined([leader, *level])} share the best mean rank"
        if close := [name for name in close if name not in level]:
            finding += f", with no clear difference from {some_of(close)}"
        ways = {way for table in self.tables for way in table.comparison.sampling.values()}
        drawn = f" ({how_drawn({leader: min(ways)}) if len(ways) == 1 else 'mixed sampling'})" if ways else ""
        only = ONLY_SETTINGS if overall.scope == "settings" else ""
        return f"On these {len(overall.tasks)} tasks, {finding}{drawn}{only}."

    def _beaten(self) -> str:
        leader = self.optimizers[0]
        unit = "seeds" if self.overall.scope == "settings" else "tunings"
        beaten = [pair.second for pair in self._against_leader("better") if pair.first == leader]
        return f"With the {unit} of all tasks pooled, {leader} clearly beats {joined(beaten)}." if beaten else ""

    def _reversals(self) -> str:
        found = [
            f"{pair.second} clearly beats {pair.first} on {joined(pair.reversed_on)}"
            for pair in self.overall.pairs
            if pair.reversed_on and (pair.outcome == "better" or pair.first == self.optimizers[0])
        ]
        return f"The order is reversed in places: {'; '.join(found)}." if found else ""

    def _remarks(self) -> Iterator[str]:
        overall = self.overall
        yield (
            "This is about these tasks, and not about tasks in general. "
            f"Over {counted(len(overall.pairs), 'pair')}, the chance of calling any equal {overall.scope} different "
            f"is at most {100 * overall.level:g}%. Each task's own verdict has that chance again."
        )
        if first_looks := {table.comparison.looks[0] for table in self.tables if len(table.comparison.looks) > 1}:
            yield f"Only each task's first {min(first_looks)} tunings are pooled, since the others depend on them."
        if overall.shared_luck > _NOTABLE_LUCK:
            yield (
                f"A tuning that was lucky on one task tended to be so on the others "
                f"(correlation {overall.shared_luck:.2f}), so the test counts them as less evidence."
            )
        if mixed := [table.comparison.task for table in self.profiled if not table.comparison.seconds_compare]:
            yield f"Seconds are not counted on {joined(mixed)}, where only some of the optimizers ran compiled."
        if unranked := [name for name in self.optimizers if name not in overall.mean_ranks]:
            yield f"Not ranked, for lack of a result on some task: {joined(unranked)}."

    def _against_leader(self, outcome: str) -> list[PooledPair]:
        leader = self.optimizers[0]
        return [pair for pair in self.overall.pairs if pair.outcome == outcome and leader in (pair.first, pair.second)]

    def _other(self, pair: PooledPair) -> str:
        return pair.second if pair.first == self.optimizers[0] else pair.first


def algoperf_score(factors: np.ndarray) -> float:
    return math.fsum(max(0.0, _SLOWEST - factor) for factor in factors) / (_SLOWEST - 1) / len(factors)


def ratios_by_cost(tables: Sequence[Standings]) -> dict[str, dict[str, np.ndarray]]:
    """Each over the tasks on which that cost compares, if there are any."""
    timed = [table for table in tables if table.comparison.seconds_compare]
    return {cost: ratios(each, cost) for cost, each in zip(COSTS, (tables, timed), strict=True) if each}


def ratios(tables: Sequence[Standings], cost: str) -> dict[str, np.ndarray]:
    """Per optimizer and task, its median cost over the lowest. Infinite where it did not reach the target."""
    names = list(dict.fromkeys(name for table in tables for name in table.comparison.contestants))
    costs = np.full((len(names), len(tables)), np.inf)
    for column, table in enumerate(tables):
        for row in table.rows:
            if estimate := row.estimates.get(cost) or row.estimates.get(cost.replace("passes", "steps")):
                costs[names.index(row.optimizer), column] = estimate.value
    lowest = costs.min(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        # A target that holds at the start costs nothing, and 0/0 is a tie for first place.
        factors = np.where(np.isinf(costs), np.inf, np.where(costs == lowest, 1.0, costs / lowest))
    return dict(zip(names, factors, strict=True))
