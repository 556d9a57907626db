"""The decorators that compile kernels."""

import contextlib
import platform
from collections.abc import Callable, Iterator
from typing import Any

import numba
from llvmlite import binding
from numba import extending
from numba.core import event

from pipeline.engines.simd.caching import KernelCache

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


class _CompileListener(event.Listener):
    """A Numba listener that calls `notify(True)` when compiling starts, and `notify(False)` when it ends.

    Compiling a kernel also compiles what it calls, so only the outermost start and end count.
    """

    def __init__(self, notify: Callable[[bool], None]) -> None:
        self._notify = notify
        self._depth = 0

    def on_start(self, _event: Any) -> None:
        self._depth += 1
        if self._depth == 1:
            self._notify(True)

    def on_end(self, _event: Any) -> None:
        self._depth = max(0, self._depth - 1)
        if not self._depth:
            self._notify(False)


@contextlib.contextmanager
def watch_compilation(notify: Callable[[bool], None]) -> Iterator[None]:
    """Call `notify(True)` when any thread starts compiling inside the context, and `notify(False)` when it ends.

    Loading a kernel from the cache does not count as compiling.
    """
    with event.install_listener("numba:compile", _CompileListener(notify)):
        yield


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls: cached on disk where a folder is writable, and without the GIL.

    The function cannot allocate or return arrays, because Numba's reference counting is turned off. That counting can
    double the cost of a step.
    """
    compiled = _njit(nogil=True, **_OPTIONS)(function)
    compiled._cache = KernelCache(function)
    return compiled


def inline(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call, and that is inlined into them."""
    return _njit(**_INLINE_OPTIONS)(function)


def subroutine(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call, and that is too long to be inlined at each call."""
    return _njit(**_INNER_OPTIONS)(function)


def has_wide_registers() -> bool:
    """Return whether kernels are compiled for AVX-512, which has four times the register space of AVX2."""
    features = binding.get_host_cpu_features().flatten() if _config.CPU_FEATURES is None else _config.CPU_FEATURES
    return "+avx512f" in features.split(",")
