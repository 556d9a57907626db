"""The contents of the result.json of `compare` at several budgets. Fields are only ever added."""

from collections.abc import Mapping
from typing import Literal, TypedDict

from pipeline.analysis.over_budgets import Speedups
from pipeline.analysis.speedups import ABOVE, BELOW, Speedup
from pipeline.analysis.verdict import FORMAT_VERSION
from pipeline.report.budget_summary import BudgetSummary
from pipeline.report.budget_wording import format_amount
from pipeline.storage.store import FORMAT
from pipeline.workflows.results import CompareJson, Json


class SpeedupJson(TypedDict):
    """One optimizer's speed-up at one budget. A value is None outside the measured budgets, or without a result."""

    budget: float
    ratio: float | None  # what the baseline needs for the same result, divided by what this optimizer had
    low: float | None  # the ends of the confidence interval
    high: float | None
    limits: list[float] | None  # the smallest and the largest ratio that the baseline's budgets can show
    outside: dict[str, Literal["below", "above"]]  # for each of ratio, low and high that is beyond them, on which side


class BudgetsJson(TypedDict):
    """The result.json of `compare` at several budgets."""

    format: int
    task: str
    budget_key: str  # the config key that each budget set
    baseline: str
    verdict: Json
    budgets: dict[str, CompareJson]  # each budget's comparison, by the budget as text
    speedups: dict[str, list[SpeedupJson]]  # by optimizer, for all but the baseline
    speedups_in_seconds: dict[str, list[SpeedupJson]]  # empty if seconds are not comparable


def budgets_json(summary: BudgetSummary, budget_key: str, results: Mapping[float, CompareJson]) -> BudgetsJson:
    """Return the contents of the result.json, given that of each budget. Optimizers have their config names."""
    return {
        "format": FORMAT,
        "task": summary.largest.task,
        "budget_key": budget_key,
        "baseline": summary.largest.name_of(summary.verdict.baseline),
        "verdict": summary.statement.as_json() | _verdict_json(summary),
        "budgets": {format_amount(budget): result for budget, result in results.items()},
        "speedups": _speedups_json(summary, summary.verdict.speedups),
        "speedups_in_seconds": _speedups_json(summary, summary.verdict.speedups_in_seconds),
    }


def _verdict_json(summary: BudgetSummary) -> Json:
    """Return the verdict over all budgets in numbers and names."""
    verdict = summary.verdict
    name_of = summary.largest.name_of
    winners = {
        format_amount(budget): name_of(table.verdict.best) if table.verdict.best else None
        for budget, table in summary.standings.items()
    }
    distinct_winners = set(winners.values())
    return {
        "version": FORMAT_VERSION,
        "scope": summary.largest.scope,
        "measure": verdict.metric.name if verdict.metric else None,
        "level": verdict.level,
        "best": distinct_winners.pop() if len(distinct_winners) == 1 else None,
        "winners": winners,
        "contenders": {format_amount(budget): [*map(name_of, names)] for budget, names in verdict.contenders.items()},
        "turns": [vars(turn) | {"early": name_of(turn.early), "late": name_of(turn.late)} for turn in verdict.turns],
        "coverage": verdict.coverage or None,
    }


def _speedups_json(summary: BudgetSummary, speedups: Speedups) -> dict[str, list[SpeedupJson]]:
    return {
        summary.largest.name_of(label): [_speedup_json(budget, speedup) for budget, speedup in by_budget.items()]
        for label, by_budget in speedups.items()
    }


def _speedup_json(budget: float, speedup: Speedup | None) -> SpeedupJson:
    if speedup is None:
        return {"budget": budget, "ratio": None, "low": None, "high": None, "limits": None, "outside": {}}
    values = {"ratio": speedup.ratio.value, "low": speedup.ratio.low, "high": speedup.ratio.high}
    inside = {name: value for name, value in values.items() if value not in (BELOW, ABOVE)}
    return {
        "budget": budget,
        "ratio": inside.get("ratio"),
        "low": inside.get("low"),
        "high": inside.get("high"),
        "limits": [speedup.least, speedup.most],
        "outside": {name: "above" if values[name] == ABOVE else "below" for name in values if name not in inside},
    }
