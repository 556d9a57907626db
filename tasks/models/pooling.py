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
from tasks.models.torch_model import TorchModel, chunked
from tasks.nests import leaves, map_leaves
from tasks.problem import Split

_ANCHOR_ROWS = 64
_ROUNDING = 2e-5  # relative, of float32 sums
_AT_ONCE = (1.0,)


def shares_of(split: Split, model: TorchModel, criterion: Criterion) -> tuple[float, ...] | None:
    """For `Split.shares`."""
    chunks = chunked(len(split), model.chunk_rows)
    if len(chunks) == 1:
        return None

    @torch.no_grad()
    def batch(rows: np.ndarray) -> tuple[Any, Any]:
        return model.outputs(split.features, rows), model.targets(split.labels, rows)

    rows = np.unique(np.linspace(0, len(split) - 1, _ANCHOR_ROWS).astype(int))
    anchor = batch(rows)
    if any(leaf.shape[:1] != (len(rows),) for leaf in leaves(anchor)):
        return _AT_ONCE
    alone, slope = _loss_and_slope(criterion, anchor, len(rows))
    weights = []
    for chunk in map(batch, chunks):
        joined, shrunk = _loss_and_slope(criterion, map_leaves(lambda *pair: torch.cat(pair), anchor, chunk), len(rows))
        weight = slope / shrunk - 1 if shrunk > 0 else math.nan
        weight = 0.0 if abs(weight) < _ROUNDING else weight
        own = _loss_and_slope(criterion, chunk, 0)[0] if weight else 0.0
        if not (weight >= 0 and math.isclose(joined * (1 + weight), alone + weight * own, rel_tol=_ROUNDING)):
            return _AT_ONCE
        weights.append(weight)
    if not sum(weights):
        return _AT_ONCE
    shares = np.array(weights) / sum(weights)
    by_rows = np.array([len(chunk) for chunk in chunks]) / len(split)
    return None if np.allclose(shares, by_rows, rtol=_ROUNDING, atol=0) else tuple(shares.tolist())


def _loss_and_slope(criterion: Criterion, batch: tuple[Any, Any], rows: int) -> tuple[float, float]:
    """The slope is the length of the derivative by the outputs of the first `rows` rows."""
    outputs = map_leaves(lambda leaf: leaf.detach().requires_grad_(leaf.is_floating_point()), batch[0])
    loss = criterion(map_leaves(torch.clone, outputs), batch[1]).mean()
    parts = torch.autograd.grad(loss, [leaf for leaf in leaves(outputs) if leaf.requires_grad], allow_unused=True)
    return loss.item(), math.hypot(*(float(part[:rows].double().norm()) for part in parts if part is not None))
