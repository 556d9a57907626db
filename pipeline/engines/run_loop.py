"""The course of a run, written once for all methods and engines: epochs, the budget and the checkpoints."""

from collections.abc import Iterable, Iterator

import numpy as np

from pipeline.engines.engine import Engine
from pipeline.engines.jobs import Job
from pipeline.engines.sampling import Sampler
from pipeline.methods.method import Method
from pipeline.methods.plan import PLAIN_START, Plan
from pipeline.methods.snapshots.base import tail_length
from tasks.problem import Problem

_MOST_SAMPLES_PER_CALL = 1 << 18
_NO_TAIL = np.empty(0)


def checkpoints(engine: Engine, problem: Problem, job: Job) -> Iterator[bool]:
    """Drive the engine, pausing at each of the budget's marks to yield whether x moved since the last pause.

    At a mark, x is the result of all the work that fits into so many evaluations, never more.
    """
    plan = job.plan(problem)
    marks = job.budget(problem).marks
    sampler = Sampler(problem, job.method.sampling, job.streams.samples)
    tails, outputs = _draw_choices(plan, job.method, job.streams.choices)
    spent = taken = next_mark = 0
    moved = True
    output = None

    def pause_before(cost: int) -> Iterator[bool]:
        nonlocal next_mark, moved
        while marks[next_mark] < spent + cost and next_mark < len(marks) - 1:
            yield moved
            next_mark = next_mark + 1
            moved = False

    for stage, tail in zip(plan.stages, tails, strict=False):
        if output is not None and stage.round != output[0]:
            engine.set_weights(output[1])
            moved = True
            output = None
        if stage.snapshot_cost:
            engine.expect_snapshot()
            yield from pause_before(stage.snapshot_cost)
            engine.snapshot()
            spent += stage.snapshot_cost
        end = taken + stage.steps
        output_step = outputs.get(stage.round, -1)
        tail_start = end - len(tail)
        steps_per_call = max(1, _MOST_SAMPLES_PER_CALL // max(1, stage.batch_size))
        steps_per_call = 1 if engine.is_metered else steps_per_call
        while taken < end:
            yield from pause_before(stage.step_cost)
            if output is None and 0 <= output_step <= taken:
                output = stage.round, engine.get_weights()
            stop = min(mark for mark in (end, tail_start, output_step, taken + steps_per_call) if mark > taken)
            if stage.step_cost:
                stop = min(stop, taken + (marks[next_mark] - spent) // stage.step_cost)
            weights = tail[taken - tail_start : stop - tail_start] if taken >= tail_start else None
            engine.step(sampler.draw(stop - taken, stage.batch_size), taken, weights)
            if engine.is_metered:
                stop = taken + engine.steps_charged()
                yield from pause_before((stop - taken) * stage.step_cost)
                if stop > end:
                    break
                engine.accept_step()
            spent = spent + (stop - taken) * stage.step_cost
            taken = stop
            moved = True
        if tail_start < end:
            engine.restart_from_tail()
    yield from pause_before(plan.budget + 1)
    if output is not None:
        engine.set_weights(output[1])
    yield moved or output is not None


def _draw_choices(
    plan: Plan, method: Method, seed: np.random.SeedSequence
) -> tuple[Iterable[np.ndarray], dict[int, int]]:
    """Each stage's tail weights, and for each round that has an output, the step before which it is taken.

    These are lines 10, 11 and 13 of Algorithm 2.
    """
    stages = plan.stages
    rounds = sorted({stage.round for stage in stages})
    with_output = [each for each in rounds[:-1] if each != PLAIN_START]
    if method.output == "random":
        with_output += rounds[-1:]
    outputs = {}
    if with_output:
        random = np.random.default_rng(seed)
        steps = np.array([stage.steps for stage in stages])
        # The next epoch does not build on the steps after its start.
        abandoned = [np.flatnonzero(tail[::-1])[0] if len(tail) else 0 for tail in _tails(plan, method, random)]
        starts = steps.cumsum() - steps
        kept = steps - abandoned
        round_of = np.array([each.round for each in stages])
        for each in with_output:
            within = np.flatnonzero(round_of == each)
            stage = within[random.choice(len(within), p=kept[within] / kept[within].sum())]
            outputs[each] = int(starts[stage] + random.integers(kept[stage]))
    return _tails(plan, method, np.random.default_rng(seed)), outputs


def _tails(plan: Plan, method: Method, random: np.random.Generator) -> Iterator[np.ndarray]:
    """Only a whole epoch has one."""
    is_epoch = [method.estimator.has_tail and stage.round != PLAIN_START for stage in plan.stages]
    drawn: Iterator[np.ndarray] = iter(())
    if any(is_epoch):
        drawn = iter(
            method.snapshot_rule.tails(tail_length(plan.epoch_steps, method.tail_length), sum(is_epoch), random)
        )
    for stage, has_tail in zip(plan.stages, is_epoch, strict=True):
        yield next(drawn) if has_tail and stage.steps == plan.epoch_steps else _NO_TAIL
