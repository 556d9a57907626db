"""The plan of a run: how its budget of gradient evaluations is spent on snapshots and steps."""

import itertools
from dataclasses import dataclass

import numpy as np

from pipeline.methods.estimators.base import ENDLESS, GradientCosts, Stage
from pipeline.methods.hyperparameters import Hyperparameters
from pipeline.methods.method import Method
from pipeline.methods.schedules.base import Timetable

SGD_START_ROUND = -1  # the `Stage.round` of the passes of plain SGD that `Method.sgd_passes` puts first


@dataclass(frozen=True)
class Plan:
    """The stages of a run, which are all fixed before it starts."""

    budget: int  # in gradient evaluations
    stages: tuple[Stage, ...]  # the budget may have cut the last one short
    batch_size: int  # 0 if no row is drawn
    epoch_steps: int  # the steps of a whole epoch, for estimators whose epochs all have one length
    timetable: Timetable  # where the warm-up and the run end, for the schedule

    @property
    def steps(self) -> int:
        """The number of steps in the whole run."""
        return sum(stage.steps for stage in self.stages)


def make_plan(
    method: Method, hyperparameters: Hyperparameters, costs: GradientCosts, budget: int, seed: np.random.SeedSequence
) -> Plan:
    """Return the plan that takes the estimator's stages until `budget` gradient evaluations are spent.

    A stage is an optional full gradient (a snapshot), followed by a number of steps. The plan opens with
    `method.sgd_passes` passes of plain SGD, if any. `seed` drives estimators whose stages are random, such as PAGE.
    """
    estimator_stages = method.estimator.stages(costs, hyperparameters, np.random.default_rng(seed))
    first = next(estimator_stages)
    if method.step_rule.delegates:
        # A torch optimizer computes its gradients inside its step, so a full gradient counts towards the step's cost.
        first = Stage(ENDLESS, first.batch_size, step_cost=first.step_cost + first.snapshot_cost)
    batch_size = hyperparameters.batch_size
    sgd_steps = int(method.sgd_passes * costs.rows / batch_size)
    sgd_start = Stage(sgd_steps, batch_size, step_cost=batch_size, round=SGD_START_ROUND)

    stages = []
    remaining = budget
    for stage in itertools.chain([sgd_start, first], estimator_stages):
        if not stage.steps:
            continue
        remaining -= stage.snapshot_cost
        if remaining < stage.step_cost:
            break
        steps = min(stage.steps, remaining // stage.step_cost) if stage.step_cost else stage.steps
        stages.append(stage._replace(steps=steps))
        remaining -= steps * stage.step_cost
    return Plan(
        budget=budget,
        stages=tuple(stages),
        batch_size=batch_size if method.estimator.draws_rows else 0,
        epoch_steps=first.steps,
        timetable=Timetable.for_run(sum(stage.steps for stage in stages), method.warmup),
    )
