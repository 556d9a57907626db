"""A trained predictor as an MLflow model: JSON and an array, with no pickle.

Stored models name this module as their loader, so it keeps its name and `_load_pyfunc`.
"""

import contextlib
import json
import tempfile
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pipeline.config.parsing import as_plain, parse
from pipeline.storage import provenance
from pipeline.storage.store import FORMAT, check_format, digest
from tasks.models.prediction import predict_classes
from tasks.preprocessing import encoding
from tasks.problem import Problem
from tasks.spec import TaskSpec

if TYPE_CHECKING:
    from mlflow import MlflowClient

    from pipeline.tracking.client import Client

# An example would be a row of the user's data, which does not belong in a shared record.
warnings.filterwarnings("ignore", ".*An input example was not provided")


class Predictor:
    """Raw rows in, labels out, as the training data wrote them."""

    def __init__(self, description: dict[str, Any], weights: np.ndarray) -> None:
        check_format(description["format"], "this model")
        self._task = parse(TaskSpec, description["task"], "task")
        self._description, self._weights = description, weights

    @classmethod
    def of(cls, problem: Problem, weights: np.ndarray) -> "Predictor":
        return cls(describe(problem), weights)

    def predict(self, model_input: Any, params: Any = None) -> np.ndarray:
        features = encoding.encode(self._description["encoding"], model_input)
        classes = np.array(self._description["classes"])
        pixel_max = self._description["pixel_max"]
        return classes[predict_classes(self._task, features, self._weights, len(classes), pixel_max)]


def log_model(mlflow: "MlflowClient", run_id: str, problem: Problem, weights: np.ndarray) -> None:
    """The run gets `weights.npy`, and `model` if the task knows how its raw rows become features."""
    with tempfile.TemporaryDirectory() as scratch:
        artifacts, data = Path(scratch, "artifacts"), Path(scratch, "predictor")
        for folder in (artifacts, data):
            folder.mkdir()
            np.save(folder / "weights.npy", weights)
        if problem.data.encoding:
            from mlflow import pyfunc

            (data / "predictor.json").write_text(json.dumps(describe(problem)))
            versions = provenance.environment()
            needed = ["mlflow", "svrg-pipeline"]
            if problem.spec.model == "custom":
                needed.append("torch")
            pyfunc.save_model(
                str(artifacts / "model"),
                loader_module=__name__,
                data_path=str(data),
                signature=_signature(problem),
                pip_requirements=[f"{name}=={versions[name]}" if name in versions else name for name in needed],
            )
        mlflow.log_artifacts(run_id, str(artifacts))


def describe(problem: Problem) -> dict[str, Any]:
    data = problem.data
    return {
        "format": FORMAT,
        "task": as_plain(problem.spec),
        "encoding": data.encoding,
        "classes": list(data.classes),
        "pixel_max": data.pixel_max,
    }


def predictor_hash(description: dict[str, Any]) -> str:
    """Of all that turns raw rows into labels, but the weights."""
    return digest([description[part] for part in ("encoding", "classes", "pixel_max")])[:16]


def logged_description(client: "Client", study_key: str) -> dict[str, Any] | None:
    """That of the model of a study's winner, if MLflow has one."""
    from mlflow import MlflowException

    for study in client.with_key(study_key):
        if winner := study.data.tags.get("pipeline.model_run", study.data.tags.get("pipeline.best_run")):
            with tempfile.TemporaryDirectory() as folder, contextlib.suppress(MlflowException, OSError):
                path = client.mlflow.download_artifacts(winner, "model/data/predictor/predictor.json", folder)
                return json.loads(Path(path).read_bytes())
    return None


def _signature(problem: Problem) -> Any:
    from mlflow.models import ModelSignature
    from mlflow.types import ColSpec, Schema, TensorSpec
    from mlflow.types.schema import AnyType

    how = problem.data.encoding
    inputs: list[Any]
    if (columns := encoding.input_columns(how)) is not None:
        # MLflow would refuse whole numbers for a `double` column. The encoding checks the values instead.
        inputs = [ColSpec(AnyType(), name) for name, _ in columns]
    elif how["form"] == "images":
        inputs = [TensorSpec(np.dtype(object), (-1,))]  # flat or not, of any number type
    else:
        inputs = [TensorSpec(np.dtype(np.float64), (-1, encoding.input_width(how)))]
    labels = np.dtype(np.array(problem.data.classes).dtype.type)
    return ModelSignature(Schema(inputs), Schema([TensorSpec(labels, (-1,))]))


def _load_pyfunc(path: str) -> Predictor:
    return Predictor(json.loads(Path(path, "predictor.json").read_bytes()), np.load(Path(path, "weights.npy")))
