"""The operations that losses and methods are written in, besides + − * / < and >.

Here they take NumPy arrays and torch tensors. `pipeline.engines.simd` gives each its compiled form, so that the
same lines also run inside a kernel, on a vector of trials or of weights.
"""

import sys
from typing import Any

import numpy as np

Values = Any  # an array, a tensor or a kernel's vector; a plain number beside one is broadcast


def fma(a: Values, b: Values, c: Values) -> Values:
    """Return a·b + c, with one rounding where the processor can."""
    return c.addcmul(a, b) if all(map(_is_tensor, (a, b, c))) else a * b + c


def where(mask: Values, a: Values, b: Values) -> Values:
    """Return `a` where `mask` is true, and `b` elsewhere."""
    return _library(mask).where(mask, a, b)


def magnitude(a: Values) -> Values:
    """Return |a|."""
    return abs(a)


def sqrt(a: Values) -> Values:
    return _library(a).sqrt(a)


def exp_minus(t: Values) -> Values:
    """Return exp(−t), for t ≥ 0."""
    return _library(t).exp(-t)


def log1p(e: Values) -> Values:
    """Return log(1 + e), for e from 0 to 1."""
    return _library(e).log1p(e)


# The next three work along the last axis, which holds a row's scores for all classes. They take no torch tensors.


def places(a: Values) -> Values:
    """Return each entry's index along the last axis (0, 1, 2, ...), as floats in the shape of `a`."""
    return np.broadcast_to(np.arange(a.shape[-1], dtype=float), a.shape)


def largest(a: Values) -> Values:
    """Return the maximum along the last axis, in a shape that broadcasts against `a`."""
    return a.max(axis=-1, keepdims=True)


def log_of_sum(a: Values) -> Values:
    """Return the logarithm of the sum along the last axis, in a shape that broadcasts against `a`."""
    return np.log(a.sum(axis=-1, keepdims=True))


def _is_tensor(value: Values) -> bool:
    """Return whether the value is a torch tensor, without importing torch."""
    return hasattr(value, "addcmul")


def _library(value: Values) -> Any:
    """Return the module whose functions take this value: torch for a tensor, and else NumPy."""
    return sys.modules["torch"] if _is_tensor(value) else np
