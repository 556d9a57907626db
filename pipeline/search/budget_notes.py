"""Checks that a training budget is neither too small nor too large for an optimizer."""

from pipeline.config.limits import MAX_PASSES
from pipeline.config.optimizer import Params
from pipeline.config.specs import RunSpec
from pipeline.methods.plan import SGD_START_ROUND
from tasks.errors import InputError
from tasks.messages import counted
from tasks.problem import Problem

_ENOUGH_PASSES = 3  # for the first step of any method


def budget_notes(problem: Problem, run: RunSpec, params: Params) -> list[str]:
    """Return a warning, in a list, if the budget is too small for the optimizer to take its usual steps.

    Raises:
        InputError: if the budget has fewer gradients than evaluation points, or more passes than the limit.
    """
    budget = run.budget(problem)
    name = run.optimizer.name
    if budget.is_reported:  # a user's loop sets its budget itself
        return []
    if budget.evaluations < (run.points or 1):
        gradients = counted(budget.evaluations, "gradient")
        fix = "lower points" if budget.evaluations else "raise it"
        raise InputError(f"passes={run.passes} pays for {gradients} of the {problem.rows:,} rows: {fix}")
    if budget.passes > MAX_PASSES:
        raise InputError(f"steps={run.steps} makes more than {MAX_PASSES:,} passes; lower it")
    # A few passes are enough for any method to take its first step.
    if budget.passes > _ENOUGH_PASSES:
        return []

    method = run.optimizer.method
    plan = run.job([params]).plan(problem)
    # SVRG and its relatives may begin with plain SGD, before their first snapshot, which costs a full gradient.
    if plan.stages and all(stage.round == SGD_START_ROUND for stage in plan.stages):
        return [f"{name} cannot pay for a snapshot in {budget}, so it takes only its steps of plain SGD"]
    is_full_batch_solver = method.solver and not method.draws_rows
    takes_a_step = budget.passes >= 1 if is_full_batch_solver else bool(plan.steps)
    if takes_a_step:
        return []
    first_cost = "a batch" if method.draws_rows and not method.estimator.takes_snapshots else "a full gradient"
    return [f"{name} takes no step in {budget}, as its first needs {first_cost}"]
