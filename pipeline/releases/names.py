"""The modules that stored models and pickles name. This one stands in for each of them."""

import pkgutil
import sys
from typing import Any

_MODULES = ("pipeline.optim", "pipeline.optim.autograd", "pipeline.optim.autograd.svrg", "pipeline.tracking.model")
_HOMES = {"SVRG": "pipeline", "Predictor": "pipeline.releases.models", "_load_pyfunc": "pipeline.releases.models"}


def install() -> None:
    sys.modules.update(dict.fromkeys(_MODULES, sys.modules[__name__]))


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(name)
    return pkgutil.resolve_name(f"{_HOMES[name]}:{name}")
