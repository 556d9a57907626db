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

__version__ = "0.3.0"
__all__ = ["SVRG", "SVRGClassifier"]
_LAZY_MODULES = {"SVRG": "pipeline.engines.autograd.svrg", "SVRGClassifier": "pipeline.estimator"}


def __getattr__(name: str) -> Any:
    """Import a public class when it is first used, since torch and scikit-learn take seconds to import."""
    if name not in _LAZY_MODULES:
        raise AttributeError(f"module 'pipeline' has no attribute '{name}'")
    if name == "SVRG":
        from tasks.user_code.target_configs import require_torch

        require_torch()
    return getattr(importlib.import_module(_LAZY_MODULES[name]), name)


def _import_builtin_tasks() -> None:
    """Make sure that `import tasks` gives this project's package, and not a user's module of that name.

    Users of Invoke or Celery have a tasks.py, which Python would find first.
    """
    builtin = Path(__file__).parents[1] / "tasks" / "__init__.py"
    origin = getattr(importlib.util.find_spec("tasks"), "origin", None)
    if origin and Path(origin).resolve() == builtin.resolve():
        return
    clash = f"{origin or 'another package'} has the name of svrg-pipeline's package `tasks`"
    if "tasks" in sys.modules:
        raise ImportError(f"{clash}, and is imported already: rename it, or run the pipeline in a process of its own")
    if origin and sys.argv[:1] != ["-m"]:  # `python -m` runs a command, which does not need the user's module
        warnings.warn(f"{clash}, so `import tasks` gives svrg-pipeline's from here on", stacklevel=3)
    spec: Any = importlib.util.spec_from_file_location("tasks", builtin)
    sys.modules["tasks"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(sys.modules["tasks"])


def _is_a_command() -> bool:
    """Return whether `python -m pipeline...` is importing this package, as opposed to a user's program."""
    # sys.argv[0] is "-m" only while Python is still locating the module to run.
    if sys.argv[:1] != ["-m"] or "-m" not in sys.orig_argv[:-1]:
        return False
    module = sys.orig_argv[sys.orig_argv.index("-m") + 1]
    return module.partition(".")[0] == "pipeline"


if _is_a_command():  # until the command sets its handler, Ctrl-C would print a traceback from among the imports
    signal.signal(signal.SIGINT, signal.SIG_DFL)
_import_builtin_tasks()
# Stored models and pickles may name modules that have since moved.
importlib.import_module("pipeline.releases.names").install()
