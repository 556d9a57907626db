"""How a run's budget is spent."""

import itertools
from dataclasses import dataclass

import numpy as np

from pipeline.methods.estimators.base import ENDLESS, Prices, Stage
from pipeline.methods.hyperparameters import Hyperparameters
from pipeline.methods.method import Method
from pipeline.methods.schedules.base import Timetable

PLAIN_START = -1  # the round of the passes of plain SGD


@dataclass(frozen=True)
class Plan:
    budget: int  # in gradient evaluations
    stages: tuple[Stage, ...]  # the budget may have cut the last one short
    batch_size: int  # 0 if no row is drawn
    epoch_steps: int  # of a whole epoch, where all have one length
    timetable: Timetable

    @property
    def steps(self) -> int:
        return sum(stage.steps for stage in self.stages)


def make_plan(
    method: Method, settings: Hyperparameters, prices: Prices, budget: int, seed: np.random.SeedSequence
) -> Plan:
    endless = method.estimator.stages(prices, settings, np.random.default_rng(seed))
    first = next(endless)
    size = settings.batch_size
    if method.step_rule.delegates:  # a torch optimizer asks for its gradients, so a full one is part of a step
        first = Stage(ENDLESS, first.batch_size, first.step_cost + first.snapshot_cost)
    plain_start = Stage(int(method.sgd_passes * prices.rows / size), size, step_cost=size, round=PLAIN_START)
    stages = []
    left = budget
    for stage in itertools.chain([plain_start, first], endless):
        if not stage.steps:
            continue
        left -= stage.snapshot_cost
        if left < stage.step_cost:
            break
        steps = min(stage.steps, left // stage.step_cost) if stage.step_cost else stage.steps
        stages.append(stage._replace(steps=steps))
        left -= steps * stage.step_cost
    timetable = Timetable.of(sum(stage.steps for stage in stages), method.warmup)
    return Plan(budget, tuple(stages), size if method.estimator.draws_rows else 0, first.steps, timetable)
