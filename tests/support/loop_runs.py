"""Calling a function as a user's loop in this process, with the real `run` object."""

import dataclasses

from pipeline.config.composition import compose, merged
from pipeline.config.specs import SearchSpec, parse_run
from pipeline.engines.trajectories import run
from pipeline.search.space import space_for
from tasks.load import load

_bodies = []


def latest_body(run):
    _bodies[-1](run)


def trajectory_of(body, *overrides, optimizer=None, **job_changes):
    """Call `body(run)` as the loop of `train` with these command-line overrides, and return its trajectory."""
    keys = {"task": {"loop": {"_target_": f"{__name__}.latest_body"}}, "optimizer": optimizer or {}}
    spec = parse_run(merged(compose("train", ["optimizer=sgd", *overrides]), keys))
    problem = load(spec.task)
    job = spec.job([space_for(problem, spec, SearchSpec()).complete({})])
    _bodies.append(body)
    try:
        return run(problem, dataclasses.replace(job, **job_changes))[0]
    finally:
        _bodies.pop()


def run_for(*overrides, optimizer=None):
    """Return the `run` that a loop gets for these overrides, to make optimizers with."""
    runs = []

    def keep(run):
        runs.append(run)
        run.report(1, objective=0)

    trajectory_of(keep, *overrides, optimizer=optimizer)
    return runs[0]
