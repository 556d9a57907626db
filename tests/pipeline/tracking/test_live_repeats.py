"""A slow repeat of a trial, which trains its model, is shown in that trial's own MLflow run."""

import pytest

from pipeline.engines.live_points import LivePoints
from tests.support.commands import command, query
from tests.support.servers import wait_until
from tests.support.slow_loops import points, runs, values

SMALL = ["task=synthetic", "task.rows=300", "task.loss=logistic", "passes=4", "search.trials=8"]
NOTE = "mlflow.note.content"

pytestmark = pytest.mark.slow


class Stopped(BaseException):
    """Ends a command in the middle of a run."""


@pytest.fixture
def seen(monkeypatch, tmp_path):
    """Hold each repeat of a trial at its third point until MLflow shows it, and collect what MLflow then has by run.

    If the file `stop` exists, the command is then stopped.
    """
    store = tmp_path / "mlruns"
    seen = {}
    add = LivePoints.add

    def running_trial(job):
        wanted = {"seed": str(job.seed), "optimizer": job.optimizer}
        for run_id, _, status in runs(store, "trial"):
            is_its_study = wanted.items() <= values(store, "params", run_id).items()
            if status == "RUNNING" and is_its_study and len(points(store, run_id, "grad_norm_sq")) == 3:
                return run_id
        return None

    def add_and_wait(self, point, metrics, stopped_lanes):
        add(self, point, metrics, stopped_lanes)
        job = self._job
        if point == 2 and job.files and job.files[0].stem.name.endswith("-repeat"):
            self._begin_writing()
            run_id = wait_until(lambda: running_trial(job), seconds=60)
            ((end_time,),) = query(store, "SELECT end_time FROM runs WHERE run_uuid = ?", run_id)
            seen[run_id] = {"note": values(store, "tags", run_id)[NOTE], "end_time": end_time}
            if (tmp_path / "stop").exists():
                raise Stopped

    monkeypatch.setattr(LivePoints, "add", add_and_wait)
    monkeypatch.setattr("pipeline.workflows.live_runs._SECONDS_BEFORE_LIVE", 0)
    return seen


def assert_is_as_it_was(store, run_id, while_running):
    ending = query(store, "SELECT status, end_time FROM runs WHERE run_uuid = ?", run_id)
    assert ending == [("FINISHED", while_running["end_time"])]
    assert "being run again" in while_running["note"]
    assert "being run again" not in values(store, "tags", run_id).get(NOTE, "")


def test_the_models_of_a_comparison_are_trained_in_their_trials_runs(seen, tmp_path):
    store = tmp_path / "mlruns"
    result = command("compare", *SMALL, "optimizers=[sgd,svrg2]", "tunings=2", "seeds=2", cwd=tmp_path).result
    models = {entry["model_run_id"] for entry in result["optimizers"].values()}
    first_studies = [entry["study_run_id"] for entry in result["optimizers"].values()]
    best_trials = {values(store, "tags", run_id)["pipeline.best_run"] for run_id in first_studies}
    assert models - best_trials  # so both reasons for a repeat occur
    assert set(seen) == models | best_trials
    for run_id, while_running in seen.items():
        assert_is_as_it_was(store, run_id, while_running)
        for metric in ("objective", "grad_norm_sq", "seconds"):
            assert [step for step, _ in points(store, run_id, metric)] == [0, 1, 2, 3, 4]
    assert len(runs(store, "trial")) == 2 * 2 * 8
    assert query(store, "SELECT DISTINCT status FROM runs") == [("FINISHED",)]


def test_a_trial_stays_finished_if_its_repeat_is_stopped(seen, tmp_path):
    store = tmp_path / "mlruns"
    (tmp_path / "stop").touch()
    with pytest.raises(Stopped):
        command("tune", *SMALL, "optimizer=sgd", cwd=tmp_path)
    ((run_id, while_running),) = seen.items()
    assert_is_as_it_was(store, run_id, while_running)

    (tmp_path / "stop").unlink()
    assert command("tune", *SMALL, "optimizer=sgd", cwd=tmp_path).result["best"]["run_id"] == run_id
    assert [step for step, _ in points(store, run_id, "grad_norm_sq")] == [0, 1, 2, 3, 4]
    assert len(runs(store, "trial")) == 8
