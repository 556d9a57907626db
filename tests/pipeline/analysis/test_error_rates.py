"""False alarms and power, on real runs of an optimizer against copies of itself."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import skew

from pipeline.analysis.judging import judge
from pipeline.analysis.outcomes import RunResult
from pipeline.engines.jobs import Job
from pipeline.engines.trajectories import run
from pipeline.methods.hyperparameters import Hyperparameters
from pipeline.methods.method import Method
from tasks.load import load
from tasks.spec import TaskSpec
from tests.support.made_up import comparison, contestant

pytestmark = pytest.mark.slow

SEEDS = 10
SGD, SVRG = Method(), Method(gradient="variance_reduced")
SMOOTH = {"rows": 100, "features": 8, "density": 0.5, "noise": 0.2}
RUGGED = {"rows": 30, "features": 6, "density": 1, "noise": 0.4}
CASES = {
    "skewed": (SMOOTH, SGD, Hyperparameters(0.3, 1e-3, 0.5)),
    "multimodal": (RUGGED, SVRG, Hyperparameters(3, 1e-2, 0.8)),
}
TEMPLATE = contestant([0.0])


def real_runs(case, seeds, step_factor=1.0):
    data, method, settings = CASES[case]
    problem = load(TaskSpec(name="synthetic", data="synthetic", **data))
    lanes = (replace(settings, alpha=settings.alpha * step_factor),)
    runs = [RunResult({"l2": settings.l2}, seed, *run(problem, Job(method, lanes, seed, 30))) for seed in seeds]
    return runs, problem.resolution


def judged(groups, rounding):
    entries = {name: TEMPLATE.with_reruns(tuple(runs)) for name, runs in groups.items()}
    return judge(comparison(entries, resolution=rounding))


def copies(runs, count, rng):
    """Copies of one optimizer, no two of which share a seed."""
    draws = rng.choice(len(runs), (count, SEEDS), replace=False)
    return {f"copy{number}": [runs[index] for index in draw] for number, draw in enumerate(draws)}


@pytest.fixture(scope="module")
def pools():
    return {case: real_runs(case, range(600)) for case in CASES}


def test_the_runs_are_as_awkward_as_their_names(pools):
    finals = {case: [run.trajectory.final() for run in runs] for case, (runs, _) in pools.items()}
    assert skew(finals["skewed"]) > 1
    ordered = np.sort(finals["multimodal"])[30:-30]
    assert np.diff(ordered).max() > 0.25 * np.ptp(ordered)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("count", [2, 6])
def test_copies_are_called_different_no_more_often_than_the_level(pools, case, count):
    (runs, rounding), rng = pools[case], np.random.default_rng(0)
    verdicts = [judged(copies(runs, count, rng), rounding) for _ in range(400)]
    false_alarms = np.mean([any(pair.is_clear for pair in verdict.pairs) for verdict in verdicts])
    assert 0 < false_alarms <= verdicts[0].level


@pytest.mark.parametrize("case", CASES)
def test_a_crippled_copy_is_always_caught_among_fifteen_pairs(pools, case):
    (runs, rounding), rng = pools[case], np.random.default_rng(0)
    crippled, _ = real_runs(case, range(1000, 1100), step_factor=1e-3)
    for _ in range(100):
        groups = copies(runs, 5, rng) | {"crippled": copies(crippled, 1, rng)["copy0"]}
        pairs = judged(groups, rounding).pairs
        assert sum(pair.second == "crippled" and pair.outcome == "better" for pair in pairs) == 5
