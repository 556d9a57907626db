"""Budgets that are too small or too large for an optimizer."""

from pipeline.config.limits import MOST_PASSES
from pipeline.config.optimizer import Params
from pipeline.config.specs import RunSpec
from pipeline.methods.plan import PLAIN_START
from tasks.errors import InputError
from tasks.messages import counted
from tasks.problem import Problem

_ENOUGH_PASSES = 3  # for any method's first step


def budget_notes(problem: Problem, run: RunSpec, params: Params) -> list[str]:
    """A budget that cannot be measured is refused. One that is too small for an optimizer is pointed out."""
    budget = run.budget(problem)
    name = run.optimizer.name
    if budget.is_own:
        return []
    if budget.evaluations < (run.points or 1):
        raise InputError(
            f"passes={run.passes} pays for {counted(budget.evaluations, 'gradient')} of the {problem.rows:,} rows: "
            + ("lower points" if budget.evaluations else "raise it")
        )
    if budget.passes > MOST_PASSES:
        raise InputError(f"steps={run.steps} makes more than {MOST_PASSES:,} passes; lower it")
    if budget.passes > _ENOUGH_PASSES:
        return []
    method = run.optimizer.method
    plan = run.job([params]).plan(problem)
    if plan.stages and all(stage.round == PLAIN_START for stage in plan.stages):
        return [f"{name} cannot pay for a snapshot in {budget}, so it takes only its steps of plain SGD"]
    if plan.steps if method.draws_rows or not method.solver else budget.passes >= 1:
        return []
    first = "a batch" if method.draws_rows and not method.estimator.takes_snapshots else "a full gradient"
    return [f"{name} takes no step in {budget}, as its first needs {first}"]
