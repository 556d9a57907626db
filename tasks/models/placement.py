"""Where a user's module runs outside of training: on the CPU, unless it works only on an accelerator."""

from collections.abc import Callable
from typing import TypeVar

import torch

T = TypeVar("T")


def on_cpu_if_possible(compute: Callable[[torch.device], T]) -> T:
    """Return `compute(device)` for the CPU, or if that fails, for this machine's current accelerator.

    The CPU comes first because a mistake, such as a label out of range, gives a clear error there. On a GPU it trips an
    assert that spoils the whole process. If both fail, the accelerator's error is raised with the CPU's as a note.
    """
    try:
        return compute(torch.device("cpu"))
    except Exception as cpu_error:
        accelerator = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else None
        if accelerator is None:
            raise
        try:
            return compute(accelerator)
        except Exception as error:
            error.add_note(f"That was on {accelerator}. On the CPU: {cpu_error}")
            raise
