"""The provenance of a result: the versions of this package and its libraries, the processor, and the git commit."""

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
    "pytorch-optimizer",
    "schedulefree",
    "optuna",
    "mlflow",
    "hydra-core",
)
_environment_lock = threading.Lock()


def environment() -> dict[str, str]:
    """Return the processor's name, the engines' revision and the versions of Python, this package and its libraries.

    The revision is a number that is raised whenever a change to the training code alters results.
    """
    with _environment_lock:  # a comparison's studies all ask at once
        return _read_environment()


@functools.cache
def _read_environment() -> dict[str, str]:
    """Look up what `environment` returns, once in a process. Libraries that are not installed are left out."""
    from llvmlite import binding

    cpu_name = os.environ.get("NUMBA_CPU_NAME") or binding.get_host_cpu_name()
    versions = {
        "python": platform.python_version(),
        "processor": f"{platform.machine()} {cpu_name}",
        "revision": str(REVISION),
        "svrg-pipeline": __version__,
    }
    for library in _LIBRARIES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[library] = importlib.metadata.version(library)
    return versions


@functools.cache
def source_hash() -> str:
    """Return a hash of this project's source files, committed or not, as they were on disk at the first call."""
    root = Path(__file__).parents[2]
    patterns = ("pipeline/**/*.py", "pipeline/**/*.html", "tasks/**/*.py")
    sources = sorted(path for pattern in patterns for path in root.glob(pattern))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


def commit() -> str:
    """Return the git commit of the working folder, or else of this code, with `-dirty` after it if files were edited.

    Outside a repository it is `GITHUB_SHA`, or "unknown".
    """
    for folder in (Path.cwd(), Path(__file__).parent):
        with contextlib.suppress(OSError, subprocess.SubprocessError):
            command = ["git", "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
            return subprocess.check_output(command, cwd=folder, text=True, stderr=subprocess.DEVNULL).strip()
    return os.environ.get("GITHUB_SHA", "unknown")
