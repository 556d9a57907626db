"""What MLflow calls to load a model. A copy goes into each one, so it imports nothing from `pipeline`."""

import importlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from tasks.predictor import Predictor


def _load_pyfunc(path: str) -> Predictor:
    _let_the_server_read_csv()
    _let_arrays_pass()
    return Predictor(json.loads(Path(path, "predictor.json").read_bytes()), np.load(Path(path, "weights.npy")))


def _let_arrays_pass() -> None:
    """MLflow refuses an array where the signature names columns. The predictor takes it in their order."""
    from mlflow.types.schema import AnyType

    pyfunc: Any = importlib.import_module("mlflow.pyfunc")
    usual = getattr(pyfunc, "_enforce_schema", None)
    if usual is None or hasattr(usual, "passes_arrays"):
        return

    def enforce(rows: Any, schema: Any, *arguments: Any, **options: Any) -> Any:
        is_array = isinstance(rows, np.ndarray) and rows.shape[1:] == (len(schema.inputs),)
        is_ours = all(isinstance(column.type, AnyType) for column in schema.inputs)
        return rows if is_array and is_ours else usual(rows, schema, *arguments, **options)

    enforce.passes_arrays = True  # type: ignore[attr-defined]
    pyfunc._enforce_schema = enforce


def _let_the_server_read_csv() -> None:
    """`mlflow models serve` asks the signature for pandas types, and MLflow has none for columns of any type."""
    from mlflow.types.schema import AnyType, Schema

    usual = Schema.pandas_types
    if hasattr(usual, "knows_any_type"):
        return

    def pandas_types(schema: Any) -> list[Any]:
        if all(isinstance(column.type, AnyType) for column in schema.inputs):
            return [np.dtype(object)] * len(schema.inputs)
        return usual(schema)

    pandas_types.knows_any_type = True  # type: ignore[attr-defined]
    Schema.pandas_types = pandas_types  # type: ignore[assignment]
