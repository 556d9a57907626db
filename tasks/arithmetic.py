"""The operations that losses and methods are written in, besides + − * / < and >.

Here they take NumPy arrays and torch tensors. `pipeline.engines.simd` gives each its compiled form, so that the
same lines also run inside a kernel, on a vector of trials or of weights.
"""

import sys
from typing import Any

import numpy as np

Values = Any  # an array, a tensor or a kernel's vector; a plain number beside one is broadcast


def fma(a: Values, b: Values, c: Values) -> Values:
    """a·b + c, with one rounding where the processor can."""
    return c.addcmul(a, b) if all(map(_is_tensor, (a, b, c))) else a * b + c


def where(mask: Values, a: Values, b: Values) -> Values:
    return _library(mask).where(mask, a, b)


def magnitude(a: Values) -> Values:
    return abs(a)


def sqrt(a: Values) -> Values:
    return _library(a).sqrt(a)


def exp_minus(t: Values) -> Values:
    """exp(−t), for t ≥ 0."""
    return _library(t).exp(-t)


def log1p(e: Values) -> Values:
    """log(1 + e), for e from 0 to 1."""
    return _library(e).log1p(e)


def places(a: Values) -> Values:
    """0, 1, 2, ... along the last axis. This and the next two are for a row's scores of all classes, in NumPy."""
    return np.broadcast_to(np.arange(a.shape[-1], dtype=float), a.shape)


def largest(a: Values) -> Values:
    return a.max(axis=-1, keepdims=True)


def log_of_sum(a: Values) -> Values:
    return np.log(a.sum(axis=-1, keepdims=True))


def _is_tensor(value: Values) -> bool:
    return hasattr(value, "addcmul")


def _library(value: Values) -> Any:
    return sys.modules["torch"] if _is_tensor(value) else np
