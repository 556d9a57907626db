"""`python -m tests.nightly.faults NAME ARGUMENTS...` plants a fault and then runs the nightly command."""

import dataclasses
import runpy
import sys
import time

from pipeline.optim import schedule
from pipeline.optim.blocks.engine import BlockEngine
from pipeline.optim.linear import kernels
from pipeline.optim.linear.engine import LinearEngine


def after(owner, name, spoil):
    original = getattr(owner, name)

    def spoiled(first, *arguments):
        result = original(first, *arguments)
        spoil(first)
        return result

    setattr(owner, name, spoiled)


def with_settings(change):
    """The linear step kernels see changed settings. The objective is still measured with the true ones."""
    for name in ("polynomial_steps", "adagrad_steps"):

        def spoiled(*arguments, kernel=getattr(kernels, name)):  # noqa: B008
            settings = arguments[5].copy()
            change(settings)
            kernel(*arguments[:5], settings, *arguments[6:])

        setattr(kernels, name, spoiled)


def no_variance_correction():
    def forget(engine):
        engine._slopes[:] = engine._full_gradient[:] = 0

    after(LinearEngine, "snapshot", forget)


def beta_flipped():
    def flip(settings):
        settings[kernels.BETA] *= -1

    with_settings(flip)


def free_snapshots():
    plan_for = schedule.plan_for

    def nearly_free(problem, job):
        plan = plan_for(problem, job)
        return dataclasses.replace(plan, snapshot_cost=min(1, plan.snapshot_cost))

    schedule.plan_for = nearly_free


def adagrad_forgets():
    after(LinearEngine, "snapshot", lambda engine: engine._adagrad and engine._squares.fill(0))
    # Without snapshots, an epoch is a pass.
    after(LinearEngine, "objective", lambda e: e._adagrad and not len(e._slopes) and e._squares.fill(0))
    after(BlockEngine, "snapshot", lambda engine: engine._memory.squares.fill(0))


def no_regulariser():
    with_settings(lambda settings: settings[kernels.L2].fill(0))


def slow_kernel():
    kernel = kernels.polynomial_steps

    def three_times_as_long(*arguments):
        started = time.thread_time()
        kernel(*arguments)
        end = started + 3 * min(time.thread_time() - started, 0.1)  # but not three times the compiling
        while time.thread_time() < end:
            pass

    kernels.polynomial_steps = three_times_as_long


if __name__ == "__main__":
    globals()[sys.argv.pop(1)]()
    runpy.run_module("pipeline.nightly", run_name="__main__")
