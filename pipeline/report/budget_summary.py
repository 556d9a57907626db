"""A comparison at several budgets as it is presented: the verdict, and the tables that every format shows."""

from collections.abc import Mapping
from dataclasses import dataclass

from pipeline.analysis.outcomes import Comparison
from pipeline.analysis.over_budgets import Speedups, judge_budgets
from pipeline.analysis.speedups import Speedup
from pipeline.report.budget_statement import state_budget_verdict
from pipeline.report.budget_wording import format_budget, format_coverage, format_interval, format_ratio
from pipeline.report.standings import Cell, Standings
from pipeline.report.wording import MISSING


@dataclass(frozen=True)
class BudgetTable:
    """A table with a row for each optimizer and a column for each budget."""

    name: str  # its ID in the page
    title: str
    rows: dict[str, list[Cell]]  # by optimizer
    caption: str
    winners: tuple[str | None, ...] = ()  # at each budget, the optimizer to mark as clearly best

    def is_winner(self, optimizer: str, column: int) -> bool:
        """Return whether to mark an optimizer as clearly best at the budget with this index."""
        return bool(self.winners) and self.winners[column] == optimizer


class BudgetSummary:
    """The verdict over several budgets, with each optimizer under its label.

    Args:
        comparisons: each budget's comparison, the smallest budget first.
        unit: what the budgets count: "passes", "steps", or the name of a loop's argument.
        baseline: the config name of the optimizer that speed-ups refer to.
        level: the family-wise error rate over all budgets.
    """

    def __init__(self, comparisons: Mapping[float, Comparison], unit: str, baseline: str, level: float) -> None:
        self.unit = unit
        self.standings = {budget: Standings.of(comparison) for budget, comparison in comparisons.items()}
        self.comparisons = {budget: table.comparison for budget, table in self.standings.items()}
        self.largest = self.comparisons[max(comparisons)]  # it stands for all where the task is described
        self.optimizers = list(self.largest.contestants)
        verdicts = {budget: table.verdict for budget, table in self.standings.items()}
        baseline_label = next(label for label in self.optimizers if self.largest.name_of(label) == baseline)
        self.verdict = judge_budgets(self.comparisons, verdicts, baseline_label, level)
        self.statement = state_budget_verdict(self.standings, self.verdict, unit)

    @property
    def headings(self) -> list[str]:
        """The heading of each budget's column, such as "10 passes"."""
        return [format_budget(budget, self.unit) for budget in self.standings]

    @property
    def tables(self) -> list[BudgetTable]:
        """The table of results, and those of the speed-ups that there are."""
        verdict = self.verdict
        tables = [self._results_table()]
        if verdict.speedups:
            caption = (
                f"The budget that {verdict.baseline} needs for the same median result, divided by the column's. It is "
                "interpolated between the measured budgets, and only a bound is given beyond them. "
            )
            if verdict.coverage:
                caption += f"Each interval has {format_coverage(verdict.coverage)} confidence."
            else:
                caption += "Any intervals show only the spread."
            title = f"Speed-up over {verdict.baseline}, in {self.unit}"
            tables.append(BudgetTable("speedups", title, _speedup_rows(verdict.speedups), caption))
        if verdict.speedups_in_seconds:
            title = f"Speed-up over {verdict.baseline}, in seconds"
            caption = (
                f"The seconds that {verdict.baseline} needs for the same median result, divided by those of the "
                "column's budget. They depend on the machine, and on what else it was doing."
            )
            tables.append(BudgetTable("seconds", title, _speedup_rows(verdict.speedups_in_seconds), caption))
        return tables

    def _results_table(self) -> BudgetTable:
        """Return each optimizer's median of the deciding metric at each budget."""
        rows: dict[str, list[Cell]] = {name: [] for name in self.optimizers}
        for table in self.standings.values():
            for row in table.rows:
                text = table.format_result(row.estimates[table.metric.name].value) if row.runs else MISSING
                rows[row.optimizer].append(Cell(text))
        metrics = dict.fromkeys(table.metric.label for table in self.standings.values())
        samples = "tunings" if self.largest.scope == "optimizers" else "fresh seeds"
        return BudgetTable(
            name="results",
            title=f"Median {' or '.join(metrics)}",
            rows=rows,
            caption=f"Medians over the {samples}. Every {self.largest.noun} was tuned anew at each budget.",
            winners=tuple(table.verdict.best for table in self.standings.values()),
        )


def _speedup_rows(speedups: Speedups) -> dict[str, list[Cell]]:
    return {name: [_speedup_cell(speedup) for speedup in by_budget.values()] for name, by_budget in speedups.items()}


def _speedup_cell(speedup: Speedup | None) -> Cell:
    if speedup is None:
        return Cell(MISSING)
    return Cell(format_ratio(speedup, speedup.ratio.value), format_interval(speedup, is_short=True))
