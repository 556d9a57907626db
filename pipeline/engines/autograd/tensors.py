"""Helpers that save the values of tensors and put them back."""

import contextlib
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor


def copies(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Return a detached copy of each tensor."""
    return [tensor.detach().clone() for tensor in tensors]


@contextlib.contextmanager
def restored(tensors: Sequence[Tensor]) -> Iterator[None]:
    """Restore the tensors' values on leaving the context.

    The values come back exactly, which they may not if an optimizer is only switched from eval() back to train().
    """
    before = copies(tensors)
    try:
        yield
    finally:
        assign(tensors, before)


@torch.no_grad()
def assign(tensors: Sequence[Tensor], values: Sequence[Tensor]) -> None:
    """Copy each value into its tensor, in place."""
    for tensor, value in zip(tensors, values, strict=True):
        tensor.copy_(value)
