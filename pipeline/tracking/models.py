"""A trained predictor as an MLflow model: JSON and an array, with no pickle."""

import io
import json
from typing import Any

import numpy as np

from pipeline.analysis.outcomes import RunResult
from pipeline.config.parsing import as_plain
from pipeline.releases import records
from pipeline.storage.store import FORMAT, digest
from pipeline.tracking.client import Client
from pipeline.tracking.model_code import carried_code
from pipeline.tracking.schema import ModelParts
from tasks.preprocessing import encoding
from tasks.problem import Problem


def model_of(problem: Problem, run: RunResult, name: str = "") -> ModelParts | None:
    if run.trajectory.weights is None:
        return None
    np.save(weights := io.BytesIO(), run.trajectory.weights)
    data = {"weights.npy": weights.getvalue(), "predictor.json": json.dumps(describe(problem)).encode()}
    return ModelParts(
        data, *carried_code(problem), _input_names(problem), _output_type(problem), name, bool(problem.data.classes)
    )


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


def logged_predictor_hash(client: Client, study_key: str) -> str | None:
    """That of the model of a study's winner, if MLflow has one."""
    for winner in filter(None, map(records.run_with_model, client.tags_by_key(study_key))):
        if content := client.file(winner, "model/data/predictor/predictor.json"):
            return predictor_hash(json.loads(content))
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
