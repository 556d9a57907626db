"""A slow run is in MLflow while it runs, keeps its files and its output, and goes on after a kill."""

import json
import signal
import time
from pathlib import Path

import mlflow
import pytest

from pipeline import api
from pipeline.engines.live_points import LivePoints
from pipeline.workflows.live_runs import _FollowedRun
from tests.long import resumes
from tests.support.commands import command, finish, query, start
from tests.support.servers import free_port, mlflow_server, wait_until
from tests.support.slow_loops import points, runs, values, words

ONE_TRIAL = ("optimizer=a", "search.trials=1", "search.finalists=0", "workers=1")

pytestmark = pytest.mark.slow


def steps_of_the_only(store, kind):
    """Return the steps that MLflow has of the one run of a kind, which is none until there is such a run."""
    found = runs(store, kind)
    return [step for step, _ in points(store, found[0][0])] if found else []


def statuses(store, *kinds):
    return [status for kind in kinds for _, _, status in runs(store, kind)]


def stop_after_step_3(name, arguments, folder, how, kind="trial"):
    """Start a command on the gated loop, and send it a signal once MLflow has three points of its run."""
    (folder / "gate").write_text("3")
    process = start(name, *arguments, cwd=folder)
    try:
        wait_until(lambda: steps_of_the_only(folder / "mlruns", kind) == [1, 2, 3])
        assert set(statuses(folder / "mlruns", "study", kind)) == {"RUNNING"}
    finally:
        process.send_signal(how)
        finish(process, folder, expect=None)
    (folder / "gate").write_text("6")


@pytest.mark.parametrize(("saves", "steps_again"), [(True, [3, 4, 5, 6]), (False, [1, 2, 3, 4, 5, 6])])
def test_an_interrupted_trial_is_killed_and_goes_on_in_the_same_run(tmp_path, capfd, saves, steps_again):
    store = tmp_path / "mlruns"
    arguments = [*ONE_TRIAL, *words(tmp_path, "gated", gate=tmp_path / "gate", saves=saves, is_noisy=True)]
    began = time.time()
    stop_after_step_3("tune", arguments, tmp_path, signal.SIGINT)
    assert statuses(store, "study", "trial") == ["KILLED", "KILLED"]
    ((run_id, _, _),) = runs(store, "trial")
    before = points(store, run_id)

    interrupted = time.time()
    best = command("tune", *arguments, cwd=tmp_path).result["best"]
    assert capfd.readouterr().err.split("\n")[:-1] == [f"step {step} on seed 0" for step in steps_again]
    assert (best["run_id"], statuses(store, "study", "trial")) == (run_id, ["FINISHED", "FINISHED"])
    after = points(store, run_id)
    assert [step for step, _ in after] == [1, 2, 3, 4, 5, 6]
    assert [point for point in before if point in after] == before[: steps_again[0] - 1]
    assert api.load(best["run_id"], store=store).curves.objective.tolist() == [value for _, value in after]
    ((started, ended),) = query(
        store, "SELECT start_time / 1000.0, end_time / 1000.0 FROM runs WHERE run_uuid = ?", run_id
    )
    assert began < started < interrupted < ended < time.time()


def test_after_a_hard_kill_any_command_ends_the_runs_and_a_single_run_goes_on(tmp_path, capfd):
    store = tmp_path / "mlruns"
    arguments = ["optimizer=a", *words(tmp_path, "gated", gate=tmp_path / "gate")]
    stop_after_step_3("train", arguments, tmp_path, signal.SIGKILL, kind="run")
    assert statuses(store, "run") == ["RUNNING"]
    command("train", "task=synthetic", "passes=1", "optimizer=sgd", cwd=tmp_path)
    assert statuses(store, "run") == ["KILLED", "FINISHED"]
    assert "unfinished" in command("history", cwd=tmp_path, with_out=False).stdout

    resumed = command("train", *arguments, cwd=tmp_path).result
    assert (statuses(store, "run"), capfd.readouterr().err.count("step")) == (["FINISHED"] * 2, 4)
    again = command("train", *arguments, cwd=tmp_path).result
    assert (again["objective"], capfd.readouterr().err.count("step")) == (resumed["objective"], 6)
    assert again["dir"] != resumed["dir"]


