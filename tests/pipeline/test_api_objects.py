"""The Python API with objects in place of names."""

import functools
import textwrap

import nbclient
import nbformat
import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from pipeline import api
from tasks.user_code.content import content_hash
from tests.support.commands import ROOT, python

DIGITS = load_digits()
X, Y = DIGITS.images[:300, None] / 16, DIGITS.target[:300]
RATE = {"rate": {"low": 0.01, "high": 1.0, "log": True}}
SHARED = nn.Sequential(nn.Flatten(), nn.Linear(64, 10))
slow = pytest.mark.slow


@pytest.fixture
def keys(tmp_path):
    return {"store": tmp_path, "quiet": True, "passes": 3, "search": {"trials": 4, "finalists": 0}, "workers": 1}


def script(folder, text):
    (folder / "script.py").write_text(textwrap.dedent(text))
    return python("script.py", cwd=folder)


@slow
@pytest.mark.figures
def test_a_model_a_loss_data_sets_and_every_kind_of_optimizer(keys):
    class Mine(torch.optim.SGD):
        pass

    rows = TensorDataset(torch.tensor(X, dtype=torch.float32), torch.tensor(Y))
    optimizers = [
        Mine,
        functools.partial(torch.optim.AdamW, weight_decay=0.1),
        api.Optimizer("on parameters", lambda params, lr: torch.optim.RMSprop(params, lr)),
        api.Optimizer(
            "on the model", lambda model, lr: torch.optim.Adam(model.parameters(), lr), {"alpha": RATE["rate"]}
        ),
        api.Optimizer("<b>cosine", "sgd", schedule="cosine"),
        "adam",
    ]
    compared = api.compare(
        model=lambda: nn.Sequential(nn.Flatten(), nn.Linear(64, 10)),
        loss=nn.CrossEntropyLoss(label_smoothing=0.1),
        dataset=rows,
        test_dataset=rows,
        optimizers=optimizers,
        pins={"batch_size": 30},
        seeds=2,
        **keys,
    )
    assert list(compared.params) == ["Mine", "AdamW", "on parameters", "on the model", "<b>cosine", "adam"]
    assert {params["batch_size"] for params in compared.params.values()} == {30}
    assert np.mean(compared.predict(X) == Y) > 0.8
    shown = compared._repr_html_()
    assert all(part in shown for part in ("<table", "data:image/png", "&lt;b&gt;cosine"))
    assert "<b>cosine" not in shown


@slow
@pytest.mark.parametrize("model", [None, "mlp", "own"])
def test_float_images_are_taken(keys, model):
    own = {
        "_target_": nn.Sequential,
        "_args_": [nn.Conv2d(1, 4, 3), nn.Flatten(), {"_target_": "torch.nn.LazyLinear", "out_features": 10}],
    }
    given = {"task": {"module": own}} if model == "own" else {"model": model}
    tuned = api.tune(X, Y, optimizer="adam", pins={"batch_size": 10}, **given, **keys | {"passes": 10})
    assert np.mean(tuned.predict(X) == Y) > 0.8


def test_a_named_task_and_a_config_folder(keys):
    tuned = api.tune(task="digits1", optimizer="sign_descent", config_dir=ROOT / "examples", **keys | {"passes": 10})
    assert api.history(keys["store"]).task.tolist() == ["digits1"]
    assert "Selected hyperparameters: α" in tuned._repr_html_()


@slow
def test_a_loop_with_failing_hyperparameters(keys):
    def loop(run):
        run.report(1, objective=1 / (run.settings["depth"] - 2) ** 2 + len(run.settings["kind"]))

    space = {"depth": {"low": 1, "high": 4, "integer": True}, "kind": {"choices": ["a", "bb"]}}
    tuned = api.tune(loop=loop, optimizer=api.Optimizer("tree", space=space), **keys | {"search": {}})
    assert tuned.params == {"depth": 4, "kind": "a"}
    assert tuned.trials[tuned.trials.state == "failed"].depth.tolist() == [2, 2]
    assert tuned.trials.error.dropna().str.contains("ZeroDivisionError").all()
    with pytest.raises(api.InputError, match="must save its model itself"):
        tuned.predict(X)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "give X and y"),
        ({"X": X, "y": Y, "task": "web"}, "give one of them"),
        ({"X": X, "y": Y, "model": nn.Linear(1, 1)}, "a function that makes the module"),
        ({"X": X, "y": Y, "model": lambda: SHARED}, "the same weights each time"),
        ({"dataset": DataLoader([1])}, "takes a Dataset"),
        ({"task": "digits1", "config_dir": "nowhere"}, "is not a folder"),
        ({"task": "digits1", "optimizer": api.Optimizer("mine", space=RATE)}, "has no source"),
        ({"task": "digits1", "optimizer": torch.optim.SGD([torch.zeros(1)])}, "give an optimizer's class"),
    ],
)
def test_a_natural_mistake_names_its_advice(keys, arguments, message):
    with pytest.raises(api.InputError, match=message):
        api.tune(**arguments, **keys)


