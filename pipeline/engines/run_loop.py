"""The course of a run, written once for all methods and engines: epochs, the budget and the checkpoints."""

import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from pipeline.engines.engine import Engine
from pipeline.engines.jobs import Job
from pipeline.engines.sampling import Sampler
from pipeline.methods.estimators.base import Plan
from pipeline.methods.method import Method
from pipeline.methods.snapshots.base import tail_length
from tasks.problem import Problem

_MOST_SAMPLES_PER_CALL = 1 << 18


def checkpoints(engine: Engine, problem: Problem, job: Job, marks: Sequence[int] = ()) -> Iterator[bool]:
    """Drive the engine, pausing at pass 0 and each whole pass to yield whether x moved since the last pause.

    At pass p, x is the result of all the work that fits into p·n evaluations, never more.
    `marks` gives other pauses, in evaluations, rising to the budget.
    """
    plan = job.plan(problem)
    marks = marks or range(0, plan.budget + 1, problem.rows)
    sample_seed, choice_seed = np.random.SeedSequence(job.seed).spawn(2)
    sampler = Sampler(problem, job.method.sampling, sample_seed)
    tails, output_step = _draw_choices(plan, job.method, choice_seed)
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
        tail_start = end - len(tail) if steps == plan.epoch_steps else end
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


def _draw_choices(plan: Plan, method: Method, seed: np.random.SeedSequence) -> tuple[Iterable[np.ndarray], int]:
    """Each epoch's tail weights (Algorithm 2, lines 10 and 11), and the step before which the output is taken (13)."""
    epochs, length = plan.epochs, tail_length(plan.epoch_steps, method.tail_length)

    def tails(random: np.random.Generator) -> Iterable[np.ndarray]:
        if not method.estimator.has_tail:
            return itertools.repeat(np.empty(0), len(epochs))
        return method.snapshot_rule.tails(length, len(epochs), random)

    if method.output == "last" or not epochs:
        return tails(np.random.default_rng(seed)), -1
    random = np.random.default_rng(seed)
    kept = np.array(epochs)
    for epoch, tail in enumerate(tails(random)):
        if len(tail) and epochs[epoch] == plan.epoch_steps:
            kept[epoch] -= len(tail) - 1 - np.flatnonzero(tail)[-1]  # steps that the next epoch does not build on
    epoch = random.choice(len(epochs), p=kept / kept.sum())
    return tails(np.random.default_rng(seed)), int(epoch * plan.epoch_steps + random.integers(kept[epoch]))
