"""What a result depends on besides its config and its data: libraries, processor and users' own code."""

import contextlib
import functools
import hashlib
import importlib.metadata
import importlib.util
import os
import platform
import re
import subprocess
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pipeline.config.parsing import as_plain
from pipeline.config.specs import RunSpec

_LIBRARIES = (
    "svrg-pipeline",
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
        "processor": f"{platform.machine()} {binding.get_host_cpu_name()}",
    }
    for library in _LIBRARIES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            found[library] = importlib.metadata.version(library)
    return found


@functools.cache
def source_hash() -> str:
    """Of this project's code as it is on disk, committed or not."""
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


def outside_code(run: RunSpec) -> list[str]:
    """The dotted paths that running this would import and call, but for torch's own optimizers."""
    names = list(targets(as_plain(run.task)))
    optimizer = run.optimizer.method.torch_source
    if optimizer and not re.fullmatch(r"torch\.optim\.[A-Z]\w*", optimizer):
        names.append(optimizer)
    if (solver := run.optimizer.method.own_loop) and solver.delegates:
        names.append(str(run.optimizer.method.solver))
    return names


def code_hashes(run: RunSpec) -> dict[str, str]:
    """The hash of each module of the user's that a run names. It may import their packages."""
    hashes = {}
    for name in outside_code(run):
        module = name
        while "." in module and not module.startswith("torch."):
            module = module.rpartition(".")[0]
            with contextlib.suppress(ImportError, ValueError, AttributeError, OSError):
                origin = getattr(importlib.util.find_spec(module), "origin", None)
                if origin:
                    hashes[module] = hashlib.sha256(Path(origin).read_bytes()).hexdigest()[:16]
                    break
    return hashes


def targets(value: Any) -> Iterator[str]:
    """The dotted paths in a recipe and in those inside it."""
    if isinstance(value, dict):
        if "_target_" in value:
            yield str(value["_target_"])
        value = list(value.values())
    if isinstance(value, list):
        for item in value:
            yield from targets(item)
