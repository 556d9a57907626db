"""What MLflow calls to load a model. A copy goes into each one, so it imports nothing from `pipeline`."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from tasks.predictor import Predictor


def _load_pyfunc(path: str) -> Predictor:
    _let_the_server_read_csv()
    return Predictor(json.loads(Path(path, "predictor.json").read_bytes()), np.load(Path(path, "weights.npy")))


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