def cell(text):
    names = {"__name__": "__main__", "np": np, "torch": torch}
    exec(textwrap.dedent(text), names)
    return content_hash(names["made"])


CELL = """
    WIDTH, TABLE = 3, np.arange(4)
    def helper(scale=1):
        return [WIDTH * scale for _ in TABLE], {"a", "b"}
    class made(torch.nn.Module):
        depth = 2
        weights = torch.ones(2)
        @property
        def size(self):
            return super().size + helper()
"""


@pytest.mark.parametrize(
    "edit",
    [
        ("= 3,", "= 4,"),
        ("arange(4)", "arange(1, 5)"),
        ("scale=1", "scale=2"),
        ("depth = 2", "depth = 3"),
        ("ones", "zeros"),
        ("size + helper", "size - helper"),
        ("WIDTH * scale", "WIDTH + scale"),
    ],
)
def test_any_edit_of_a_cell_changes_its_hash_and_a_comment_does_not(edit):
    assert cell(CELL) == cell(f"\n\n    # a comment{CELL}") != cell(CELL.replace(*edit))


@pytest.mark.parametrize("body", ["pass", "def step(self): super().step()"])
def test_using_an_optimizer_does_not_change_its_hash(body):
    made = f"class made(torch.optim.SGD):\n    {body}\n"
    assert cell(made) == cell(f"{made}made([torch.zeros(1)]).step()")


@slow
def test_a_script_uses_all_workers_keeps_its_study_and_logs_a_model_that_loads(tmp_path):
    text = """
        import os, time
        import numpy as np, torch
        from pipeline import api

        WIDTH = {}

        class Net(torch.nn.Sequential):
            def __init__(self):
                super().__init__(torch.nn.Linear(2, WIDTH), torch.nn.Linear(WIDTH, 2))
                with open("pids", "a") as file:
                    print(os.getpid(), file=file)
                time.sleep(0.2)

        X = np.random.default_rng(0).normal(size=(60, 2))
        tuned = api.tune(X, X[:, 0] > 0, model=Net, optimizer="adam", pins={{"batch_size": 8}}, passes=3, workers=2,
                         search={{"trials": {}}})
        print(os.getpid(), tuned.confirmed["model_run_id"])
    """
    first = script(tmp_path, text.format(3, 8))
    pid, run_id = first.stdout.split()
    assert len(set((tmp_path / "pids").read_text().split()) - {pid}) == 2
    assert "trials already" in script(tmp_path, text.format(3, 8)).stderr
    assert "trials already" not in script(tmp_path, text.format(4, 1)).stderr
    loading = f"""
        import mlflow, numpy as np
        model = mlflow.pyfunc.load_model("mlruns/artifacts/{run_id}/artifacts/model")
        print(model.predict(np.array([[3.0, 0], [-3.0, 0]])).tolist())
    """
    assert script(tmp_path, loading).stdout.strip() == "[True, False]"


@slow
def test_a_local_cluster_works_in_a_script_without_a_guard(tmp_path):
    text = """
        from pipeline import api

        def loop(run):
            run.report(1, objective=run.settings["x"] ** 2)

        optimizer = api.Optimizer("x", space={"x": {"choices": [3, -1, 2]}})
        print(api.tune(loop=loop, optimizer=optimizer, executor="dask", workers=1).params)
    """
    assert script(tmp_path, text).stdout == "{'x': -1}\n"


@slow
def test_the_notebook_runs_in_a_real_kernel(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    notebook = nbformat.read(ROOT / "examples/notebook.ipynb", as_version=4)
    nbclient.NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for each in notebook.cells for output in each.get("outputs", ())]
    compared, tuned = (output.data["text/html"] for output in outputs if output.output_type == "execute_result")
    assert all(part in compared for part in ("SignSGD", "<table", "data:image/png"))
    assert "Selected hyperparameters" in tuned
    said = "".join(output.get("text", "") for output in outputs)
    assert "take turns" not in said
    assert "12 of its 12 trials already" in said
