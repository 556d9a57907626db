"""The default search against Optuna's TPE one trial at a time: same engine, ranges, core and seconds."""

import statistics
import time
from concurrent.futures import Future
from typing import Any

import optuna

from benchmarks.harness import Bench, Table
from pipeline.analysis.statistics import sign_test
from pipeline.config.composition import compose
from pipeline.config.specs import StudySpec, parse_study
from pipeline.engines.jobs import Job
from pipeline.engines.trajectories import run
from pipeline.search.axes import SHARED_IN_BUNDLE
from pipeline.search.coordinator import missing_trials
from pipeline.search.proposals import distributions
from pipeline.search.space import Space, space_for
from tasks.load import load
from tasks.problem import Problem

SEEDS = 10
TASKS = ("web", "adult", "digits1", "digits")
OPTIMIZERS = ("sgd", "svrg2")


def _at_once(problem: Problem, job: Job, _trials: object) -> Future[Any]:
    future: Future[Any] = Future()
    future.set_result(run(problem, job))
    return future


def _plain_tpe(problem: Problem, spec: StudySpec, space: Space, budget: float) -> list[float]:
    """The trial that is under way when the time runs out is finished and counts."""
    deadline, ranges = time.perf_counter() + budget, distributions(space)
    study, values = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=spec.run.seed)), []
    while time.perf_counter() < deadline:
        trial = study.ask(ranges)
        final = run(problem, spec.run.job([space.complete(trial.params)]))[0].final()
        values.append(float("inf") if final is None else final)
        study.tell(trial, values[-1])
    return values


def _row(bench: Bench, task: str, optimizer: str, *overrides: str) -> dict[str, str]:
    specs = [
        parse_study(compose("tune", [f"task={task}", f"optimizer={optimizer}", f"seed={seed}", *overrides]))
        for seed in range(SEEDS)
    ]
    problem = load(specs[0].run.task, str(bench.data_dir))
    space = space_for(problem, specs[0].run, specs[0].search)
    for lanes in (1, 8):  # compile
        run(problem, specs[0].run.job([space.complete({})] * lanes, passes=4))
    ours, theirs, counts, shapes = [], [], [], []
    for spec in specs:
        started = time.perf_counter()
        trials = [trial for ready in missing_trials(problem, spec, space, [], _at_once) for trial in ready]
        values = _plain_tpe(problem, spec, space, time.perf_counter() - started)
        ours.append(min(final for trial in trials if (final := trial.trajectory.final()) is not None))
        theirs.append(min(values))
        counts.append(len(values))
        shapes.append(len({tuple(trial.params.get(name) for name in SHARED_IN_BUNDLE) for trial in trials}))
    test, lowest = sign_test(ours, theirs, problem.resolution), min(*ours, *theirs)
    return {
        "task": task,
        "optimizer": optimizer,
        "trials, ours / plain": f"{len(trials)} / {statistics.median(counts):g}",
        "batch and epoch settings tried": f"{statistics.median(shapes):g}",
        "median gap, ours / plain": " / ".join(f"{statistics.median(v) - lowest:.1e}" for v in (ours, theirs)),
        "seeds won, tied, lost": f"{test.wins}, {test.ties}, {test.losses}",
        "p": f"{test.p_value:.2g}",
    }


def measure(bench: Bench) -> Table:
    return [_row(bench, task, optimizer) for task in TASKS for optimizer in OPTIMIZERS]
