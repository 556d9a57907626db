"""Kills, several commands at once, and a disk that fails."""

import importlib.metadata
import resource
import signal
import subprocess
import tempfile
import time
import zipfile

import numpy as np
import pytest

from pipeline.tracking import database
from tests.long import kills
from tests.support.commands import ROOT, command, finish, in_new_process, python, start
from tests.support.studies import SMALL, answer, contents, in_optuna, recorded, study

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    """Return the outcome of a study that was not interrupted, and the seconds that it took."""
    return kills.unbroken(tmp_path_factory.mktemp("unbroken"))


def test_a_study_killed_again_and_again_ends_like_an_unbroken_one(unbroken, tmp_path):
    expected, seconds = unbroken
    for shares in ([0.0, 0.45], [0.2], [0.7], [0.9]):
        folder = tmp_path / str(shares[0])
        for share in shares:
            kills.land(folder, share * seconds, signal.SIGINT if share == 0.7 else signal.SIGKILL)
        assert kills.outcome(folder) == expected
    assert {status for _, status in expected[1][0]} == {"FINISHED"}
    assert {state for _, state, *_ in expected[2]} == {"COMPLETE"}


def test_ctrl_c_does_not_wait_for_a_kernel(tmp_path):
    """Each of these passes takes minutes inside one compiled call."""
    endless = ("task=synthetic", "task.features=2000000", "task.density=1e-5", "optimizer=adagrad")
    process = start("tune", *endless, "optimizer.batch_size=1", cwd=tmp_path)
    while not (tmp_path / "mlruns" / "mlflow.db").exists():
        assert process.poll() is None
        time.sleep(0.05)
    time.sleep(3)
    process.send_signal(signal.SIGINT)
    process.wait(20)
    assert "run the same command" in finish(process, tmp_path, expect=130).stderr


def test_commands_share_a_new_store_and_a_second_copy_does_no_harm(unbroken, tmp_path):
    store = f"store={tmp_path / 'mlruns'}"
    arguments = {"a": kills.STUDY, "b": kills.STUDY, "c": (*SMALL, "optimizer=sgd")}
    running = {name: start("tune", *each, store, "out=out", cwd=tmp_path / name) for name, each in arguments.items()}
    a, b, c = (finish(process, tmp_path / name).result for name, process in running.items())
    assert a == b
    assert answer(a) == unbroken[0][0]
    runs, _ = recorded(tmp_path / "mlruns")
    assert len(runs) == len(set(runs))
    assert sum(key.count("/") <= 1 for key, _ in runs) == 2 + len(a["trials"]) + len(c["trials"])
    assert {run for run in runs if run[0].startswith(a["study"])} == set(unbroken[0][1][0])


def assert_is_kept_and_completed(done, folder, unbroken):
    """Check that a failed command kept its trials, and that running it again gives the uninterrupted outcome."""
    assert "What was computed is kept" in done.stderr.splitlines()[-1]
    assert "Traceback" not in done.stderr
    assert len(in_optuna(folder / "mlruns")) > 5
    assert kills.outcome(folder) == unbroken[0]


def test_a_disk_too_full_for_the_journal_keeps_what_was_computed(unbroken, tmp_path):
    process = start("tune", *kills.STUDY, cwd=tmp_path)
    while not (tmp_path / "mlruns" / "store.json").exists():
        assert process.poll() is None
        time.sleep(0.005)
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (30_000, 30_000))  # the recorder has started, and is spared
    done = finish(process, tmp_path, expect=2)
    assert "MLflow" not in done.stderr
    assert_is_kept_and_completed(done, tmp_path, unbroken)


def test_a_disk_too_full_for_mlflow_keeps_what_was_computed(unbroken, tmp_path):
    most_bytes = database.ensure_exists(tmp_path).stat().st_size + 200_000

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (most_bytes, most_bytes))

    done = in_new_process("tune", *kills.STUDY, cwd=tmp_path, expect=2, preexec_fn=limit)
    assert "MLflow at" in done.stderr
    assert_is_kept_and_completed(done, tmp_path, unbroken)


