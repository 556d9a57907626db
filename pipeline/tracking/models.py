"""The parts of a trained predictor's MLflow model, whose data is JSON and an array, with no pickle."""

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
from tasks.options.trial_values import task_values_in
from tasks.preprocessing import encoding
from tasks.problem import Problem


def build_model_parts(problem: Problem, run: RunResult, name: str = "") -> ModelParts | None:
    """Return everything needed to save a run's trained weights as an MLflow model, or None if it has no weights.

    If `name` is given, the model will also be listed under that name in MLflow's Models tab.
    """
    if run.trajectory.weights is None:
        return None
    problem = problem_of_run(problem, run)
    weights = io.BytesIO()
    np.save(weights, run.trajectory.weights)
    data = {"weights.npy": weights.getvalue(), "predictor.json": json.dumps(describe_predictor(problem)).encode()}
    code = carried_code(problem)
    return ModelParts(
        data=data,
        code=code.files,
        loader=code.loader,
        requirements=code.requirements,
        input_names=_input_names(problem),
        output_type=_output_type(problem),
        name=name,
        has_classes=bool(problem.data.classes),
    )


def problem_of_run(problem: Problem, run: RunResult) -> Problem:
    """Return the problem with the model that a run's weights belong to, which task.space may have changed."""
    return problem.for_trial(task_values_in(run.params))


def describe_predictor(problem: Problem) -> dict[str, Any]:
    """Return all that a `Predictor` needs besides the weights, as it is saved in a model's `predictor.json`."""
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
    """Return a hash of the parts of a predictor's description that come from the data: encoding, classes and scale."""
    return digest([description[part] for part in ("encoding", "classes", "pixel_max")])[:16]


def logged_predictor_hash(client: Client, study_key: str) -> str | None:
    """Return the `predictor_hash` of the model that was logged for a study, or None if MLflow has no such model."""
    for study_tags in client.tags_by_key(study_key):
        run_id = records.run_with_model(study_tags)
        if not run_id:
            continue
        if content := client.read_artifact(run_id, "model/data/predictor/predictor.json"):
            return predictor_hash(json.loads(content))
    return None


def _input_names(problem: Problem) -> list[str] | None:
    """Return the names of the model's input columns, or None if they should not be part of its signature.

    They are left out unless any other program that reads the training table would give its columns the same names.
    """
    if not problem.data.has_plain_names:
        return None
    columns = encoding.input_columns(problem.data.encoding) or ()
    return [name for name, _ in columns]


def _output_type(problem: Problem) -> str | None:
    """Return the NumPy dtype of the model's predictions, or None if it is not known."""
    if classes := problem.data.classes:
        return np.dtype(np.array(classes).dtype.type).str  # without the length of a string type
    return "float64" if problem.spec.is_linear else None
