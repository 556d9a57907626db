"""How the losses of chunks of rows make up that of a whole split.

Class weights and ignored targets make a loss a weighted mean, in which a chunk counts by its weight W and not by its
rows. Joining a chunk to some anchor rows shrinks the anchor's derivatives by W_anchor/(W_anchor + W), which gives W
for any loss, however it is written. A loss that turns out to be no mean at all gets the whole split at once.
"""

import math
from typing import Any

import numpy as np
import torch

from tasks.models.criterion import Criterion
from tasks.models.torch_model import TorchModel, split_into_chunks
from tasks.nests import leaves, map_leaves
from tasks.problem import Split

_ANCHOR_ROWS = 64
_ROUNDING = 2e-5  # the relative error of float32 sums
_AT_ONCE = (1.0,)  # the shares of a split that must be evaluated as one chunk


def chunk_shares(split: Split, model: TorchModel, criterion: Criterion) -> tuple[float, ...] | None:
    """Return how much each chunk of rows counts in the loss of the whole split, for `Split.shares`.

    A split is evaluated in chunks to save memory, but with class weights or ignored targets, a chunk's weight is not
    its number of rows. The weight is measured against a fixed sample of rows, the anchor: appending a chunk that weighs
    w times as much as the anchor divides the gradient of the anchor's outputs by 1 + w.

    The result is None if chunks simply count by their number of rows. It is (1.0,), meaning that the split must be
    evaluated in one piece, if the loss is not a weighted mean of the chunks' losses.
    """
    chunks = split_into_chunks(len(split), model.chunk_rows)
    if len(chunks) == 1:
        return None

    @torch.no_grad()
    def batch(rows: np.ndarray) -> tuple[Any, Any]:
        return model.outputs(split.features, rows), model.targets(split.labels, rows)

    rows = np.unique(np.linspace(0, len(split) - 1, _ANCHOR_ROWS).astype(int))
    anchor = batch(rows)
    if any(leaf.shape[:1] != (len(rows),) for leaf in leaves(anchor)):
        return _AT_ONCE
    anchor_loss, anchor_norm = _loss_and_gradient_norm(criterion, anchor, len(rows))
    weights = []  # in units of the anchor's weight
    for chunk in map(batch, chunks):
        joined = map_leaves(lambda *pair: torch.cat(pair), anchor, chunk)
        joined_loss, shrunk_norm = _loss_and_gradient_norm(criterion, joined, len(rows))
        weight = anchor_norm / shrunk_norm - 1 if shrunk_norm > 0 else math.nan
        if abs(weight) < _ROUNDING:
            weight = 0.0
        chunk_loss = _loss_and_gradient_norm(criterion, chunk, 0)[0] if weight else 0.0
        is_weighted_mean = weight >= 0 and math.isclose(
            joined_loss * (1 + weight), anchor_loss + weight * chunk_loss, rel_tol=_ROUNDING
        )
        if not is_weighted_mean:
            return _AT_ONCE
        weights.append(weight)
    if not sum(weights):
        return _AT_ONCE
    shares = np.array(weights) / sum(weights)
    by_rows = np.array([len(chunk) for chunk in chunks]) / len(split)
    return None if np.allclose(shares, by_rows, rtol=_ROUNDING, atol=0) else tuple(shares.tolist())


def _loss_and_gradient_norm(criterion: Criterion, batch: tuple[Any, Any], rows: int) -> tuple[float, float]:
    """Return the loss of a batch of (outputs, targets), and the norm of part of its gradient.

    The gradient is taken with respect to the outputs of the first `rows` rows.
    """
    outputs, targets = batch
    outputs = map_leaves(lambda leaf: leaf.detach().requires_grad_(leaf.is_floating_point()), outputs)
    loss = criterion(map_leaves(torch.clone, outputs), targets).mean()
    tracked = [leaf for leaf in leaves(outputs) if leaf.requires_grad]
    gradients = torch.autograd.grad(loss, tracked, allow_unused=True)
    norms = [float(gradient[:rows].double().norm()) for gradient in gradients if gradient is not None]
    return loss.item(), math.hypot(*norms)
