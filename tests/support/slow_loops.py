"""Training loops that take time, save files, print, or disturb their process, and ways to look at their records."""

import argparse
import json
import os
import random
import sys
import time
import warnings
import weakref
from pathlib import Path

from tests.support.commands import query

_earlier_models = []
_spoiled = []


def words(folder, loop, **arguments):
    """Return the arguments of a command on one of these loops, with optimizers `a` and `b` that search `x`."""
    files = {"task/mine": {"name": "mine", "loop": {"_target_": f"{__name__}.{loop}", **arguments}}}
    files |= {f"optimizer/{name}": {"name": name, "space": {"x": {"low": 0.0, "high": 1.0}}} for name in "ab"}
    for name, content in files.items():
        (path := folder / "conf" / f"{name}.yaml").parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(content, default=str))
    return ["--config-dir", folder / "conf", "task=mine"]


def runs(store, kind):
    """Return the ID, name and status of each MLflow run of a kind, by name."""
    if not (store / "mlflow.db").exists():
        return []
    tagged = "SELECT run_uuid FROM tags WHERE key = 'pipeline.kind' AND value = ?"
    return query(store, f"SELECT run_uuid, name, status FROM runs WHERE run_uuid IN ({tagged}) ORDER BY name", kind)


def points(store, run_id, metric="objective"):
    """Return every logged step and value of a run's metric, duplicates included."""
    return query(store, "SELECT step, value FROM metrics WHERE run_uuid = ? AND key = ? ORDER BY step", run_id, metric)


def values(store, table, run_id):
    """Return a run's tags or params."""
    return dict(query(store, f"SELECT key, value FROM {table} WHERE run_uuid = ?", run_id))


def _report(run, step=1, noise=0.0):
    run.report(step, objective=(run.settings["x"] - 0.3) ** 2 + 1 / step + noise)


def gated(run, gate, steps=6, saves=True, is_noisy=False):
    """Take a step only once the file `gate` holds at least its number. It saves after every second step."""
    checkpoint = run.dir / "step.txt"
    first = int(checkpoint.read_text()) + 1 if checkpoint.exists() else 1
    for step in range(first, steps + 1):
        while int(Path(gate).read_text() or 0) < step:
            time.sleep(0.02)
        print(f"step {step} on seed {run.seed}")
        _report(run, step, noise=1e-6 * random.SystemRandom().random() * is_noisy)
        if saves and step % 2 == 0:
            checkpoint.write_text(str(step))


def saving(run):
    """Save a file, print on both streams, and fail after two points if x is large."""
    assert not any(run.dir.iterdir())
    (run.dir / "model.json").write_text(json.dumps([run.settings["x"], run.seed]))
    print("to stdout", run.settings["x"])
    os.system("echo from a child >&2")
    _report(run, 1)
    _report(run, 2)
    if run.settings["x"] > 0.75:
        raise ValueError("too *large*")


def tracking(run):
    """Use MLflow as scripts do."""
    import mlflow
    from sklearn.linear_model import LinearRegression

    mlflow.set_experiment("my own")
    mlflow.log_param("chosen", run.settings["x"])
    assert mlflow.active_run().info.run_id == run.id
    mlflow.sklearn.autolog(log_models=False, log_datasets=False)
    with mlflow.start_run(run_name="mine", tags={"team": "vision"}):
        mlflow.log_params({"seed": "forty-two", "x": run.settings["x"]})
        model = LinearRegression().fit([[0], [1]], [0, 2])
        mlflow.sklearn.log_model(model, name="line", pip_requirements=["scikit-learn"])
    mlflow.log_metric("afterwards", 7)
    mlflow.start_run(run_name="left open", nested=True)
    _report(run)


def tracking_elsewhere(run, uri):
    import mlflow

    mlflow.set_tracking_uri(uri)
    with mlflow.start_run():
        mlflow.log_param("chosen", run.settings["x"])
    _report(run)


def asking_for_its_id(run):
    (run.dir / "id.txt").write_text(run.id)
    print("it printed")
    assert "mlflow" not in sys.modules
    _report(run)


def untidy(run, home):
    """Fail unless the process is as new, and then leave a mess in it."""
    argparse.ArgumentParser().parse_args()
    assert (Path.cwd(), os.environ.get("LEFT_BEHIND"), "PATH" in os.environ) == (Path(home), None, True)
    assert not any(model() for model in _earlier_models)
    os.chdir("/")
    os.environ["LEFT_BEHIND"] = "1"
    del os.environ["PATH"]
    sys.argv.append("--unknown")
    model = argparse.Namespace()
    model.itself = model
    _earlier_models.append(weakref.ref(model))
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.warn("shapes differ", stacklevel=1)
    _report(run)


def spoiling(run):
    """Fail if x is large, and from then on always in this process, as after a CUDA assert."""
    if run.settings["x"] > 0.75:
        _spoiled.append(True)
    if _spoiled:
        raise RuntimeError("device-side assert triggered")
    _report(run)


def unreliable(run, fault):
    """Report nothing, or something that is no number, if x is large."""
    if run.settings["x"] <= 0.75:
        _report(run)
    elif fault == "bad value":
        run.report(1, objective="low")


def with_outage(run, outage):
    """While the file `outage` exists, b fails on the seeds that are listed in it. Otherwise b is better."""
    if run.optimizer == "b" and Path(outage).exists() and run.seed in json.loads(Path(outage).read_text()):
        raise RuntimeError("out of memory")
    _report(run, noise=0.01 * random.random() + (run.optimizer == "a"))
