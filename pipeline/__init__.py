"""Tune and compare optimizers.

The public Python names are `pipeline.SVRGClassifier`, `pipeline.SVRG` and those in `pipeline.api`.
"""

import importlib.util
import signal
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pipeline.engines.autograd.svrg import SVRG
    from pipeline.estimator import SVRGClassifier

__version__ = "0.2.0"
__all__ = ["SVRG", "SVRGClassifier"]
_HOMES = {"SVRG": "pipeline.engines.autograd.svrg", "SVRGClassifier": "pipeline.estimator"}


def __getattr__(name: str) -> Any:
    """torch and scikit-learn take seconds to import, so each waits until it is asked for."""
    if name not in _HOMES:
        raise AttributeError(f"module 'pipeline' has no attribute '{name}'")
    if name == "SVRG":
        from tasks.user_code.target_configs import require_torch

        require_torch()
    return getattr(importlib.import_module(_HOMES[name]), name)


def _import_our_tasks() -> None:
    """Users of Invoke or Celery have a tasks.py, which Python would find before this project's package."""
    ours = Path(__file__).parents[1] / "tasks" / "__init__.py"
    found = getattr(importlib.util.find_spec("tasks"), "origin", None)
    if found and Path(found).resolve() == ours.resolve():
        return
    clash = f"{found or 'another package'} has the name of svrg-pipeline's package `tasks`"
    if "tasks" in sys.modules:
        raise ImportError(f"{clash}, and is imported already: rename it, or run the pipeline in a process of its own")
    if found and sys.argv[:1] != ["-m"]:  # a command has no use for the user's module
        warnings.warn(f"{clash}, so `import tasks` gives svrg-pipeline's from here on", stacklevel=3)
    spec: Any = importlib.util.spec_from_file_location("tasks", ours)
    sys.modules["tasks"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(sys.modules["tasks"])


def _is_a_command() -> bool:
    after_m = sys.orig_argv[sys.orig_argv.index("-m") + 1 :][:1] if "-m" in sys.orig_argv else []
    return [name.partition(".")[0] for name in after_m] == ["pipeline"] and sys.argv[:1] == ["-m"]


if _is_a_command():  # until it has its own handler, Ctrl-C would print a traceback from among the imports
    signal.signal(signal.SIGINT, signal.SIG_DFL)
_import_our_tasks()
importlib.import_module("pipeline.releases.names").install()
