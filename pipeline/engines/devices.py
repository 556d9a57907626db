"""GPUs and other accelerators: making one the current device, describing it, and recognizing its errors.

Nothing here imports torch, since a user's loop or command may not use it.
"""

import contextlib
import functools
import os
import re
import subprocess
import sys
from collections.abc import Iterator

from tasks.errors import InputError

# torch raises these as a RuntimeError, or as a subclass that depends on its version.
_DEVICE_ERROR = re.compile(r"out of memory|can't allocate memory|CUDA error|CUBLAS_STATUS_|CUDNN_STATUS_")


def is_accelerator(device: str) -> bool:
    """Return whether a torch device, such as "cuda:1", is anything but the CPU."""
    return device.partition(":")[0] != "cpu"


def is_device_error(error: BaseException) -> bool:
    """Return whether torch raised this because a device ran out of memory or a kernel failed on it."""
    return isinstance(error, RuntimeError) and bool(_DEVICE_ERROR.search(str(error)))


@contextlib.contextmanager
def current_gpu(device: str) -> Iterator[None]:
    """Make a device such as "cuda:1" the one that a bare `.cuda()` means, in this block and thread.

    Nothing happens if torch has not been imported or has no CUDA, as with a loop in another framework.

    Raises:
        InputError: if the machine has GPUs, but none with this index.
    """
    torch = sys.modules.get("torch")
    index = _gpu_index(device)
    if index is None or not torch or not torch.cuda.is_available():
        yield
        return
    if index >= torch.cuda.device_count():
        raise InputError(f"Cannot compute on device={device}: the last GPU is cuda:{torch.cuda.device_count() - 1}")
    # Going back to a GPU reserves memory on it, so that is done only in a process that has used one already.
    previous = torch.cuda.current_device() if torch.cuda.is_initialized() else index
    torch.cuda.set_device(index)
    try:
        yield
    finally:
        if previous != index:
            torch.cuda.set_device(previous)


def describe_gpu(device: str) -> dict[str, str]:
    """Return the model of the GPU that a run has just used, and the versions of CUDA and cuDNN as far as known.

    `device` is the run's. A loop may have used a GPU even if that is "cpu". The result is empty if no GPU was used.
    """
    torch = sys.modules.get("torch")
    if torch and torch.cuda.is_initialized():
        return {
            "gpu": torch.cuda.get_device_name(_gpu_index(device)),
            "cuda": str(torch.version.cuda),
            "cudnn": str(torch.backends.cudnn.version()),
        }
    if device.startswith("cuda") and (name := _gpu_name_from_driver(_gpu_index(device) or 0)):
        return {"gpu": name}
    return {}


def _gpu_index(device: str) -> int | None:
    """Return the 1 of "cuda:1", or None if the device is not a GPU with an index."""
    match = re.fullmatch(r"cuda:(\d+)", device)
    return int(match[1]) if match else None


@functools.cache
def _gpu_name_from_driver(index: int) -> str:
    """Ask nvidia-smi for the model of a GPU that another program or framework uses. Return "" if it cannot say."""
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    try:
        gpu = visible.split(",")[index] if visible else index  # nvidia-smi ignores that variable
        query = ["nvidia-smi", "--query-gpu=name", "--format=csv,noheader", f"--id={gpu}"]
        return subprocess.check_output(query, text=True, stderr=subprocess.DEVNULL, timeout=10).strip()
    except (IndexError, OSError, subprocess.SubprocessError):
        return ""
