"""The decorators that compile kernels."""

import contextlib
import hashlib
import platform
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import filelock
import numba
from llvmlite import binding
from numba import extending
from numba.core import event
from numba.core.caching import FunctionCache

from tasks.cache import cache_dir

# Numba's annotations leave out that it supplies an intrinsic's first argument, and some of its options.
intrinsic: Any = extending.intrinsic
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_INNER_OPTIONS = _OPTIONS | {"no_cpython_wrapper": True}
_INLINE_OPTIONS = _INNER_OPTIONS | {"forceinline": True}
OVERLOAD_OPTIONS: dict[str, Any] = {"jit_options": _INLINE_OPTIONS, "strict": False}
_njit: Any = numba.njit
_config: Any = numba.config

# The loop over a row is a few instructions. Where it happens to straddle two cache lines, a sweep is a fifth slower.
if platform.machine().lower() in ("x86_64", "amd64"):
    binding.set_option("", "-x86-experimental-pref-innermost-loop-alignment=5")

# Numba notices a change only in a kernel's own file, so the folder's name covers all that a kernel can call.
_ROOT = Path(__file__).parents[3]
_PACKAGES = ("pipeline/engines", "pipeline/methods", "tasks/losses")
_SOURCES = b"".join(path.read_bytes() for package in _PACKAGES for path in sorted((_ROOT / package).rglob("*.py")))
_KERNEL_CACHE = cache_dir() / "kernels" / hashlib.sha256(_SOURCES).hexdigest()[:16]


class _Cache(FunctionCache):
    """Compiled code that cannot be read is compiled again."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        """Numba numbers a kernel's files from its index, so two processes that save at once would take one number."""
        with contextlib.suppress(OSError), filelock.FileLock(Path(self.cache_path, ".lock")):
            super().save_overload(sig, data)


class _Watcher(event.Listener):
    def __init__(self, tell: Callable[[bool], None]) -> None:
        self._tell, self._depth = tell, 0

    def on_start(self, _event: Any) -> None:
        self._depth += 1
        if self._depth == 1:
            self._tell(True)

    def on_end(self, _event: Any) -> None:
        self._depth = max(0, self._depth - 1)
        if not self._depth:
            self._tell(False)


@contextlib.contextmanager
def watched(tell: Callable[[bool], None]) -> Iterator[None]:
    """Tell when compiling starts and ends, in any thread. Loading from the cache is not compiling."""
    with event.install_listener("numba:compile", _Watcher(tell)):
        yield


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls: cached on disk where a folder is writable, and without the GIL.

    It cannot allocate or return arrays. In exchange no references are counted, which can double a step's cost.
    """
    compiled = _njit(nogil=True, **_OPTIONS)(function)
    configured = _config.CACHE_DIR
    _config.CACHE_DIR = str(_KERNEL_CACHE)
    try:
        compiled._cache = _Cache(function)
    except RuntimeError:
        pass  # nowhere to write: compile in every process
    finally:
        _config.CACHE_DIR = configured
    return compiled


def inline(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    return _njit(**_INLINE_OPTIONS)(function)


def subroutine(function: Callable[..., Any]) -> Any:
    """Like `inline`, for a function that is too long to be copied into each place that calls it."""
    return _njit(**_INNER_OPTIONS)(function)


def has_wide_registers() -> bool:
    """Whether kernels are compiled for AVX-512, whose registers hold four times as much in all as AVX2's."""
    features = binding.get_host_cpu_features().flatten() if _config.CPU_FEATURES is None else _config.CPU_FEATURES
    return "+avx512f" in features.split(",")
