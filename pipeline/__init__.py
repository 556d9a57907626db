"""Tune and compare optimizers.

The public Python names are `pipeline.SVRGClassifier`, `pipeline.SVRG` and those in `pipeline.api`.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pipeline.estimator import SVRGClassifier
    from pipeline.optim.autograd.svrg import SVRG

__all__ = ["SVRG", "SVRGClassifier"]
_HOMES = {"SVRG": "pipeline.optim.autograd.svrg", "SVRGClassifier": "pipeline.estimator"}


def __getattr__(name: str) -> Any:
    """torch and scikit-learn take seconds to import, so each waits until it is asked for."""
    if name not in _HOMES:
        raise AttributeError(f"module 'pipeline' has no attribute '{name}'")
    return getattr(importlib.import_module(_HOMES[name]), name)
