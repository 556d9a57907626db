"""Dask, PostgreSQL and an MLflow server each give the result of a single process."""

import contextlib
import re
import signal
import subprocess
import sys
from urllib.parse import quote

import pytest

from pipeline.storage.store import digest
from tests.long.kills import STUDY
from tests.support import servers, slow_loops
from tests.support.commands import PROGRESS, command, finish, in_new_process, start
from tests.support.studies import answer, recorded

PASSWORD = "s3cr3t/P@ss"

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    """Return the answer and the recorded runs of the study when it uses no server."""
    folder = tmp_path_factory.mktemp("alone")
    return answer(command("tune", *STUDY, cwd=folder).result), recorded(folder / "mlruns")


def assert_no_secret(folder, *finished):
    """Check that the password is in no file under a folder, and in none of these commands' output."""
    written = [path.read_bytes() for path in folder.rglob("*") if path.is_file()]
    printed = [(done.stdout + done.stderr).encode() for done in finished]
    assert not any(b"s3cr3t" in content for content in written + printed)


@pytest.fixture
def cluster(tmp_path):
    """Yield the address of a scheduler that cannot import this project, a client, and a function to start workers."""
    distributed = pytest.importorskip("distributed")
    port, elsewhere = servers.free_port(), tmp_path / "workers"
    address, dask = f"tcp://127.0.0.1:{port}", (sys.executable, "-m", "dask")
    loopback = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    (elsewhere / "blocked").mkdir(parents=True)
    (elsewhere / "blocked/sitecustomize.py").write_text("import sys; sys.modules.update(pipeline=None, tasks=None)")
    without_us = {"PYTHONPATH": str(elsewhere / "blocked")}
    with contextlib.ExitStack() as stack:
        scheduler = (*dask, "scheduler", "--port", port, *loopback)
        stack.enter_context(servers.running(*scheduler, cwd=elsewhere, port=port, env=without_us))

        def worker(name, has_us=True, wrapper=()):
            words = (*wrapper, *dask, "worker", address, "--nthreads", 1, "--no-nanny", *loopback, "--name", name)
            return stack.enter_context(servers.running(*words, cwd=elsewhere, env=None if has_us else without_us))

        yield address, stack.enter_context(distributed.Client(address, set_as_default=False)), worker


def busy_workers(client):
    """Return the names of the Dask workers that are running a job."""
    names = {at: about["name"] for at, about in client.scheduler_info()["workers"].items()}
    return [names[at] for at, keys in client.processing().items() if any("job" in key for key in keys)]


def test_a_dask_cluster_that_loses_a_worker(alone, cluster, tmp_path):
    address, client, worker = cluster
    workers = {name: worker(name) for name in "ab"}
    client.wait_for_workers(2)
    process, busy = start("tune", *STUDY, "out=out", f"executor.address={address}", cwd=tmp_path), []
    servers.wait_until(lambda: busy.extend(busy_workers(client)) or busy or process.poll() is not None)
    workers[busy[0]].kill()
    assert (answer(finish(process, tmp_path).result), recorded(tmp_path / "mlruns")) == alone


def test_nothing_of_ours_outlives_a_killed_command_and_a_worker_without_us_is_named(cluster, tmp_path):
    address, client, worker = cluster

    def on_scheduler(dask_scheduler):
        return len(dask_scheduler.tasks), sorted(dask_scheduler.worker_plugins)

    first = worker("a")
    client.wait_for_workers(1)
    clean = client.run_on_scheduler(on_scheduler)
    process = start("tune", *STUDY, "search.trials=9999", f"executor.address={address}", cwd=tmp_path)
    servers.wait_until(lambda: busy_workers(client) or process.poll() is not None)
    process.kill()
    finish(process, tmp_path, expect=-signal.SIGKILL)
    servers.wait_until(lambda: client.run_on_scheduler(on_scheduler) == clean, 30)
    servers.wait_until(lambda: not any(client.run(lambda dask_worker: len(dask_worker.data)).values()), 30)

    first.kill()
    worker("b", has_us=False)
    servers.wait_until(lambda: [about["name"] for about in client.scheduler_info()["workers"].values()] == ["b"])
    (line,) = command("train", "passes=1", f"executor.address={address}", cwd=tmp_path, expect=2).stderr.splitlines()
    assert "cannot import pipeline" in line


def test_a_local_dask_cluster_compares_nets_like_threads(tmp_path):
    pytest.importorskip("distributed")
    small = ("task=digits", "optimizers=[sgd,svrg4]", "passes=3", "search.trials=4", "seeds=2")
    threads, dask = (
        in_new_process("compare", *small, f"executor={name}", cwd=tmp_path / name) for name in ("threads", "dask")
    )
    assert recorded(tmp_path / "threads" / "mlruns") == recorded(tmp_path / "dask" / "mlruns")
    assert threads.result["verdict"] == dask.result["verdict"]
    assert re.fullmatch(PROGRESS, dask.stderr)


