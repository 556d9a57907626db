"""Our model folders, against those that MLflow's own `save_model` writes."""

import dataclasses

import pytest
import yaml
from mlflow import pyfunc
from mlflow.models import Model

from pipeline.tracking import model_format
from pipeline.tracking.schema import ModelParts


@pytest.fixture
def parts(tmp_path):
    for name in ("predictor/weights.npy", "predictor/predictor.json", "code/loader.py", "code/package.zip"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(name)
    (tmp_path / "ours").mkdir()
    data, code = (
        {path.name: path.read_bytes() for path in (tmp_path / each).iterdir()} for each in ("predictor", "code")
    )
    return ModelParts(data, code, "loader", ["mlflow", "numpy"], ["age"], "int64")


def files(folder):
    """Return the text of each file under a folder, by its relative path."""
    return {path.relative_to(folder).as_posix(): path.read_text() for path in folder.rglob("*") if path.is_file()}


def without_pins(packages):
    """Return a list of dependencies without the versions of pip, setuptools and wheel."""
    return [
        each.split("=")[0].rstrip("<") if str(each).startswith(("pip", "setup", "wheel")) else each for each in packages
    ]


@pytest.mark.filterwarnings("ignore:.*An input example was not provided")
@pytest.mark.parametrize("changes", [{}, {"input_names": None, "output_type": None}])
def test_it_is_the_folder_that_mlflow_writes(parts, tmp_path, monkeypatch, changes):
    monkeypatch.chdir(tmp_path)
    parts = dataclasses.replace(parts, **changes)
    model_format.save(parts, tmp_path / "ours")
    pyfunc.save_model(
        "theirs",
        loader_module=parts.loader,
        data_path=str(tmp_path / "predictor"),
        code_paths=list(map(str, (tmp_path / "code").iterdir())),
        signature=Model.load(tmp_path / "ours/model").signature,
        pip_requirements=parts.requirements,
    )
    ours, theirs = files(tmp_path / "ours/model"), files(tmp_path / "theirs")
    for found in (ours, theirs):
        for name in ("MLmodel", "conda.yaml", "python_env.yaml"):
            found[name] = yaml.safe_load(found[name])
        for key in ("model_uuid", "utc_time_created", "is_signature_from_type_hint", "type_hint_from_example"):
            found["MLmodel"].pop(key, None)
    for name, key in (("conda.yaml", "dependencies"), ("python_env.yaml", "build_dependencies")):
        theirs[name][key] = without_pins(theirs[name][key])
    assert ours == theirs


def test_the_project_in_the_working_folder_stays_out_of_the_record(parts, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("uv.lock", "pyproject.toml"):
        (tmp_path / name).write_text("# a private index")
    model_format.save(parts, tmp_path / "ours")
    assert not any("private" in text for text in files(tmp_path / "ours").values())