def test_a_command_leaves_the_runs_of_one_that_is_alive(tmp_path):
    (tmp_path / "gate").write_text("1")
    process = start("tune", *ONE_TRIAL, *words(tmp_path, "gated", gate=tmp_path / "gate"), cwd=tmp_path)
    try:
        wait_until(lambda: steps_of_the_only(tmp_path / "mlruns", "trial") == [1])
        command("train", "task=synthetic", "passes=1", "optimizer=sgd", cwd=tmp_path)
        assert statuses(tmp_path / "mlruns", "study", "trial") == ["RUNNING", "RUNNING"]
    finally:
        (tmp_path / "gate").write_text("6")
        finish(process, tmp_path)


@pytest.mark.parametrize("engine", ["auto", "torch"])
def test_a_slow_run_of_a_built_in_engine_is_live(tmp_path, engine):
    store = tmp_path / "mlruns"
    endless = ["task=synthetic", "task.rows=20000", "passes=1000000", "optimizer=sgd", f"engine={engine}"]
    batch = "optimizer.batch_size=" + ("1" if engine == "auto" else "2000")
    process = start("tune", *endless, batch, "search.trials=1", cwd=tmp_path)
    try:
        first = wait_until(lambda: steps_of_the_only(store, "trial"))
        later = wait_until(lambda: (steps := steps_of_the_only(store, "trial")) != first and steps)
        assert (later, statuses(store, "trial")) == (list(range(len(later))), ["RUNNING"])
    finally:
        process.kill()
        finish(process, tmp_path, expect=None)


def test_a_run_that_was_live_has_the_record_of_one_that_was_not(tmp_path, monkeypatch):
    arguments = ["task=synthetic", "task.rows=300", "passes=3", "optimizers=[sgd,svrg2]", "search.trials=4", "seeds=2"]

    def record(folder):
        command("compare", *arguments, cwd=folder)
        keys = "(SELECT run_uuid, value AS name FROM tags WHERE key = 'pipeline.key') AS keys"
        tables = {"runs": "runs.name, status", "params": "key, value", "tags": "key", "metrics": "key, step"}
        return [
            sorted(query(folder / "mlruns", f"SELECT keys.name, {columns} FROM {table} JOIN {keys} USING (run_uuid)"))
            for table, columns in tables.items()
        ]

    quick = record(tmp_path / "quick")
    finish_run = _FollowedRun.finish

    def enter(self):
        self._begin_writing()
        return self

    def finish_as_live(self, trajectory):
        self._read()
        self._send_everything(None)
        return finish_run(self, trajectory)

    monkeypatch.setattr(LivePoints, "__enter__", enter)
    monkeypatch.setattr(_FollowedRun, "finish", finish_as_live)
    assert record(tmp_path / "live") == quick


def test_runs_keep_their_folders_their_output_and_when_they_fail_their_points(tmp_path):
    store = tmp_path / "mlruns"
    arguments = ["optimizer=a", "search.trials=8", *words(tmp_path, "saving")]
    result = command("tune", *arguments, cwd=tmp_path).result
    study_tags = values(store, "tags", result["study_run_id"])
    for name, tag in (("best", "pipeline.best_dir"), ("confirmed", "pipeline.selected_dir")):
        assert json.loads(Path(result[name]["dir"], "model.json").read_text()) == [result[name]["params"]["x"], 0]
        assert study_tags[tag] == result[name]["dir"]
    assert values(store, "tags", result["best"]["run_id"])["pipeline.dir"] == result["best"]["dir"]
    assert not [
        name for name in values(store, "params", result["study_run_id"]) if "block_size" in name or "l2" in name
    ]

    failed = [trial for trial in result["trials"] if trial["state"] == "failed"]
    assert f"Failed trials: {len(failed)} of 8." in study_tags["mlflow.note.content"]
    for trial in (failed[0], result["best"]):
        output = (store / "artifacts" / trial["run_id"] / "artifacts/output.log").read_text()
        assert output == f"to stdout {trial['params']['x']}\nfrom a child\n"
        assert len(points(store, trial["run_id"])) == 2
    assert '    raise ValueError("too *large*")' in values(store, "tags", failed[0]["run_id"])["mlflow.note.content"]

    def saved():
        return {path: (path.read_text(), path.stat().st_mtime_ns) for path in store.glob("studies/*/files/*/*/*")}

    everything, recorded = saved(), query(store, "SELECT count(*) FROM runs")
    command("tune", *arguments, cwd=tmp_path)  # its check runs would fail in a folder that is not empty
    assert (saved(), query(store, "SELECT count(*) FROM runs")) == (everything, recorded)

    kept = command("tune", *arguments, "keep_files=selected", cwd=tmp_path).result
    wanted = {kept[name]["params"]["x"] for name in ("best", "confirmed")}
    assert {json.loads(text)[0] for text, _ in saved().values()} == wanted
    assert (kept["best"]["dir"], kept["confirmed"]["dir"]) == (result["best"]["dir"], result["confirmed"]["dir"])


