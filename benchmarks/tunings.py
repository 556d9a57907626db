"""How many tunings, and how large: for each design, its cost, how well it tunes, and how much it can tell apart."""

import dataclasses
import statistics
import tempfile
import time

import numpy as np

from benchmarks.harness import Bench, Table
from pipeline.analysis import metrics
from pipeline.analysis.gaps import best_objectives
from pipeline.analysis.judging import judge
from pipeline.analysis.outcomes import Comparison
from pipeline.analysis.samples import samples_by_optimizer
from pipeline.config.comparison import CompareOptions, study_specs
from pipeline.config.composition import compose
from pipeline.workflows.comparing import compare
from pipeline.workflows.planning import plan_comparison
from pipeline.workflows.session import Session, SessionOptions

_POOL = 14  # tunings of each optimizer, from which the designs are drawn
_TRIALS, _TUNINGS = (32, 40, 48), (6, 7, 8, 10)
_DRAWS = 50


def _clear_pairs(pool: Comparison, tunings: int, random: np.random.Generator) -> int:
    drawn = random.choice(_POOL, tunings, replace=False)
    contestants = {
        name: dataclasses.replace(each, tunings=tuple(each.tunings[at] for at in drawn))
        for name, each in pool.contestants.items()
    }
    return sum(pair.is_clear for pair in judge(dataclasses.replace(pool, contestants=contestants)).pairs)


def _pool(bench: Bench, task: str, trials: int) -> tuple[Comparison, float]:
    """With the seconds of one tuning of all six."""
    specs = study_specs(compose("compare", [f"task={task}", f"search.trials={trials}"]))
    with tempfile.TemporaryDirectory() as store:
        started = time.perf_counter()
        with Session(SessionOptions(store=store, data_dir=str(bench.data_dir))) as session:
            problem, options = session.load(specs[0].run.task), CompareOptions(seeds=1, tunings=_POOL)
            pool = compare(session, plan_comparison(problem, specs, options))
        return pool, (time.perf_counter() - started) / _POOL


def measure(bench: Bench) -> Table:
    table, random = [], np.random.default_rng(0)
    for task in ("web", "adult"):
        pools = {trials: _pool(bench, task, trials) for trials in _TRIALS}
        lowest = min(min(best_objectives(pool).values()) for pool, _ in pools.values())
        for trials, (pool, seconds) in pools.items():
            gaps = [
                np.median(metrics.OBJECTIVE.sample_medians(each)) - lowest
                for each in samples_by_optimizer(pool).values()
            ]
            row = {"task": task, "trials": str(trials), "seconds a tuning": f"{seconds:.1f}"}
            row["gap"] = f"{statistics.geometric_mean(gaps):.1e}"
            for tunings in _TUNINGS:
                clear = statistics.mean(_clear_pairs(pool, tunings, random) for _ in range(_DRAWS))
                row[f"clear pairs with {tunings}"] = f"{clear:.1f}"
            table.append(row)
    return table
