"""The course of a run, written once for all methods and engines: epochs, the budget and the checkpoints."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pipeline.optim.engine import Engine
from pipeline.optim.method import Job
from pipeline.optim.sampling import Sampler
from pipeline.optim.tail import default_tail_length, tail_weights
from tasks.problem import Problem

_MOST_SAMPLES_PER_CALL = 1 << 18


@dataclass(frozen=True)
class Plan:
    """Costs are in gradient evaluations."""

    batch_size: int
    epoch_steps: int
    tail_length: int  # 0 where an epoch ends at its last iterate
    snapshot_cost: int  # 0 where there are no snapshots
    step_cost: int
    budget: int

    @property
    def epochs(self) -> list[int]:
        """The steps that each epoch gets; the budget may cut the last one short."""
        whole, rest = divmod(self.budget, self.snapshot_cost + self.epoch_steps * self.step_cost)
        last = (rest - self.snapshot_cost) // self.step_cost if self.step_cost else 0
        return [self.epoch_steps] * whole + [last] * (last > 0)


def plan_for(problem: Problem, job: Job) -> Plan:
    method, rows, budget = job.method, problem.rows, job.passes * problem.rows
    batch = job.lanes[0].batch_size
    if method.gradient == "full":
        return Plan(0, 1, 0, rows, 0, budget)
    if method.gradient == "minibatch":
        return Plan(batch, max(1, budget // batch), 0, 0, batch, budget)
    steps = max(1, int(job.lanes[0].epoch_length * rows / batch))
    tail = 0 if method.snapshot == "last" else min(steps, method.tail_length or default_tail_length(steps))
    # A linear model keeps the snapshot's derivatives; a net computes them again at each step.
    gradients_per_sample = 1 if problem.spec.is_linear or job.cost == "paper" else 2
    return Plan(batch, steps, tail, rows, gradients_per_sample * batch, budget)


def checkpoints(engine: Engine, problem: Problem, job: Job, marks: Sequence[int] = ()) -> Iterator[bool]:
    """Drive the engine, pausing at pass 0 and each whole pass to yield whether x moved since the last pause.

    At pass p, x is the result of all the work that fits into p·n evaluations, never more.
    `marks` gives other pauses, in evaluations, rising to the budget.
    """
    plan = plan_for(problem, job)
    marks = marks or range(0, plan.budget + 1, problem.rows)
    sample_seed, choice_seed = np.random.SeedSequence(job.seed).spawn(2)
    sampler = Sampler(problem, job.method.sampling, sample_seed)
    tails, output_step = _draw_choices(plan, job, np.random.default_rng(choice_seed))
    steps_per_call = max(1, _MOST_SAMPLES_PER_CALL // max(1, plan.batch_size))
    spent = taken = next_mark = 0
    moved, output = True, None

    def pause_before(cost: int) -> Iterator[bool]:
        nonlocal next_mark, moved
        while marks[next_mark] < spent + cost and next_mark < len(marks) - 1:
            yield moved
            next_mark, moved = next_mark + 1, False

    for steps, tail in zip(plan.epochs, tails, strict=False):
        if plan.snapshot_cost:
            yield from pause_before(plan.snapshot_cost)
            engine.snapshot()
            spent += plan.snapshot_cost
        end = taken + steps
        tail_start = end - plan.tail_length if steps == plan.epoch_steps else end
        while taken < end:
            yield from pause_before(plan.step_cost)
            if taken == output_step:
                output = engine.get_weights()
            stop = min(mark for mark in (end, tail_start, output_step, taken + steps_per_call) if mark > taken)
            if plan.step_cost:
                stop = min(stop, taken + (marks[next_mark] - spent) // plan.step_cost)
            weights = tail[taken - tail_start : stop - tail_start] if taken >= tail_start else None
            engine.step(sampler.draw(stop - taken, plan.batch_size), taken, weights)
            spent, taken, moved = spent + (stop - taken) * plan.step_cost, stop, True
        if tail_start < end:
            engine.restart_from_tail()
    yield from pause_before(plan.budget + 1)
    if output is not None:
        engine.set_weights(output)
    yield moved or output is not None


def _draw_choices(plan: Plan, job: Job, random: np.random.Generator) -> tuple[Iterator[np.ndarray], int]:
    """Each epoch's tail weights (lines 10 and 11), and the step before which the output is taken (13)."""
    epochs = np.array(plan.epochs, dtype=np.int64)
    weights = tail_weights(plan.tail_length) if plan.tail_length else np.empty(0)
    tails, kept = (weights for _ in epochs), epochs
    if plan.tail_length and job.method.snapshot == "sample":
        chosen = random.choice(plan.tail_length, len(epochs), p=weights)
        tails = (np.eye(1, plan.tail_length, position)[0] for position in chosen)
        kept = np.where(epochs == plan.epoch_steps, epochs - (plan.tail_length - 1 - chosen), epochs)
    if job.method.output == "last" or not len(epochs):
        return tails, -1
    epoch = random.choice(len(epochs), p=kept / kept.sum())
    return tails, int(epoch * plan.epoch_steps + random.integers(kept[epoch]))
