"""Keeping the values of tensors, and putting them back."""

import contextlib
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor


def copies(tensors: Sequence[Tensor]) -> list[Tensor]:
    return [tensor.detach().clone() for tensor in tensors]


@contextlib.contextmanager
def restored(tensors: Sequence[Tensor]) -> Iterator[None]:
    """The way back is exact, unlike an optimizer's own from eval() to train()."""
    before = copies(tensors)
    try:
        yield
    finally:
        assign(tensors, before)


@torch.no_grad()
def assign(tensors: Sequence[Tensor], values: Sequence[Tensor]) -> None:
    for tensor, value in zip(tensors, values, strict=True):
        tensor.copy_(value)
