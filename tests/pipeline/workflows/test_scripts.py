"""Studies of `task.command`, through the commands and the Python API."""

import json
import os
import re
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import yaml

from pipeline import api
from tests.support.commands import ROOT, command, finish, query, start
from tests.support.programs import FAMILY, family, script, survivors

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("warm_workers")]
# The examples' `python` is the one that runs the tests, and cannot import this package.
AS_A_USER = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}", "PYTHONPATH": ""}
SMALL = ["workers=1", "search.finalists=0"]


def words_for(folder, program, space=None):
    (folder / "conf/optimizer").mkdir(parents=True, exist_ok=True)
    optimizer = {"name": "mine", "space": space or {"rate": {"low": 0.0, "high": 1.0}}}
    (folder / "conf/optimizer/mine.yaml").write_text(json.dumps(optimizer))
    return [f"task.command={shlex.join(program)}", "optimizer=mine", "--config-dir", folder / "conf"]


def by_itself(folder, *words):
    done = subprocess.run([sys.executable, *words], cwd=folder, capture_output=True, text=True, check=True)
    return done.stdout


def test_the_argparse_example_gives_what_it_gives_by_itself_and_is_reused(tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    words = ["--config-dir", "examples", "task=script", "optimizer=momentum_flags", "optimizer.options.epochs=3"]
    words += ["search.metric=val_loss", "search.trials=3", *SMALL]
    done = command("tune", *words, cwd=tmp_path, env=AS_A_USER)
    best = done.result["best"]
    flags = [f"--{name}={value}" for name, value in best["params"].items()]
    lines = by_itself(tmp_path, "examples/argparse_script.py", *flags, "--epochs=3", "--out=.").splitlines()
    sql = "SELECT step, value FROM metrics WHERE run_uuid = ? AND key = 'val_loss' ORDER BY step"
    printed = [(epoch, float(line.split()[-1])) for epoch, line in enumerate(lines, 1)]
    assert query(tmp_path / "mlruns", sql, best["run_id"]) == printed
    assert Path(best["dir"], "weights.json").read_text() == (tmp_path / "weights.json").read_text()
    assert "nothing passes" not in done.stderr.lower()
    assert "has 3 of its 3 trials already" in command("tune", *words, cwd=tmp_path, env=AS_A_USER).stderr


def test_the_hydra_example_returns_its_objective_and_replays_only_with_trust(tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    words = ["--config-dir", "examples", "task=hydra_app", "optimizer=hydra_keys", "search.trials=2", *SMALL]
    best = command("tune", *words, cwd=tmp_path, env=AS_A_USER).result["best"]
    assert not (tmp_path / "outputs").exists()
    config = yaml.safe_load(Path(best["dir"], ".hydra/config.yaml").read_text())
    assert config["optim"]["lr"] == best["params"]["optim.lr"]
    printed = by_itself(tmp_path, "examples/hydra_app/app.py", *(f"{k}={v}" for k, v in best["params"].items()))
    assert best["objective"] == pytest.approx(float(printed.rpartition("=")[2]), abs=1e-5)
    refused = command("replay", f"run={best['run_id']}", cwd=tmp_path, env=AS_A_USER, expect=2)
    assert re.search(r"would run the command 'python examples/hydra_app/app.py .*trust_code=true", refused.stderr)
    command("replay", f"run={best['run_id']}", "trust_code=true", cwd=tmp_path, env=AS_A_USER)


def test_a_hydra_application_keeps_its_callbacks_and_its_working_folder(tmp_path):
    source = """
        import hydra, numpy, pathlib
        from hydra.experimental.callback import Callback
        class Note(Callback):
            def on_job_end(self, config, job_return, **_):
                pathlib.Path("note").write_text(hydra.utils.get_original_cwd())
        @hydra.main(config_path=".", config_name="app", version_base="1.3")
        def main(config):
            print("objective: 99", end="")
            return numpy.float32(config.rate + config.extra)
        if __name__ == "__main__":
            main()
    """
    own = {"mode": "MULTIRUN", "job": {"chdir": True}, "callbacks": {"note": {"_target_": "program.Note"}}}
    (tmp_path / "app.yaml").write_text(json.dumps({"rate": 0, "hydra": own}))
    program = ["env", "PYTHONPATH=nowhere", *script(tmp_path, source), "{overrides}"]
    space = {"rate": {"choices": [0.25]}, "+extra": {"choices": [2]}}
    result = command("train", *words_for(tmp_path, program, space), cwd=tmp_path).result
    assert result["objective"] == 2.25
    (note,) = (tmp_path / "mlruns").rglob("note")
    assert note.read_text() == str(tmp_path) and (note.parent / ".hydra").is_dir()


def test_a_scripts_own_mlflow_calls_land_on_its_run(tmp_path):
    source = """
        import mlflow
        mlflow.set_experiment("its own")
        with mlflow.start_run(run_name="named"):
            mlflow.log_params({"seed": 99, "layers": 3})
            with mlflow.start_run(nested=True):
                mlflow.log_metric("inner", 1)
            mlflow.log_metric("logged", 0.5)
        print("objective: 1")
    """
    run_id = command("train", *words_for(tmp_path, script(tmp_path, source)), cwd=tmp_path).result["run_id"]
    store = tmp_path / "mlruns"
    params = dict(query(store, "SELECT key, value FROM params WHERE run_uuid = ?", run_id))
    assert (params["seed"], params["user.seed"], params["layers"]) == ("0", "99", "3")
    assert query(
        store, "SELECT key, run_uuid = ? FROM metrics WHERE key IN ('inner', 'logged') ORDER BY key", run_id
    ) == [
        ("inner", 0),
        ("logged", 1),
    ]
    assert query(store, "SELECT status FROM runs WHERE run_uuid = ?", run_id) == [("FINISHED",)]
    assert not (tmp_path / "mlflow.db").exists()


def test_a_study_prunes_survives_failures_and_starts_anew_after_an_edit(tmp_path):
    source = """
        import sys
        rate = float(sys.argv[1])
        if rate > 0.9:
            sys.exit("too fast")
        for step in range(1, 6):
            print(f"At {step} the cost is {rate + 1 / step}")
    """
    words = words_for(tmp_path, [*script(tmp_path, source), "{rate}"])
    words += [r"task.pattern=At (?P<step>\d+) the cost is (?P<objective>[\d.]+)", "search.pruner=median", *SMALL]
    done = command("tune", *words, "search=random", "search.trials=24", "search.initial=[{rate:0.95}]", cwd=tmp_path)
    assert done.stderr.index("nothing passes the seed") < done.stderr.index("code 1 after printing: too fast")
    states = query(tmp_path / "mlruns", "SELECT DISTINCT value FROM tags WHERE key = 'pipeline.state'")
    assert {state for (state,) in states} >= {"complete", "pruned", "failed"}
    best = done.result["best"]
    assert best["objective"] == best["params"]["rate"] + 1 / 5
    (pasted,) = re.findall(r"Rerun: +python -m pipeline.train (.*)", done.stdout)
    assert command("train", *shlex.split(pasted), cwd=tmp_path).result["objective"] == best["objective"]
    script(tmp_path, source.replace("1 / step", "2 / step"))
    edited = command("tune", *words, "search=random", "search.trials=2", "search.initial=[{rate:0.95}]", cwd=tmp_path)
    assert "the content of the command's files" in edited.stderr


def test_the_python_api_compares_on_a_command(tmp_path):
    (tmp_path / "fit.sh").write_text('[ "$1" = near ] && whole=1 || whole=9; echo "objective: $whole.$2"')
    optimizers = [api.Optimizer(name, space={"rate": {"low": 0, "high": 1}}) for name in ("far", "near")]
    program = ["sh", tmp_path / "fit.sh", "{optimizer}", "{seed}", "{flags}"]
    search = {"trials": 2, "finalists": 0}
    compared = api.compare(
        command=program,
        optimizers=optimizers,
        search=search,
        tunings=4,
        workers=1,
        store=tmp_path / "store",
        quiet=True,
    )
    assert compared.best == "near"


def test_a_timeout_ends_the_program_with_its_children(tmp_path):
    words = words_for(tmp_path, script(tmp_path, FAMILY))
    done = command("tune", *words, "search.trials=1", "search.trial_timeout=3", *SMALL, cwd=tmp_path, expect=2)
    assert "ran past search.trial_timeout" in done.stderr
    assert len(family(tmp_path)) == 4
    assert survivors(family(tmp_path)) == []


@pytest.mark.parametrize("signal_number", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_program_ends_with_its_children_and_resumes_in_its_folder(tmp_path, signal_number):
    resuming = """
    import pathlib, sys
    checkpoint = pathlib.Path(sys.argv[1], "checkpoint")
    if checkpoint.exists():
        print("step: 2 objective: 4")
        sys.exit()
    checkpoint.touch()
    """
    words = words_for(tmp_path, [*script(tmp_path, resuming + FAMILY), "{dir}"])
    process = start("train", *words, cwd=tmp_path)
    while not any('"point"' in path.read_text() for path in tmp_path.rglob("*.events")):
        assert process.poll() is None, process.communicate()
        time.sleep(0.1)
    process.send_signal(signal_number)
    finish(process, tmp_path, expect=None)
    assert len(family(tmp_path)) == 4
    assert survivors(family(tmp_path)) == []
    run_id = command("train", *words, cwd=tmp_path).result["run_id"]
    sql = "SELECT step, value FROM metrics WHERE run_uuid = ? AND key = 'objective' ORDER BY step"
    assert query(tmp_path / "mlruns", sql, run_id) == [(1, 5), (2, 4)]
