"""`python -m tests.support.faults NAME ARGUMENTS...` plants a fault and then runs the nightly command."""

import runpy
import sys
import time

from pipeline.engines.linear import steps
from pipeline.engines.linear.engine import LinearEngine
from pipeline.engines.nets.blocks.engine import BlockEngine
from pipeline.methods.estimators.variance_reduced import VarianceReduced


def after(owner, name, spoil):
    original = getattr(owner, name)

    def spoiled(first, *arguments):
        result = original(first, *arguments)
        spoil(first)
        return result

    setattr(owner, name, spoiled)


def with_settings(change):
    """The linear step kernels see changed settings. The objective is still measured with the true ones."""
    for name in ("lazy_steps", "dense_steps"):

        def spoiled(*arguments, kernel=getattr(steps, name)):  # noqa: B008
            lanes = arguments[5]._replace(hyperparameters=arguments[5].hyperparameters.copy())
            change(lanes.hyperparameters)
            kernel(*arguments[:5], lanes, *arguments[6:])

        setattr(steps, name, spoiled)


def no_variance_correction():
    def forget(engine):
        engine._lanes.references[:] = engine._lanes.mean_gradient[:] = 0

    after(LinearEngine, "snapshot", forget)


def beta_flipped():
    def flip(settings):
        settings[steps.BETA] *= -1

    with_settings(flip)


def free_snapshots():
    true_stages = VarianceReduced.stages

    def nearly_free(*arguments):
        return (stage._replace(snapshot_cost=1) for stage in true_stages(*arguments))

    VarianceReduced.stages = nearly_free


def adagrad_forgets():
    def forget(memory):
        for array in memory:
            array.fill(0)

    after(LinearEngine, "snapshot", lambda engine: forget(getattr(engine, "_memory", ())))
    # Without snapshots, an epoch is a pass.
    after(LinearEngine, "objective", lambda e: len(e._lanes.references) or forget(getattr(e, "_memory", ())))
    after(BlockEngine, "snapshot", lambda engine: forget(engine._memory.rule_memory))


def no_regulariser():
    with_settings(lambda settings: settings[steps.L2].fill(0))


def stale_previous_point():
    after(LinearEngine, "step", lambda engine: engine._lanes.previous.fill(0))


def slow_kernel():
    kernel = steps.lazy_steps

    def three_times_as_long(*arguments):
        started = time.thread_time()
        kernel(*arguments)
        end = started + 3 * min(time.thread_time() - started, 0.1)  # but not three times the compiling
        while time.thread_time() < end:
            pass

    steps.lazy_steps = three_times_as_long


if __name__ == "__main__":
    globals()[sys.argv.pop(1)]()
    runpy.run_module("pipeline.nightly", run_name="__main__")