def test_a_store_that_cannot_be_written_is_named_before_any_work(tmp_path):
    (tmp_path / "file").touch()
    done = command("tune", "store=file/runs", cwd=tmp_path, expect=2)
    assert done.stderr.startswith(f"error: cannot write to the store {tmp_path / 'file' / 'runs'}")


def test_a_lost_mlflow_database_is_filled_again_from_the_study(tmp_path):
    first = study(tmp_path / "a", *SMALL)
    (tmp_path / "b").mkdir()
    (tmp_path / "a" / "studies").rename(tmp_path / "b" / "studies")
    assert contents(study(tmp_path / "b", *SMALL)) == contents(first)
    assert recorded(tmp_path / "b") == recorded(tmp_path / "a")


def test_a_store_from_a_later_format_is_left_alone(tmp_path):
    (tmp_path / "store.json").write_text('{"format": 2}')
    with pytest.raises(ValueError, match="has format 2"):
        study(tmp_path, *SMALL)
    assert [path.name for path in tmp_path.iterdir()] == ["store.json"]


def as_under_numpy_2_1(path):
    """Add to an npz file the stray member that NumPy 2.1 writes for `allow_pickle=False`."""
    with zipfile.ZipFile(path, "a") as archive, archive.open("allow_pickle.npy", "w") as member:
        np.save(member, False)


@pytest.mark.parametrize(
    "damage",
    [lambda path: path.write_bytes(b""), lambda path: path.write_bytes(path.read_bytes()[:99]), as_under_numpy_2_1],
)
def test_a_derived_file_that_cannot_be_read_is_made_again(tmp_path, damage):
    words = (*SMALL, "search.trials=8")
    first = answer(command("tune", *words, cwd=tmp_path).result)
    (study,) = tmp_path.glob("mlruns/studies/*")
    for path in (
        study.glob("runs/*.npz") if damage is as_under_numpy_2_1 else [*study.glob("runs/*"), study / "study.json"]
    ):
        damage(path)
    assert answer(command("tune", *words, cwd=tmp_path).result) == first


def has_to_compile(cache, before=""):
    """Call a kernel in a new process, after the code `before`, and return whether it missed the cache."""
    code = f"""
import numpy as np, os
from pipeline.engines.sampling import _add_squares
{before}
_add_squares(np.arange(2), np.full(1, 3.0), norms := np.zeros(1))
print(norms[0], sum(_add_squares.stats.cache_misses.values()))
"""
    printed = python("-c", code, cwd=ROOT, env=cache).stdout.split()
    assert printed[0] == "9.0"
    return printed[1] != "0"


def test_a_cache_that_cannot_be_written_is_still_read():
    with tempfile.TemporaryDirectory() as folder:
        cache = {"PIPELINE_CACHE": folder}
        assert has_to_compile(cache)
        subprocess.run(["chmod", "-R", "a=rX", folder], check=True)
        # Root may write anywhere. The first call imports what the second needs, while it may still read that.
        as_nobody = "from numba.core.registry import cpu_target as t; t.target_context.refresh(); "
        as_nobody += "os.geteuid() or os.seteuid(65534)"
        assert not has_to_compile(cache, as_nobody)


def test_a_damaged_cache_is_made_again(tmp_path):
    cache = {"PIPELINE_CACHE": str(tmp_path / "cache")}
    assert has_to_compile(cache)
    (path,) = tmp_path.rglob("*.nbc")
    whole = path.read_bytes()
    code = whole.index(b"\x7fELF") + 64  # it would still unpickle
    for damaged in (whole[:40], whole[:code] + b"\xcc" * 200 + whole[code + 200 :]):
        path.write_bytes(damaged)
        assert has_to_compile(cache)
    assert not has_to_compile(cache)
    template = f"mlflow-{importlib.metadata.version('mlflow')}-empty.db"
    (tmp_path / "cache" / template).write_bytes(b"SQLite format 3\0")
    assert command("train", "passes=1", cwd=tmp_path, env=cache).result["run_id"]
