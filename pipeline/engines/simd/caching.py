"""The disk cache of compiled kernels.

Numba's own cache notices a change only in a kernel's own file, and takes an edited comment for a change. It also
ignores a folder that it cannot write to, and runs machine code that is damaged.
"""

import contextlib
import hashlib
import pickle
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numba
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult

from tasks.atomic_write import write_atomically
from tasks.cache import cache_dir
from tasks.user_code.bytecode import describe_bytecode

_ROOT = Path(__file__).parents[3]
# The folders whose code kernels can call, relative to pipeline/. A change in any of them starts a new cache.
_KERNEL_SOURCES = ("engines/simd", "engines/linear", "engines/nets", "methods", "../tasks/losses")


def hash_of(files: Iterable[Path]) -> str:
    """Return a hash of the code in these Python files, ignoring comments and docstrings."""
    compiled = (compile(path.read_bytes(), path, "exec", optimize=2) for path in files)
    return hashlib.sha256("".join(map(describe_bytecode, compiled)).encode()).hexdigest()[:16]


_SOURCES_HASH = hash_of(
    path for folder in _KERNEL_SOURCES for path in sorted((_ROOT / "pipeline" / folder).rglob("*.py"))
)
_FOLDER = cache_dir() / "kernels" / _SOURCES_HASH


class KernelCache(NullCache):
    """The cache of one kernel, with a file for each signature and processor.

    Each file starts with the SHA-256 checksum of the rest.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Return the compiled kernel for a signature, or None if its file is missing or damaged."""
        target_context.refresh()
        with contextlib.suppress(OSError):
            content = self._path(sig, target_context.codegen()).read_bytes()
            if hashlib.sha256(content[32:]).digest() == content[:32]:
                return CompileResult._rebuild(target_context, *pickle.loads(content[32:]))
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        """Write the compiled kernel for a signature atomically, if the cache's folder is writable."""
        path = self._path(sig, cres.codegen)
        content = serialize.dumps(cres._reduce())
        with contextlib.suppress(OSError):  # with nowhere to write, every process compiles
            write_atomically(path, hashlib.sha256(content).digest() + content)

    def _path(self, signature: Any, codegen: Any) -> Path:
        """Return the file for this kernel's code and signature, on this processor, Numba and Python."""
        function = self._function
        target = (codegen.magic_tuple(), numba.__version__, sys.version_info[:2])
        name = hashlib.sha256(
            repr((function.__module__, describe_bytecode(function.__code__), signature, target)).encode()
        )
        return _FOLDER / f"{function.__name__}-{name.hexdigest()[:24]}.nbc"
