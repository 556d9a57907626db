"""Comparing at several budgets: an ordinary comparison at each, and then a summary of them all."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from pipeline.analysis.outcomes import Comparison
from pipeline.config.several_budgets import LOOP_PREFIX, BudgetsSpec
from pipeline.config.suggestions import did_you_mean, nearest_names
from pipeline.engines.measuring import objective_sample_size
from pipeline.report.budget_outputs import write_budget_summary
from pipeline.report.budget_summary import BudgetSummary
from pipeline.report.budget_wording import format_budget
from pipeline.report.failures import why_comparison_failed
from pipeline.storage.store import write_json
from pipeline.workflows import publishing
from pipeline.workflows.budget_results import BudgetsJson, budgets_json
from pipeline.workflows.planning import ComparisonPlan, load_and_plan
from pipeline.workflows.session import Session
from pipeline.workflows.summaries import record_summary
from tasks.errors import InputError
from tasks.problem import Problem
from tasks.spec import TaskSpec
from tasks.user_code.target_configs import resolve

Loader = Callable[[TaskSpec], Problem]


@dataclass(frozen=True)
class BudgetsOutcome:
    """A finished comparison at several budgets."""

    plans: dict[float, ComparisonPlan]
    comparisons: dict[float, Comparison]
    reports: dict[float, Path]  # each budget's own report
    summary: BudgetSummary
    result: BudgetsJson  # the contents of result.json
    page: Path  # the summary's page, where the user will find it
    run_id: str  # of the summary in MLflow

    @property
    def failure(self) -> str | None:
        """Why no hyperparameters can be recommended at any budget, or None if some can."""
        failures = [why_comparison_failed(comparison) for comparison in self.comparisons.values()]
        return failures[-1] if all(failures) else None


def compare_at_budgets(
    session: Session, load: Loader, spec: BudgetsSpec, command: Sequence[str] = ()
) -> BudgetsOutcome:
    """Run and publish the comparison at each budget, and then the summary of all of them.

    `load` loads a task's data, and `command` has the words that the user typed.
    """
    plans = _plan_budgets(load, spec)
    if not (session.options.time_limit or any(plan.timeout for plan in plans.values())):
        session.progress.advise(
            "To shorten it, lower search.trials, leave out the largest budget, or set time_limit=SECONDS."
        )
    published, report_folders = publishing.compare_and_publish(session, list(plans.values()), command)
    comparisons = dict(zip(plans, published, strict=True))
    summary = BudgetSummary(comparisons, spec.unit, spec.baseline, spec.level)
    results = {budget: publishing.result_json(comparison) for budget, comparison in comparisons.items()}
    result = budgets_json(summary, spec.key, results)
    by_label = {format_budget(budget, spec.unit): comparison for budget, comparison in comparisons.items()}
    with publishing.summary_folder(session, report_folders, spec.key, spec.baseline) as (folder, links):
        write_json(folder / "result.json", result)
        page = write_budget_summary(summary, folder, links)
        run_id = record_summary(session, "budgets", by_label, summary.statement, page)
        delivered = session.deliver(folder)
    reports = {budget: delivered / link for budget, link in zip(plans, links, strict=True)}
    return BudgetsOutcome(plans, comparisons, reports, summary, result, delivered / page.name, run_id)


def _plan_budgets(load: Loader, spec: BudgetsSpec) -> dict[float, ComparisonPlan]:
    """Plan the comparison at each budget. A task that several of them share is loaded once."""
    loaded: list[tuple[TaskSpec, Problem]] = []  # a list, as a spec that holds a dict has no hash

    def load_once(task: TaskSpec) -> Problem:
        for known, problem in loaded:
            if known == task:
                return problem
        loaded.append((task, load(task)))
        _check_loop_argument(task, spec.key)
        return loaded[-1][1]

    plans = {budget: load_and_plan(load_once, *comparison) for budget, comparison in spec.comparisons.items()}
    _check_same_objective(list(plans.values()))
    return plans


def _check_loop_argument(task: TaskSpec, key: str) -> None:
    """Raise InputError if the budget is to be an argument of the user's loop, and the loop has no such argument."""
    if not (task.loop and key.startswith(LOOP_PREFIX)):
        return
    name = key.removeprefix(LOOP_PREFIX).partition(".")[0]
    parameters = list(inspect.signature(resolve(task.loop["_target_"])).parameters.values())
    arguments = [parameter.name for parameter in parameters[1:]]  # the first is the run
    if name in arguments or any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        return
    advice = did_you_mean(nearest_names(name, arguments))
    advice = advice or f"if it reads run.settings, write budget_key=optimizer.options.{name}"
    raise InputError(f"budget_key names {name}, but the loop of {task.name} has no such argument; {advice}")


def _check_same_objective(plans: Sequence[ComparisonPlan]) -> None:
    """Raise InputError if the verdict is on the objective, and objective_rows=auto would measure it on unlike rows."""
    studies = [plan.studies[0] for plan in plans]
    metric = plans[0].options.judge_by or studies[0].spec.search.tuned_curve
    sizes = {objective_sample_size(study.problem, study.spec.run.job([])) for study in studies}
    if metric in ("objective", "mean_objective") and len(sizes) > 1:
        raise InputError(
            "objective_rows=auto would measure the objective on different rows at different budgets; "
            f"give it a number, such as objective_rows={max(filter(None, sizes))}"
        )
