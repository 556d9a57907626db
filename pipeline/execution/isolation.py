"""What keeps one run of a user's code from disturbing the next one in the same process."""

import atexit
import contextlib
import gc
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pipeline.engines.attempts import is_internal_file
from pipeline.engines.run_files import RunFiles, file_size

_modules_at_last_freeze = 0


@contextlib.contextmanager
def restored_process_state() -> Iterator[None]:
    """Put the working folder, the environment variables and `sys.argv` back as they were before the block."""
    folder = Path.cwd()
    variables = dict(os.environ)
    arguments = list(sys.argv)
    try:
        yield
    finally:
        os.chdir(folder)
        sys.argv = arguments
        for name in os.environ.keys() - variables.keys():
            del os.environ[name]
        os.environ.update({name: value for name, value in variables.items() if os.environ.get(name) != value})


@contextlib.contextmanager
def captured_output(files: RunFiles) -> Iterator[None]:
    """Append all that this process and its children print in the block to a run's output file."""
    streams = (sys.stdout, sys.stderr)
    originals = {descriptor: os.dup(descriptor) for descriptor in (1, 2)}
    with files.output.open("ab") as output:
        for descriptor in originals:
            os.dup2(output.fileno(), descriptor)
    try:
        yield
    finally:
        sys.stdout, sys.stderr = streams
        for stream in streams:
            with contextlib.suppress(ValueError):  # the user's code has closed it
                stream.flush()
        for descriptor, original in originals.items():
            os.dup2(original, descriptor)
            os.close(original)
        if not file_size(files.output):
            files.output.unlink(missing_ok=True)


@contextlib.contextmanager
def forwarded_warnings(files: RunFiles) -> Iterator[None]:
    """Write the warnings that the user's code issues in this block to the run's events file.

    This runs in a worker process. The main process reads that file, and shows the warnings to the user.
    """

    def forward(message: Any, category: Any, filename: str, lineno: int, *_: Any, **__: Any) -> None:
        if not is_internal_file(filename):
            place = f"{filename}:{lineno}: " if lineno else ""
            files.append({"warning": f"{place}{category.__name__}: {message}"})

    original = warnings.showwarning
    warnings.showwarning = forward
    try:
        yield
    finally:
        warnings.showwarning = original


def free_memory() -> None:
    """Free what the last run has left in reference cycles, such as a model with its optimizer, and in CUDA's cache."""
    global _modules_at_last_freeze
    gc.collect()
    # After new imports, exempt all surviving objects from later collections. Scanning the objects of torch and other
    # libraries would take a tenth of a second after every run.
    if len(sys.modules) != _modules_at_last_freeze:
        _modules_at_last_freeze = len(sys.modules)
        gc.freeze()
        # Python never finalizes a frozen object, so a file that the user's module has open would not be flushed.
        atexit.unregister(gc.unfreeze)
        atexit.register(gc.unfreeze)
    torch = sys.modules.get("torch")
    if torch and torch.cuda.is_initialized():
        with contextlib.suppress(RuntimeError):  # after a CUDA assert, every call fails
            torch.cuda.empty_cache()
