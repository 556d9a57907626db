"""The code that MLflow calls to load a model. Each model has a copy, so it imports nothing from `pipeline`."""

import importlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from tasks.predictor import Predictor


def _load_pyfunc(path: str) -> Predictor:
    """Return the predictor that is saved in a model's data folder. MLflow calls this function by its name."""
    _patch_mlflow_to_serve_csv()
    _patch_mlflow_to_accept_arrays()
    description = json.loads(Path(path, "predictor.json").read_bytes())
    return Predictor(description, np.load(Path(path, "weights.npy")))


def _patch_mlflow_to_accept_arrays() -> None:
    """Patch MLflow to accept a NumPy array as input to a model whose signature has named but untyped columns.

    MLflow would otherwise refuse the array. The predictor assumes that its columns are in the signature's order.
    """
    from mlflow.types.schema import AnyType

    pyfunc: Any = importlib.import_module("mlflow.pyfunc")
    original = getattr(pyfunc, "_enforce_schema", None)
    if original is None or hasattr(original, "passes_arrays"):  # another model has patched it already
        return

    def enforce(rows: Any, schema: Any, *arguments: Any, **options: Any) -> Any:
        """Return an array of the right width as it is if no column has a type, and leave all else to MLflow."""
        is_array = isinstance(rows, np.ndarray) and rows.shape[1:] == (len(schema.inputs),)
        is_untyped = all(isinstance(column.type, AnyType) for column in schema.inputs)
        if is_array and is_untyped:
            return rows
        return original(rows, schema, *arguments, **options)

    enforce.passes_arrays = True  # type: ignore[attr-defined]
    pyfunc._enforce_schema = enforce


def _patch_mlflow_to_serve_csv() -> None:
    """Patch MLflow so that `mlflow models serve` can read CSV for a model whose columns are untyped.

    To parse CSV, the server asks for each column's pandas type, and MLflow defines none for `AnyType`.
    """
    from mlflow.types.schema import AnyType, Schema

    original = Schema.pandas_types
    if hasattr(original, "knows_any_type"):  # another model has patched it already
        return

    def pandas_types(schema: Any) -> list[Any]:
        """Return `object` for each column if none has a type, and else MLflow's answer."""
        if all(isinstance(column.type, AnyType) for column in schema.inputs):
            return [np.dtype(object)] * len(schema.inputs)
        return original(schema)

    pandas_types.knows_any_type = True  # type: ignore[attr-defined]
    Schema.pandas_types = pandas_types  # type: ignore[assignment]
