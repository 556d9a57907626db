"""Models with a built-in torch module load without this project, also if it was installed from its wheel."""

import json
import re
import subprocess
import sys

import numpy as np
import pytest

from tests.support.commands import ROOT, in_new_process, python

pytestmark = pytest.mark.slow

IMAGES = np.random.default_rng(0).integers(0, 256, (200, 28, 28), np.uint8)
LIBRARIES = ["mlflow", "numpy", "scipy", "pandas", "pyarrow", "pydantic", "torch"]
PREDICT = """
import json, sys
import mlflow, numpy as np
print(json.dumps(mlflow.pyfunc.load_model(sys.argv[1]).predict(np.load("rows.npy")).shape))
"""


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """Return a folder into which pip has built and installed the wheel."""
    site = tmp_path_factory.mktemp("environment") / "site-packages"
    words = [sys.executable, "-m", "pip", "install", "--no-deps", "--no-compile", "--retries=0", "--target", site, ROOT]
    done = subprocess.run(words, capture_output=True, text=True)
    if "No matching distribution found for hatchling" in done.stderr:
        pytest.skip("needs a package index, for the tool that builds the wheel")
    assert done.returncode == 0, done.stderr
    return site


def trained(installed, folder, *arguments):
    """Run the wheel's `train`, check what its model requires, and return that model's folder."""
    done = in_new_process("train", "steps=2", "points=1", *arguments, cwd=folder, env={"PYTHONPATH": str(installed)})
    model = folder / "mlruns/artifacts" / done.result["run_id"] / "artifacts/model"
    assert re.findall(r"^[\w-]+", (model / "requirements.txt").read_text(), re.MULTILINE) == LIBRARIES
    return model


def predicted_shape(model, rows, folder, blocked):
    """Return the shape of the model's predictions, in a process that has run the code `blocked` first."""
    np.save(folder / "rows.npy", rows)
    return json.loads(python("-c", blocked + PREDICT, model, cwd=folder, env={"PYTHONPATH": ""}).stdout)


def on_own_images(folder):
    np.savez(folder / "images.npz", X=IMAGES, y=np.arange(200) % 10)
    return "task=fashion", "task.train=images.npz", "task.test=images.npz"


def test_the_convnet_loads_where_tasks_is_something_else(installed, tmp_path):
    model = trained(installed, tmp_path, *on_own_images(tmp_path))
    (tmp_path / "tasks.py").write_text("")
    assert predicted_shape(model, IMAGES[:3], tmp_path, "import sys; sys.modules['pipeline'] = None") == [3]


@pytest.mark.long
def test_the_transformer_loads_where_tasks_cannot_be_imported(installed, tmp_path, data_dir):
    model = trained(installed, tmp_path, "task=shakespeare", "task.module.layers=1", "task.module.width=8")
    blocked = "import sys; sys.modules.update(pipeline=None, tasks=None)"
    assert predicted_shape(model, np.zeros((3, 32), np.int64), tmp_path, blocked)[0] == 3


@pytest.mark.long
def test_a_users_module_may_build_on_a_built_in_one(installed, tmp_path):
    (tmp_path / "mine.py").write_text("from tasks.models.convnet import ConvNet\nclass Net(ConvNet): pass")
    model = trained(installed, tmp_path, *on_own_images(tmp_path), "task.module._target_=mine.Net")
    (tmp_path / "mine.py").unlink()
    without_checkout = (
        "import os, sys; sys.modules['pipeline'] = None\n"
        "sys.path[:] = [entry for entry in sys.path if not os.path.isdir(os.path.join(entry, 'tasks'))]"
    )
    assert predicted_shape(model, IMAGES[:3], tmp_path, without_checkout) == [3]
