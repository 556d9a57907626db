"""Compiled kernels on disk.

Numba's own cache sees a change only in a kernel's file, and takes a comment for one. It also ignores a folder that it
cannot write to, and runs machine code that is damaged.
"""

import contextlib
import hashlib
import os
import pickle
import sys
import threading
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numba
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult

from tasks.cache import cache_dir
from tasks.user_code.bytecode import essence

_ROOT = Path(__file__).parents[3]
_CALLED = ("engines/simd", "engines/linear", "engines/nets", "methods", "../tasks/losses")  # by kernels


def hash_of(files: Iterable[Path]) -> str:
    """Comments and docstrings do not count."""
    compiled = (compile(path.read_bytes(), path, "exec", optimize=2) for path in files)
    return hashlib.sha256("".join(map(essence, compiled)).encode()).hexdigest()[:16]


_CALLED_HASH = hash_of(path for each in _CALLED for path in sorted((_ROOT / "pipeline" / each).rglob("*.py")))
_FOLDER = cache_dir() / "kernels" / _CALLED_HASH


class KernelCache(NullCache):
    """A file for each signature and processor, which starts with a checksum of the rest."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        with contextlib.suppress(OSError):
            content = self._path(sig, target_context.codegen()).read_bytes()
            if hashlib.sha256(content[32:]).digest() == content[:32]:
                return CompileResult._rebuild(target_context, *pickle.loads(content[32:]))
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        path = self._path(sig, cres.codegen)
        content = serialize.dumps(cres._reduce())
        partial = path.with_suffix(f".{os.getpid()}.{threading.get_ident()}")
        with contextlib.suppress(OSError):  # with nowhere to write, every process compiles
            path.parent.mkdir(parents=True, exist_ok=True)
            partial.write_bytes(hashlib.sha256(content).digest() + content)
            partial.replace(path)

    def _path(self, signature: Any, codegen: Any) -> Path:
        function = self._function
        target = (codegen.magic_tuple(), numba.__version__, sys.version_info[:2])
        name = hashlib.sha256(repr((function.__module__, essence(function.__code__), signature, target)).encode())
        return _FOLDER / f"{function.__name__}-{name.hexdigest()[:24]}.nbc"
