"""The saving of a model's parts as a folder in MLflow's format."""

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
    """Write `weights.npy` and the MLflow model `model/` into a folder, and return that folder.

    The files are written directly, as MLflow's guide describes for a custom flavor. `pyfunc.save_model` is avoided
    because it would scan the files of every installed package, and copy a uv project's files from the working folder
    into the model.
    """
    (folder / "weights.npy").write_bytes(parts.data["weights.npy"])
    root = folder / "model"
    data_path = "data/predictor"
    for subfolder, files in ((root / data_path, parts.data), (root / "code", parts.code)):
        subfolder.mkdir(parents=True)
        for name, content in files.items():
            (subfolder / name).write_bytes(content)
    _write_environment_files(root, parts.requirements)
    size = sum(len(content) for content in parts.data.values())
    model = Model(signature=_signature(parts), model_size_bytes=size)
    pyfunc.add_to_model(
        model,
        loader_module=parts.loader,
        data=data_path,
        code="code",
        conda_env="conda.yaml",
        python_env="python_env.yaml",
        streamable=False,
    )
    model.save(str(root / "MLmodel"))
    return folder


def _write_environment_files(root: Path, requirements: list[str]) -> None:
    """Write the files from which MLflow rebuilds a model's environment, with conda or with pip."""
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
    """Return the model's MLflow signature, or None if neither its columns nor its output type are known.

    MLflow refuses input that differs from a signature's types, even whole numbers or float32 for a `double`. So the
    columns are declared to have any type, and the predictor does the checking.
    """
    inputs = None
    outputs = None
    if parts.input_names is not None:
        inputs = Schema([ColSpec(AnyType(), name) for name in parts.input_names])
    if parts.output_type:
        outputs = Schema([TensorSpec(np.dtype(parts.output_type), (-1,))])
    # A classifier's `predict` takes the param `output`, whose default is "labels".
    params: Any = ParamSchema([ParamSpec("output", "string", "labels")]) if parts.has_classes else None
    return ModelSignature(inputs, outputs, params) if inputs or outputs else None
