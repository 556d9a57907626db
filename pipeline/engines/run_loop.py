"""The training loop that all methods and engines share: it runs the epochs and keeps to the budget."""

from collections.abc import Iterable, Iterator

import numpy as np

from pipeline.engines.engine import Engine
from pipeline.engines.jobs import Job
from pipeline.engines.sampling import Sampler
from pipeline.methods.method import Method
from pipeline.methods.plan import SGD_START_ROUND, Plan
from pipeline.methods.snapshots.base import tail_length
from tasks.problem import Problem

_MAX_SAMPLES_PER_CALL = 1 << 18
_NO_TAIL = np.empty(0)


def checkpoints(engine: Engine, problem: Problem, job: Job) -> Iterator[bool]:
    """Train the engine, pausing at each evaluation point to yield whether the weights x moved since the last one.

    At a pause, x is the result of all the work that fits into that point's gradient evaluations, and never more.

    The job's plan is a list of stages, each an optional snapshot followed by steps. Some methods group their stages
    into rounds. A round's output is an iterate drawn at random from it, and the next round starts there.

    An epoch's tail is its last iterates, whose weighted average starts the next epoch. A metered engine learns a step's
    cost only after taking the step.
    """
    plan = job.plan(problem)
    points = job.budget(problem).evaluation_points
    sampler = Sampler(problem, job.method.sampling, job.streams.samples)
    tails, output_steps = _draw_tails_and_outputs(plan, job.method, job.streams.iterates)
    spent = 0  # gradient evaluations
    taken = 0  # steps
    next_point = 0
    moved = True
    output_weights = None  # the iterate drawn as the current round's output, once the run has reached it
    output_round = None

    def pause_before(cost: int) -> Iterator[bool]:
        """Pause at each evaluation point, except the last, that work of this cost would overshoot."""
        nonlocal next_point, moved
        while points[next_point] < spent + cost and next_point < len(points) - 1:
            yield moved
            next_point = next_point + 1
            moved = False

    for stage, tail in zip(plan.stages, tails, strict=False):
        if output_weights is not None and stage.round != output_round:
            engine.set_weights(output_weights)
            moved = True
            output_weights = None
        if stage.snapshot_cost:
            engine.expect_snapshot()
            yield from pause_before(stage.snapshot_cost)
            engine.snapshot()
            spent += stage.snapshot_cost

        end = taken + stage.steps
        output_step = output_steps.get(stage.round, -1)
        tail_start = end - len(tail)
        steps_per_call = 1 if engine.is_metered else max(1, _MAX_SAMPLES_PER_CALL // max(1, stage.batch_size))
        while taken < end:
            yield from pause_before(stage.step_cost)
            if output_weights is None and 0 <= output_step <= taken:
                output_round = stage.round
                output_weights = engine.get_weights()
            # One call takes all the steps up to the next one at which this loop has something to do.
            stop = min(step for step in (end, tail_start, output_step, taken + steps_per_call) if step > taken)
            if stage.step_cost:
                stop = min(stop, taken + (points[next_point] - spent) // stage.step_cost)
            tail_weights = tail[taken - tail_start : stop - tail_start] if taken >= tail_start else None
            engine.step(sampler.draw(stop - taken, stage.batch_size), taken, tail_weights)
            if engine.is_metered:
                # The step's cost is known only now. The points that it overshot still see x as it was before.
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

    yield from pause_before(plan.budget + 1)  # every remaining point but the last
    if output_weights is not None:
        engine.set_weights(output_weights)
    yield moved or output_weights is not None


def _draw_tails_and_outputs(
    plan: Plan, method: Method, seed: np.random.SeedSequence
) -> tuple[Iterable[np.ndarray], dict[int, int]]:
    """Make SVRG's random choices: the iterates from which each epoch starts, and each round's output.

    The first result has, for each stage of the plan, the weights of its last iterates (its tail) in the next snapshot.
    The second maps a round, which is the epochs between two restarts, to the step before which its output iterate is
    taken.

    These are the draws in lines 10, 11 and 13 of Algorithm 2 of Allen-Zhu and Hazan (2016). The last round has an
    output only if the method ends on a random iterate.
    """
    stages = plan.stages
    rounds = sorted({stage.round for stage in stages})
    rounds_with_output = [number for number in rounds[:-1] if number != SGD_START_ROUND]
    if method.output == "random":
        rounds_with_output += rounds[-1:]
    output_steps = {}
    if rounds_with_output:
        random = np.random.default_rng(seed)
        steps = np.array([stage.steps for stage in stages])
        # Steps after the last iterate with a non-zero weight are abandoned, so they cannot be the output.
        abandoned = [np.flatnonzero(tail[::-1])[0] if len(tail) else 0 for tail in _tail_weights(plan, method, random)]
        first_steps = steps.cumsum() - steps
        eligible = steps - abandoned
        stage_rounds = np.array([stage.round for stage in stages])
        for number in rounds_with_output:
            in_round = np.flatnonzero(stage_rounds == number)
            drawn_stage = in_round[random.choice(len(in_round), p=eligible[in_round] / eligible[in_round].sum())]
            output_steps[number] = int(first_steps[drawn_stage] + random.integers(eligible[drawn_stage]))
    # A new generator on the same seed gives the same tails again, without all of them being held in memory.
    return _tail_weights(plan, method, np.random.default_rng(seed)), output_steps


def _tail_weights(plan: Plan, method: Method, random: np.random.Generator) -> Iterator[np.ndarray]:
    """Yield for each stage of the plan the weights of its last iterates (its tail) in the next snapshot.

    The array is empty unless the stage is a whole SVRG epoch, so it is empty for the opening passes of plain SGD and
    for an epoch that the budget cuts short.
    """
    is_epoch = [method.estimator.has_tail and stage.round != SGD_START_ROUND for stage in plan.stages]
    drawn: Iterator[np.ndarray] = iter(())
    if any(is_epoch):
        drawn = iter(
            method.snapshot_rule.tails(tail_length(plan.epoch_steps, method.tail_length), sum(is_epoch), random)
        )
    for stage, has_tail in zip(plan.stages, is_epoch, strict=True):
        yield next(drawn) if has_tail and stage.steps == plan.epoch_steps else _NO_TAIL
