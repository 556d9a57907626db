"""Regressions with heavy tails and rare categories."""

import numpy as np
import pytest
from sklearn.linear_model import Ridge

from pipeline import api
from pipeline.analysis.outcomes import RunResult
from pipeline.config.composition import compose
from pipeline.config.specs import SearchSpec, parse_run
from pipeline.engines.jobs import Trajectory
from pipeline.engines.trajectories import run
from pipeline.search import space
from tasks.load import from_arrays
from tasks.spec import TaskSpec
from tests.support.commands import command, query
from tests.support.skewed_tables import skewed_table

pytestmark = pytest.mark.slow
OPTIMIZERS = ["gd", "sgd", "adagrad", "momentum", "adam", "svrg1", "svrg2", "svrg3", "svrg4", "svrg_warm"]
OPTIMIZERS += ["svrg_restart", "saga", "sarah", "page", "adamw", "lion"]


@pytest.fixture(scope="module")
def problems():
    return [from_arrays(TaskSpec(name="skewed", data="arrays"), *skewed_table(seed)) for seed in range(25)]


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_no_default_diverges_and_a_sound_one_stays(problems, name, monkeypatch):
    spec = parse_run(compose("train", ["task=file", f"optimizer={name}"]))

    def at_defaults(problem):
        params = space.space_for(problem, spec, SearchSpec()).complete({})
        return RunResult(params, 0, *run(problem, spec.job([params])))

    now = list(map(at_defaults, problems))
    monkeypatch.setattr(space, "default_step", lambda problem, run, defaults: defaults["alpha"])
    before = list(map(at_defaults, problems))
    assert {each.trajectory.state for each in now} == {"complete"}
    for new, old in zip(now, before, strict=True):
        assert new.params == old.params or (old.trajectory.final() or np.inf) > 1.25 * new.trajectory.final()
    assert name != "svrg2" or any(each.trajectory.is_unsuccessful for each in before)


@pytest.mark.parametrize("seed", range(6))
def test_a_tuning_ends_where_ridge_does(problems, seed, tmp_path):
    data = problems[seed].data
    ridge = Ridge(1e-4 * len(data.train), fit_intercept=False).fit(data.train.features.toarray(), data.train.labels)
    errors = (ridge.predict(data.test.features.toarray()) - data.test.labels) * data.encoding["target"]["divisor"]
    tuned = api.tune(*skewed_table(seed), store=tmp_path, quiet=True)
    assert np.median(tuned.confirmed["test_rmses"]) <= 1.02 * np.sqrt(np.mean(errors**2))


def test_a_run_that_ends_above_its_start_has_diverged(tmp_path):
    table, target = skewed_table(0)
    table.assign(y=target).to_csv(tmp_path / "t.csv", index=False)
    words = ("task=file", "task.train=t.csv", "optimizer=gd", "optimizer.alpha=3", "passes=2")
    done = command("train", *words, cwd=tmp_path)
    assert (done.result["state"], done.result["objective"] > 0.5) == ("diverged", True)
    assert not list(tmp_path.rglob("weights.npy"))
    assert api.load(done.result["run_id"], tmp_path / "mlruns").trials.objective[0] == done.result["objective"]
    assert "the objective rose from 0.5 to" in done.stdout
    assert query(tmp_path / "mlruns", "SELECT value FROM tags WHERE key = 'pipeline.state'") == [("diverged",)]
    assert command("replay", f"run={done.result['run_id']}", cwd=tmp_path).result["exact"]


@pytest.mark.parametrize(("end", "state"), [(0.9, "complete"), (1 + 1e-9, "complete"), (1.01, "diverged")])
def test_a_stored_run_is_judged_alike(end, state):
    stored = {"state": "complete", "objective": [1.0, 0.5, end], "validation_accuracy": None}
    trajectory = RunResult({}, 0, Trajectory.from_json(stored)).trajectory
    assert trajectory.state == Trajectory.from_json(trajectory.as_json()).state == state
