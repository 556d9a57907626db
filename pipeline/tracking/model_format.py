"""A model's parts, saved in MLflow's format."""

import platform
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from mlflow import pyfunc
from mlflow.models import Model, ModelSignature
from mlflow.types import ColSpec, ParamSchema, ParamSpec, Schema, TensorSpec
from mlflow.types.schema import AnyType

from pipeline.tracking.schema import ModelParts


def save(parts: ModelParts, folder: Path) -> Path:
    """The folder gets `weights.npy`, and `model`.

    It is written as MLflow's guide has a flavor do it. `pyfunc.save_model` would list the files of every installed
    package, and copy a uv project's files from the working folder into the record.
    """
    (folder / "weights.npy").write_bytes(parts.data["weights.npy"])
    root = folder / "model"
    data = "data/predictor"
    size = sum(map(len, parts.data.values()))
    for place, files in ((root / data, parts.data), (root / "code", parts.code)):
        place.mkdir(parents=True)
        for name, content in files.items():
            (place / name).write_bytes(content)
    _describe_environment(root, parts.requirements)
    model = Model(signature=_signature(parts), model_size_bytes=size)
    pyfunc.add_to_model(model, parts.loader, data, "code", "conda.yaml", "python_env.yaml", streamable=False)
    model.save(str(root / "MLmodel"))
    return folder


def _describe_environment(root: Path, requirements: list[str]) -> None:
    python = platform.python_version()
    for_conda = {
        "name": "mlflow-env",
        "channels": ["conda-forge"],
        "dependencies": [f"python={python}", "pip", {"pip": requirements}],
    }
    for_pip = {
        "python": python,
        "build_dependencies": ["pip", "setuptools", "wheel"],
        "dependencies": ["-r requirements.txt"],
    }
    (root / "conda.yaml").write_text(yaml.safe_dump(for_conda))
    (root / "python_env.yaml").write_text(yaml.safe_dump(for_pip))
    (root / "requirements.txt").write_text("\n".join(requirements))


def _signature(parts: ModelParts) -> ModelSignature | None:
    """MLflow refuses whatever differs from the types named here, be it whole numbers for a `double` or float32.

    So columns may be of any type, and the predictor does the checking.
    """
    inputs = outputs = None
    if parts.input_names is not None:
        inputs = Schema([ColSpec(AnyType(), name) for name in parts.input_names])
    if parts.output_type:
        outputs = Schema([TensorSpec(np.dtype(parts.output_type), (-1,))])
    params: Any = ParamSchema([ParamSpec("output", "string", "labels")]) if parts.has_classes else None
    return ModelSignature(inputs, outputs, params) if inputs or outputs else None
