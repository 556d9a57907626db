"""Training loops that report metrics of their own and no loss, and comparisons of them that need no process."""

import os
import zlib
from types import SimpleNamespace

import numpy as np

from pipeline.analysis.outcomes import Comparison, Contestant, RunResult, Selection, Study, Tuning
from pipeline.config.specs import SearchSpec
from pipeline.engines.budget import Budget
from pipeline.engines.jobs import Job, Trajectory
from pipeline.engines.loops.reports import Reports
from pipeline.methods.method import Method
from pipeline.search.ranking import rank

EPOCHS = 6
PEAK_EPOCH = 3
FRESH_SEEDS = 3
BEST_SCORE = SearchSpec(metric="val_score", direction="maximize", reduce="best")


def score_at(x, epoch, optimizer):
    """Return the true score. It peaks highest at x = 0.8, but from there it also falls fastest.

    The optimizer `better` has the higher peak and the lower end.
    """
    is_better = optimizer == "better"
    peak = 0.8 - (x - 0.8) ** 2 + 0.1 * is_better
    return peak - (0.1 * x + 0.05 * is_better) * (epoch - PEAK_EPOCH) ** 2


def overfitting(run, validation="val_score", test="test_score", noise=0.002):
    """Report a noisy validation and test score after each epoch, which rise and then fall."""
    random = np.random.default_rng([run.seed, zlib.crc32(run.optimizer.encode())])
    shift = float(os.environ.get("SCORE_SHIFT", "0"))
    for epoch in range(1, EPOCHS + 1):
        score = score_at(run.settings["x"], epoch, run.optimizer) + shift
        metrics = {validation: score + noise * random.normal(), "latency": 10 + random.random()}
        if test:
            metrics[test] = score - 0.05 + noise * random.normal()
        run.report(epoch, **metrics)


def reported(search, loop, **run_attributes):
    """Call a loop in this process, and return its trajectory as a search would read it."""
    job = Job(Method(), (), 0, 0, goal=search.goal, pruning_metric=search.tuned_curve)
    reports = Reports(job)
    loop(SimpleNamespace(report=lambda step, **metrics: reports.add(step, metrics), **run_attributes))
    return Trajectory(reports.state, reports.curves(), is_reported=True).read_for(job.goal)


def simulated_comparison(names, seed, search=BEST_SCORE, tunings=4, trials=3, loop=overfitting, **options):
    """Tune each optimizer by random search on the loop, and run each tuning's best trial on fresh seeds."""
    random = np.random.default_rng(seed)

    def run(name, params):
        run_seed = int(random.integers(2**31))
        return RunResult(params, run_seed, reported(search, loop, seed=run_seed, optimizer=name, settings=params))

    def tuning(name):
        runs = tuple(run(name, {"x": random.random()}) for _ in range(trials))
        ranking = tuple(rank(runs, search, 1e-12))
        best = runs[ranking[0]]
        study = Study("key", name, ("x",), runs, ranking, best, selection=Selection(ranking[0], best, ()))
        return Tuning(best.seed, study, tuple(run(name, best.params) for _ in range(FRESH_SEEDS)))

    contestants = {}
    for name in names:
        all_tunings = tuple(tuning(name) for _ in range(tunings))
        contestants[name] = Contestant(all_tunings, all_tunings[0], all_tunings[0].reruns)
    return Comparison(
        task="toy",
        source="a simulated loop",
        objective="as the loop reports it",
        notes=(),
        budget=Budget.from_reported_steps(range(1, EPOCHS + 1)),
        cost="real",
        search=search,
        level=0.05,
        resolution=1e-12,
        contestants=contestants,
        **options,
    )
