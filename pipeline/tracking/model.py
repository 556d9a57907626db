"""A trained predictor as an MLflow model: JSON and an array, with no pickle.

The first release's models name this module as their loader, and its pickles name `Predictor` here. Both stay.
"""

import contextlib
import json
import tempfile
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pipeline.config.parsing import as_plain
from pipeline.storage.store import FORMAT, digest
from pipeline.tracking.model_code import carry_code
from pipeline.tracking.model_loader import _load_pyfunc
from tasks.predictor import Predictor
from tasks.preprocessing import encoding
from tasks.problem import Problem

if TYPE_CHECKING:
    from mlflow import MlflowClient

    from pipeline.tracking.client import Client

__all__ = ["Predictor", "_load_pyfunc", "describe", "log_model", "logged_description", "predictor_hash"]

# An example would be a row of the user's data, which does not belong in a shared record.
warnings.filterwarnings("ignore", ".*An input example was not provided")


def log_model(mlflow: "MlflowClient", run_id: str, problem: Problem, weights: np.ndarray) -> None:
    """The run gets `weights.npy`, and `model`."""
    from mlflow import pyfunc

    with tempfile.TemporaryDirectory() as scratch:
        artifacts, data = Path(scratch, "artifacts"), Path(scratch, "predictor")
        for folder in (artifacts, data):
            folder.mkdir()
            np.save(folder / "weights.npy", weights)
        (data / "predictor.json").write_text(json.dumps(describe(problem)))
        code = Path(scratch, "code")
        loader, needed = carry_code(problem, code)
        pyfunc.save_model(
            str(artifacts / "model"),
            loader_module=loader,
            data_path=str(data),
            code_paths=list(map(str, sorted(code.iterdir()))),
            signature=_signature(problem),
            pip_requirements=needed,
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
        "call": data.wiring.call,
        "threshold": data.wiring.threshold,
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
    """MLflow refuses whatever differs from the inputs named here, be it whole numbers for a `double` or float32.

    So columns may be of any type, and are named only where every program that reads the table gives them those
    names. The predictor does the checking.
    """
    from mlflow.models import ModelSignature
    from mlflow.types import ColSpec, Schema, TensorSpec
    from mlflow.types.schema import AnyType

    inputs = outputs = None
    if problem.data.has_plain_names:
        inputs = Schema([ColSpec(AnyType(), name) for name, _ in encoding.input_columns(problem.data.encoding) or ()])
    if classes := problem.data.classes:
        outputs = Schema([TensorSpec(np.dtype(np.array(classes).dtype.type), (-1,))])
    elif problem.spec.is_linear:
        outputs = Schema([TensorSpec(np.dtype(float), (-1,))])
    return ModelSignature(inputs, outputs) if inputs or outputs else None
