"""A logged model takes its rows in every ordinary form, and needs nothing of this project to load."""

import json
import re
import subprocess
import sys

import mlflow
import numpy as np
import pandas as pd
import pytest
import requests
from mlflow.pyfunc import scoring_server
from scipy import sparse
from sklearn.datasets import dump_svmlight_file, load_digits

from tests.support import servers
from tests.support.commands import command, environment, python

pytestmark = pytest.mark.slow

RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame({"age": RANDOM.integers(20, 80, 60), "home town": RANDOM.choice(["Oslo", "Rome"], 60)})
X = RANDOM.normal(size=(60, 3)).round(2)
IMAGES = load_digits().images[:60].astype(int)
LINEAR = ("task=file", "task.loss=logistic", "task.holdout=0", "task.train=rows")
BOUGHT = np.where(TABLE.age > 50, "yes", "no")


def table_file(text, **reading):
    """Return a function that writes a CSV file and returns its rows and labels, and the arguments for `train`."""

    def write(path):
        path.write_text(text)
        return pd.read_csv(path, **reading).iloc[:, :-1], BOUGHT

    return write, LINEAR


def array_file(save):
    """Return a function that saves `X` with `save` and returns its rows and labels, and the arguments for `train`."""
    return lambda path: (save(path), (X, (X[:, 0] > 0).astype(int)))[1], LINEAR


def save_npz(path):
    with path.open("wb") as file:
        np.savez(file, X=X, y=(X[:, 0] > 0).astype(int))


WHOLE = TABLE.assign(bought=BOUGHT)
DIGITS = load_digits().target[:60]
NET = ("task=digits", "optimizer=adagrad", "optimizer.batch_size=16")
TASKS = {
    "table": table_file(WHOLE.to_csv(index=False)),
    "spaced header": table_file(WHOLE.to_csv(index=False).replace(",", ", ")),
    "no header": table_file(WHOLE.to_csv(index=False, header=False), header=None),
    "numbered columns": table_file(WHOLE.set_axis([0, 1, "label"], axis=1).to_csv(index=False)),
    "dense": array_file(save_npz),
    "sparse": array_file(lambda path: dump_svmlight_file(X, (X[:, 0] > 0).astype(int), str(path))),
    "images on a net": (lambda _: (IMAGES, DIGITS), NET),
    "images on a linear model": (lambda _: (IMAGES, np.where(DIGITS == 1, "1", "not 1")), ("task.loss=logistic",)),
}


def trained(folder, *arguments):
    """Run `train`, and return the folder of the model that it logged."""
    run = command("train", "passes=12", *arguments, cwd=folder).result["run_id"]
    return folder / "mlruns/artifacts" / run / "artifacts/model"


@pytest.fixture(scope="module", params=TASKS)
def logged(request, tmp_path_factory):
    """Return a loaded model, its raw rows, and its predictions for them."""
    folder, (write, arguments) = tmp_path_factory.mktemp("model"), TASKS[request.param]
    rows, labels = write(folder / "rows")
    model = mlflow.pyfunc.load_model(trained(folder, *arguments))
    expected = model.predict(rows)
    assert np.mean(expected == labels) > 0.9
    assert len(set(expected)) > 1
    return model, rows, expected.tolist()


def test_it_takes_the_rows_in_any_form(logged):
    model, rows, expected = logged
    if isinstance(rows, pd.DataFrame):
        forms = [rows.astype({rows.columns[0]: np.float32}), rows.iloc[:, ::-1], rows.to_dict("records")]
        if str(rows.columns[0]) == "0":
            forms += [rows.set_axis([0, 1], axis=1), rows.to_numpy()]
    else:
        flat = rows.reshape(60, -1)
        forms = [rows.astype(np.float32), rows.tolist(), pd.DataFrame(flat), sparse.csr_matrix(flat)]
    assert [model.predict(form).tolist() for form in forms] == [expected] * len(forms)


