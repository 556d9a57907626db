"""A trained predictor as an MLflow model: JSON and an array, with no pickle.

The first release's models name this module as their loader, and its pickles name `Predictor` here. Both stay.
"""

import json
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pipeline.config.parsing import as_plain
from pipeline.storage.store import FORMAT, digest
from pipeline.tracking.model_code import carry_code
from pipeline.tracking.model_loader import _load_pyfunc
from pipeline.tracking.schema import ModelParts
from tasks.predictor import Predictor
from tasks.preprocessing import encoding
from tasks.problem import Problem

if TYPE_CHECKING:
    from pipeline.tracking.client import Client

__all__ = ["Predictor", "_load_pyfunc", "describe", "log_model", "logged_description", "predictor_hash"]


def log_model(client: "Client", run_id: str, problem: Problem, weights: np.ndarray) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        data, code = Path(scratch, "predictor"), Path(scratch, "code")
        data.mkdir()
        np.save(data / "weights.npy", weights)
        (data / "predictor.json").write_text(json.dumps(describe(problem)))
        loader, needed = carry_code(problem, code)
        client.add_model(run_id, ModelParts(data, code, loader, needed, _input_names(problem), _output_type(problem)))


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
    for tags in client.tags_by_key(study_key):
        winner = tags.get("pipeline.model_run", tags.get("pipeline.best_run"))
        if winner and (content := client.file(winner, "model/data/predictor/predictor.json")):
            return json.loads(content)
    return None


def _input_names(problem: Problem) -> list[str] | None:
    """Columns are named only where every program that reads the table gives them those names."""
    if not problem.data.has_plain_names:
        return None
    return [name for name, _ in encoding.input_columns(problem.data.encoding) or ()]


def _output_type(problem: Problem) -> str | None:
    if classes := problem.data.classes:
        return np.dtype(np.array(classes).dtype.type).str
    return "float64" if problem.spec.is_linear else None