def test_optuna_on_postgresql_is_shared_between_machines(alone, tmp_path):
    pytest.importorskip("psycopg")
    with servers.postgresql(PASSWORD) as port:
        storage = f"storage=postgresql://team:{quote(PASSWORD, safe='')}@127.0.0.1:{port}/postgres"
        running = {name: start("tune", *STUDY, storage, "out=out", cwd=tmp_path / name) for name in "ab"}
        both = [finish(process, tmp_path / name) for name, process in running.items()]
        refused = in_new_process("tune", storage.replace("@127", "x@127"), "--multirun", cwd=tmp_path / "c", expect=2)
    assert [answer(done.result) for done in both] == [alone[0]] * 2
    assert sum("96 of its 96 trials already" in done.stderr for done in both) == 1
    assert not list(tmp_path.rglob("journal.log"))
    assert "password authentication failed" in refused.stderr
    assert_no_secret(tmp_path, *both, refused)


def test_an_mlflow_server_that_goes_away_and_comes_back(alone, tmp_path):
    port, remote = servers.free_port(), tmp_path / "server"
    remote.mkdir()
    address = {"MLFLOW_TRACKING_URI": f"http://team:{quote(PASSWORD, safe='')}@127.0.0.1:{port}"}
    with servers.mlflow_server(remote, port):
        process = start("tune", *STUDY, cwd=tmp_path, env=address)
        servers.wait_until(lambda: len(recorded(remote)[0]) > 5 or process.poll() is not None)
    broken = finish(process, tmp_path, expect=2)
    assert f"error: MLflow at http://127.0.0.1:{port} failed" in broken.stderr

    with servers.mlflow_server(remote, port):
        done = in_new_process("tune", *STUDY, cwd=tmp_path, env=address)
    assert "trials already" in done.stderr
    assert (answer(done.result), recorded(remote)) == alone
    assert list(remote.rglob("weights.npy"))
    assert not (tmp_path / "mlruns" / "mlflow.db").exists()
    assert_no_secret(tmp_path, broken, done)


def test_a_scheduler_that_does_not_answer_is_named(tmp_path, closed_port):
    pytest.importorskip("distributed")
    done = in_new_process("tune", f"executor.address=tcp://127.0.0.1:{closed_port}", cwd=tmp_path, expect=2)
    assert f"no Dask scheduler answers at tcp://127.0.0.1:{closed_port}" in done.stderr


def test_a_study_that_the_first_release_left_in_postgresql_is_found_without_its_folder(tmp_path, monkeypatch):
    pytest.importorskip("psycopg")
    (tmp_path / "table.csv").write_text("age,bought\n" + "".join(f"{age},{age > 50}\n" for age in range(20, 80)))
    with servers.postgresql("secret") as port:
        words = ("task=file", f"task.train={tmp_path / 'table.csv'}", "passes=2", "search.trials=3")
        words += (f"storage=postgresql://team:secret@127.0.0.1:{port}/postgres",)
        with monkeypatch.context() as patch:
            patch.setattr("pipeline.workflows.identity.digest", lambda hashed: digest(as_first_released(hashed)))
            then = command("tune", *words, cwd=tmp_path / "a").result
        now = command("tune", *words, cwd=tmp_path / "b")
    assert now.result["study"] == then["study"]
    assert "3 of its 3 trials already" in now.stderr


def as_first_released(definition):
    """Return a study's definition without the parts that the first release did not hash."""
    return {key: value for key, value in definition.items() if key not in ("runs on", "searched", "predictor")}


@pytest.mark.parametrize("shares_disk", [True, False])
def test_a_loop_on_dask_has_its_run_and_its_output_with_or_without_a_shared_disk(
    cluster, tmp_path, monkeypatch, shares_disk
):
    address, _, worker = cluster
    store = tmp_path / "mlruns"
    store.mkdir()
    monkeypatch.setenv("PIPELINE_CACHE", str(tmp_path / "cache"))
    hiding_the_store = ("unshare", "--mount", "sh", "-c", 'mount -t tmpfs none "$0" && exec "$@"', store)
    if not shares_disk and subprocess.call(["env", *hiding_the_store, "true"], stderr=subprocess.DEVNULL):
        pytest.skip("needs the right to make a mount namespace, in which a worker does not see the store")
    worker("only", wrapper=() if shares_disk else hiding_the_store)
    loop = slow_loops.words(tmp_path, "asking_for_its_id")
    arguments = ["optimizer=a", "search.trials=2", "search.finalists=0", f"executor.address={address}", *loop]
    done = command("tune", *arguments, cwd=tmp_path)

    run_ids = {trial["run_id"] for trial in done.result["trials"]}
    folders = store.glob("studies/*/files/*/*/id.txt") if shares_disk else tmp_path.glob("cache/runs/*/id.txt")
    assert {path.read_text() for path in folders} == run_ids
    assert all((store / "artifacts" / each / "artifacts/output.log").read_text() == "it printed\n" for each in run_ids)
    assert done.stderr.count("do not share the store's disk") == (not shares_disk)
    assert (done.result["best"]["dir"] is not None) == shares_disk