def test_the_scoring_server_takes_json_and_csv(logged):
    model, rows, expected = logged
    frame = rows if isinstance(rows, pd.DataFrame) else pd.DataFrame(rows.reshape(60, -1))
    bodies = [
        {"dataframe_split": json.loads(frame.to_json(orient="split"))},
        {"dataframe_records": json.loads(frame.to_json(orient="records"))},
        {"instances": json.loads(frame.to_json(orient="records")) if frame is rows else rows.tolist()},
        {"inputs": frame.to_dict("list") if frame is rows else rows.tolist()},
    ]
    for body, kind in [
        *((json.dumps(body), "application/json") for body in bodies),
        (frame.to_csv(index=False), "text/csv"),
    ]:
        reply = scoring_server.invocations(body, kind, model, model.metadata.get_input_schema())
        assert json.loads(reply.response)["predictions"] == expected


def test_columns_of_other_names_are_not_guessed_at(tmp_path):
    rows, _ = TASKS["spaced header"][0](tmp_path / "rows")
    with pytest.raises(ValueError, match="no column 'age'"):
        mlflow.pyfunc.load_model(trained(tmp_path, *LINEAR)).predict(rows.set_axis(["a", "b"], axis=1))


@pytest.fixture
def without_us(tmp_path):
    """Return environment variables under which neither this project nor the user's code can be imported."""
    (tmp_path / "blocked").mkdir()
    block = "import sys; sys.modules.update(pipeline=None, tasks=None, numba=None, hydra=None, optuna=None)"
    (tmp_path / "blocked/sitecustomize.py").write_text(block)
    path = sys.executable.rpartition("/")[0]
    return environment() | {"PYTHONPATH": str(tmp_path / "blocked"), "PATH": f"{path}:{environment()['PATH']}"}


def test_mlflows_own_commands_run_it_without_this_project(tmp_path, without_us):
    rows, labels = TASKS["table"][0](tmp_path / "rows")
    model, port = trained(tmp_path, *LINEAR), servers.free_port()
    needed = re.findall(r"^[\w-]+", (model / "requirements.txt").read_text(), re.MULTILINE)
    assert needed == ["mlflow", "numpy", "scipy", "pandas", "pyarrow", "pydantic"]
    rows.to_csv(tmp_path / "in.csv", index=False)
    models, local = (sys.executable, "-m", "mlflow", "models"), ("-m", model, "--env-manager", "local")
    with servers.running(
        *models, "serve", *local, "-h", "127.0.0.1", "-p", port, cwd=tmp_path, port=port, env=without_us
    ):
        body, headers = (tmp_path / "in.csv").read_bytes(), {"Content-Type": "text/csv"}
        served = requests.post(f"http://127.0.0.1:{port}/invocations", body, headers=headers, timeout=60).json()
    subprocess.run(
        [*models, "predict", *local, "-i", "in.csv", "-t", "csv", "-o", "o.json"],
        cwd=tmp_path,
        env=without_us,
        check=True,
    )
    assert served == json.loads((tmp_path / "o.json").read_bytes())
    assert np.mean(served["predictions"] == labels) > 0.9


def test_it_carries_the_users_own_module(tmp_path, without_us):
    (tmp_path / "conf/task").mkdir(parents=True)
    (tmp_path / "conf/my_net.py").write_text(
        "from torch import nn\nnet = lambda: nn.Sequential(nn.Flatten(), nn.Linear(64, 10))"
    )
    (tmp_path / "conf/task/own.yaml").write_text(
        "{name: own, data: digits, model: custom, module: {_target_: my_net.net}}"
    )
    model = trained(tmp_path, "task=own", *NET[1:], "--config-dir", "conf")
    assert re.search(r"^torch==[\d.]+$", (model / "requirements.txt").read_text(), re.MULTILINE)
    code = f"import mlflow; print(mlflow.pyfunc.load_model('{model}').predict({IMAGES[:5].tolist()}))"
    assert python("-c", code, cwd=tmp_path, env=without_us).stdout == "[0 1 2 3 4]\n"
