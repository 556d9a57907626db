"""The Hydra callback that prints what the application's function returned, for `running.py` to read.

It runs in the application's own environment, so it imports only Hydra, and avoids recent syntax.
"""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from typing import Any

from hydra.experimental.callback import Callback

_PREFIX = "The application returned: "


class PrintReturnValue(Callback):
    """Prints the return value as JSON: a number, a dict of numbers, or else the name of its type."""

    def on_job_end(self, config: Any, job_return: Any, **kwargs: Any) -> None:
        """Print the value, if the job has completed and this is its main process."""
        # Distributed training runs the application once for each GPU, and they all share one output.
        is_main_process = os.environ.get("LOCAL_RANK", "0") == "0"
        if job_return.status.name != "COMPLETED" or not is_main_process:
            return
        value = job_return.return_value
        if isinstance(value, Mapping):
            numbers = {str(name): _as_number(item) for name, item in value.items()}
            printed: Any = {name: number for name, number in numbers.items() if number is not None}
        else:
            number = _as_number(value)
            printed = type(value).__name__ if number is None else number
        os.write(1, f"\n{_PREFIX}{json.dumps(printed)}\n".encode())  # the application may have replaced sys.stdout


def _as_number(value: Any) -> float | None:
    """Return a number, or a tensor, array or list with one element, as a float. Return None for anything else."""
    if isinstance(value, (list, tuple)) and len(value) == 1:
        value = value[0]
    try:
        return float(value.item() if hasattr(value, "item") else value)
    except (TypeError, ValueError, RuntimeError):
        return None