def test_a_scripts_own_calls_land_on_the_trials_run_and_never_come_from_a_check_run(tmp_path, monkeypatch):
    store = tmp_path / "mlruns"
    arguments = ["optimizer=a", "search.trials=2", "search.finalists=0", "workers=1", *words(tmp_path, "tracking")]
    result = command("tune", *arguments, cwd=tmp_path).result
    for trial in result["trials"]:
        params = values(store, "params", trial["run_id"])
        assert (params["chosen"], params["seed"], params["user.seed"]) == (str(trial["params"]["x"]), "0", "forty-two")
        assert (params["fit_intercept"], values(store, "tags", trial["run_id"])["team"]) == ("True", "vision")
        assert points(store, trial["run_id"], "afterwards") == [(0, 7)]
    assert query(store, "SELECT DISTINCT status FROM runs") == [("FINISHED",)]

    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{store / 'mlflow.db'}")
    client = mlflow.MlflowClient()
    run = client.get_run(result["best"]["run_id"])
    (model,) = client.search_logged_models([run.info.experiment_id], f"source_run_id = '{run.info.run_id}'")
    assert mlflow.sklearn.load_model(model.artifact_location).predict([[2]]) == pytest.approx([4])
    client.create_registered_model("line")
    assert client.create_model_version("line", model.artifact_location, model_id=model.model_id).version == 1

    counts = "SELECT (SELECT count(*) FROM runs), (SELECT count(*) FROM logged_models)"
    before = query(store, counts)
    assert command("tune", *arguments, "verify=true", cwd=tmp_path).result["study"] == result["study"]
    assert query(store, counts) == before == [(5, 2)]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["conf", "mlruns", "out"]


def test_a_script_that_names_its_own_server_goes_on_recording_there(tmp_path):
    (tmp_path / "own").mkdir()
    loop = words(tmp_path, "tracking_elsewhere", uri=f"sqlite:///{tmp_path}/own/mlflow.db")
    arguments = ["optimizer=a", "search.trials=2", "search.finalists=0", "workers=1", *loop]
    assert command("tune", *arguments, cwd=tmp_path).stderr.count("give that address as tracking_uri=") == 1
    command("tune", *arguments, "verify=true", cwd=tmp_path)
    assert query(tmp_path / "own", "SELECT status FROM runs") == [("FINISHED",)] * 2


def test_a_server_gets_a_resumed_run_with_each_point_once(tmp_path):
    (tmp_path / "server").mkdir()
    store, port = tmp_path / "server", free_port()
    arguments = [*ONE_TRIAL, f"tracking_uri=http://127.0.0.1:{port}", *words(tmp_path, "gated", gate=tmp_path / "gate")]
    with mlflow_server(store, port):
        (tmp_path / "gate").write_text("3")
        process = start("tune", *arguments, cwd=tmp_path)
        try:
            wait_until(lambda: steps_of_the_only(store, "trial") == [1, 2, 3])
        finally:
            process.kill()
            finish(process, tmp_path, expect=None)
        (tmp_path / "gate").write_text("6")
        run_id = command("tune", *arguments, cwd=tmp_path).result["best"]["run_id"]
    assert [status for found, _, status in runs(store, "trial") if found == run_id] == ["FINISHED"]
    for metric in ("objective", "seconds"):
        assert [step for step, _ in points(store, run_id, metric)] == [1, 2, 3, 4, 5, 6]
    (output,) = store.glob(f"artifacts/*/{run_id}/artifacts/output.log")
    assert [line.split()[1] for line in output.read_text().splitlines()] == list("1233456")


def test_the_examples_study_survives_kills(tmp_path):
    resumes.check(tmp_path, kills=2, epochs=20, trials=2)
