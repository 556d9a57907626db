"""A model's parts, saved in MLflow's format."""

import shutil
from pathlib import Path

import numpy as np
from mlflow import pyfunc
from mlflow.models import ModelSignature
from mlflow.types import ColSpec, Schema, TensorSpec
from mlflow.types.schema import AnyType

from pipeline.tracking.schema import ModelParts


def save(parts: ModelParts, folder: Path) -> None:
    """The folder gets `weights.npy`, and `model`."""
    shutil.copy(parts.data / "weights.npy", folder)
    pyfunc.save_model(
        str(folder / "model"),
        loader_module=parts.loader,
        data_path=str(parts.data),
        code_paths=list(map(str, sorted(parts.code.iterdir()))),
        signature=_signature(parts),
        pip_requirements=parts.requirements,
    )


def _signature(parts: ModelParts) -> ModelSignature | None:
    """MLflow refuses whatever differs from the types named here, be it whole numbers for a `double` or float32.

    So columns may be of any type, and the predictor does the checking.
    """
    inputs = outputs = None
    if parts.input_names is not None:
        inputs = Schema([ColSpec(AnyType(), name) for name in parts.input_names])
    if parts.output_type:
        outputs = Schema([TensorSpec(np.dtype(parts.output_type), (-1,))])
    return ModelSignature(inputs, outputs) if inputs or outputs else None
