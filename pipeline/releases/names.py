"""A stand-in for the modules that have moved, but that stored models and pickles still name."""

import pkgutil
import sys
from typing import Any

_FORMER_MODULES = (
    "pipeline.optim",
    "pipeline.optim.autograd",
    "pipeline.optim.autograd.svrg",
    "pipeline.tracking.model",
)
# The module that now has each name that those had.
_CURRENT_MODULES = {
    "SVRG": "pipeline",
    "Predictor": "pipeline.releases.models",
    "_load_pyfunc": "pipeline.releases.models",
}


def install() -> None:
    """Register this module under each former module's name, so that old pickles and models can still import those."""
    sys.modules.update(dict.fromkeys(_FORMER_MODULES, sys.modules[__name__]))


def __getattr__(name: str) -> Any:
    """Import a name of a former module from where it is now."""
    if name not in _CURRENT_MODULES:
        raise AttributeError(name)
    return pkgutil.resolve_name(f"{_CURRENT_MODULES[name]}:{name}")
