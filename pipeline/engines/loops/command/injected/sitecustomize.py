"""What Python runs at the start of a user's program, so that the program's `mlflow.*` calls go to the trial's run.

MLFLOW_RUN_ID alone would make `mlflow.set_experiment` an error, and likewise a param that the trial already has. So
once the program imports MLflow, it gets the wrappers that a user's loop gets, from `active_run.py`. This package need
not be installed for that. Until then next to nothing is imported, as every Python process of the program pays for it.
"""

from __future__ import annotations

import os
import sys

_FOLDER = os.path.dirname(__file__)  # noqa: PTH120
_ACTIVE_RUN = os.path.join(_FOLDER, "..", "..", "active_run.py")  # noqa: PTH118


class _WaitForMlflow:
    """A finder for `sys.meta_path` that installs the wrappers when MLflow is first looked for."""

    is_installed = False

    def find_spec(self, name: str, path: object = None, target: object = None) -> object:
        """Return the spec with which MLflow is wrapped on import. Ignore other modules."""
        if name != "mlflow" or self.is_installed:
            return None
        self.is_installed = True
        import importlib.util

        spec = importlib.util.spec_from_file_location("svrg_pipeline_active_run", _ACTIVE_RUN)
        assert spec and spec.loader
        active_run = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(active_run)
        return active_run.install_hook_in_program().find_spec(name)


def _run_hidden_sitecustomize() -> None:
    """Import the environment's own `sitecustomize`, if it has one, which this module hides."""
    this_module = sys.modules.pop(__name__)
    position = sys.path.index(_FOLDER)
    sys.path[:] = [entry for entry in sys.path if entry != _FOLDER]
    try:
        __import__(__name__)
    except ImportError as error:
        if error.name != __name__:
            raise
    finally:
        sys.path.insert(position, _FOLDER)
        sys.modules.setdefault(__name__, this_module)


if sys.version_info >= (3, 10):  # noqa: UP036 (the program may have an older Python, which active_run.py does not fit)
    sys.meta_path.insert(0, _WaitForMlflow())  # type: ignore[arg-type]
_run_hidden_sitecustomize()
