"""What a result depends on besides its config, its data and users' code: this package, libraries and processor."""

import contextlib
import functools
import hashlib
import importlib.metadata
import os
import platform
import subprocess
import threading
from pathlib import Path

from pipeline import __version__
from pipeline.engines import REVISION

_LIBRARIES = (
    "numpy",
    "scipy",
    "numba",
    "llvmlite",
    "torch",
    "optuna",
    "mlflow",
    "hydra-core",
)


_reading = threading.Lock()


def environment() -> dict[str, str]:
    with _reading:  # a comparison's studies all ask at once
        return _environment()


@functools.cache
def _environment() -> dict[str, str]:
    from llvmlite import binding

    found = {
        "python": platform.python_version(),
        "processor": f"{platform.machine()} {os.environ.get('NUMBA_CPU_NAME') or binding.get_host_cpu_name()}",
    }
    found |= {"revision": str(REVISION), "svrg-pipeline": __version__}
    for library in _LIBRARIES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            found[library] = importlib.metadata.version(library)
    return found


@functools.cache
def source_hash() -> str:
    """Of this project's code as it was on disk at the first call, committed or not."""
    root = Path(__file__).parents[2]
    kinds = ("pipeline/**/*.py", "pipeline/**/*.html", "tasks/**/*.py")
    sources = sorted(path for kind in kinds for path in root.glob(kind))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


def commit() -> str:
    """Of the repository that the command runs in, or else of the one that holds this code."""
    for folder in (Path.cwd(), Path(__file__).parent):
        with contextlib.suppress(OSError, subprocess.SubprocessError):
            words = ["git", "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
            return subprocess.check_output(words, cwd=folder, text=True, stderr=subprocess.DEVNULL).strip()
    return os.environ.get("GITHUB_SHA", "unknown")
