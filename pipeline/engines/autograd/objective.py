"""The data term of a task's objective, which is the mean loss without the L2 penalty, computed in torch."""

import contextlib
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pipeline.engines.derived import once_per_object
from pipeline.engines.jobs import Job
from pipeline.engines.sampling import importance
from tasks.datasets.torch_dataset import RandomItems
from tasks.models.criterion import Criterion, apply_wiring, net_loss
from tasks.models.prediction import scores_to_classes
from tasks.models.torch_model import TorchModel, split_into_chunks
from tasks.problem import Problem, Split

Chunks = list[tuple[np.ndarray, float]]  # for each forward pass: its rows' indices, and its weight in the mean
random_items_for = once_per_object(RandomItems)


class DataTerm:
    """The task's model with its mean loss, without the L2 penalty, on any training rows.

    The methods that evaluate put the module into evaluation mode, and leave it there.

    A data set may return a different item each time that a row is read, as with data augmentation. `draw` reads one
    batch afresh and keeps the result. Any other batch uses the items that were read when the data was loaded.
    """

    def __init__(self, problem: Problem, job: Job, device: torch.device, items: RandomItems | None = None) -> None:
        spec = problem.spec
        self._data = problem.data
        self._train = problem.data.train
        self._random_items = items
        self._augmented_rows = np.empty(0, np.int64)
        self._augmented = problem.data.train
        self.model = TorchModel.for_problem(problem, job.seed, device)
        self._loss = (
            _linear_loss(problem) if spec.is_linear else apply_wiring(net_loss(spec, device), problem.data.wiring)
        )
        self._importance = importance(problem) if job.method.way_of_sampling.follows_smoothness else None

    @property
    def has_batch_norm(self) -> bool:
        """Whether the module has batch norm, so that a row's loss in training depends on the rest of its batch."""
        return bool(self.batch_norms)

    @property
    def batch_norms(self) -> list[Any]:
        """The module's batch-norm layers."""
        layers = self.model.module.modules()
        return [layer for layer in layers if isinstance(layer, torch.nn.modules.batchnorm._BatchNorm)]

    def draw(self, rows: np.ndarray) -> None:
        """Read these rows again with fresh data augmentation, and keep the result for the losses that follow.

        This does nothing for a data set whose items are not random.
        """
        if self._random_items and len(rows):
            self._augmented = self._random_items.read(rows)
            self._augmented_rows = rows

    def needs_draw(self, rows: np.ndarray) -> bool:
        """Return whether the data set has random augmentation, and `draw` last augmented other rows than these."""
        return self._random_items is not None and not np.array_equal(rows, self._augmented_rows)

    def fresh_mean(self, rows: np.ndarray) -> Tensor:
        """Return the mean loss of these rows, with fresh data augmentation if the data set has any."""
        self.draw(rows)
        return self.mean(rows)

    def mean(self, rows: np.ndarray) -> Tensor:
        """Return the mean loss of these training rows, as a tensor that can be backpropagated."""
        return self._losses(rows).mean()

    def sampled_mean(self, rows: np.ndarray) -> Tensor:
        """Return an unbiased estimate of the mean loss over all rows, from rows that the job's sampler drew.

        Under importance sampling, each row's loss is reweighted to make up for its probability of being drawn.
        """
        if self._importance is None:
            return self.mean(rows)
        return (self._losses(rows) * self.model.tensor(self._importance[rows])).mean()

    @torch.no_grad()
    def value(self, rows: np.ndarray | None) -> float:
        """Return the mean loss on these training rows, or on all for None, in evaluation mode."""
        self.model.module.eval()
        chunks = self.chunks(rows)
        return sum(weight * float(self._chunk_mean(chunk, rows)) for chunk, weight in chunks) / total_weight(chunks)

    def gradient(self, rows: np.ndarray | None) -> list[Tensor]:
        """Return the gradient of `value(rows)`, as one float64 CPU tensor for each trainable parameter."""
        self.model.module.eval()
        sums = [torch.zeros(parameter.shape, dtype=torch.float64) for parameter in self.model.trainable]
        chunks = self.chunks(rows)
        for chunk, weight in chunks:
            parts = self.chunk_gradient(chunk, rows)
            for summed, part in zip(sums, parts, strict=True):
                if part is not None:
                    summed.add_(part.cpu().to_dense(), alpha=weight / total_weight(chunks))
        return sums

    def chunk_gradient(self, chunk: np.ndarray, rows: np.ndarray | None) -> Sequence[Tensor | None]:
        """Return the gradient of the mean loss of one chunk of `rows`, for a module in evaluation mode.

        A chunk is as many rows as go through the model at once, and `rows` is None for the whole training set. cuDNN is
        turned off for recurrent layers, because cuDNN's recurrent layers have a gradient only in training mode.
        """
        is_recurrent = any(isinstance(layer, torch.nn.RNNBase) for layer in self.model.module.modules())
        with torch.backends.cudnn.flags(enabled=False) if is_recurrent else contextlib.nullcontext():
            return torch.autograd.grad(self._chunk_mean(chunk, rows), self.model.trainable, allow_unused=True)

    @torch.no_grad()
    def scores(self, split: Split) -> tuple[float, float]:
        """Return the mean loss and the accuracy on a split. The accuracy is 0 if the task has no classes."""
        self.model.module.eval()
        chunks = self._split_chunks(split)
        loss = 0.0
        correct = 0
        for rows, weight in chunks:
            outputs = self.model.outputs(split.features, rows)
            if self._data.classes:
                predicted = scores_to_classes(outputs.cpu().double().numpy(), self._data.wiring.threshold)
                correct += int(np.sum(predicted == split.classes[rows]))
            loss += weight * float(self._output_losses(outputs, split, rows).mean())
        return loss / total_weight(chunks), correct / len(split)

    @torch.no_grad()
    def recompute_statistics(self, batches: np.ndarray) -> None:
        """Set batch norm's running statistics to their means over these batches, at the current weights."""
        self.model.module.train()
        momenta = {layer: layer.momentum for layer in self.batch_norms if layer.training}  # skips frozen layers
        self.model.module.eval()
        for layer in momenta:
            layer.reset_running_stats()
            layer.momentum = None  # makes torch keep a plain mean over the batches
            layer.train()
        try:
            for rows in batches:
                self.model.outputs(self._train.features, rows)
        finally:
            for layer, momentum in momenta.items():
                layer.momentum = momentum
            self.model.module.eval()

    def chunks(self, rows: np.ndarray | None) -> Chunks:
        """Divide these training rows, or all for None, into (indices, weight) pairs for one forward pass each.

        A batch is not divided if the loss is not a plain mean over rows, which the split shows by having `shares`. Nor
        is it divided under data augmentation, because the augmented items are kept for the batch as a whole.
        """
        if rows is None:
            return self._split_chunks(self._train)
        size = len(rows) if self._train.shares or self._random_items else self.model.chunk_rows
        return [(rows[chunk], len(chunk)) for chunk in split_into_chunks(len(rows), size)]

    def _split_chunks(self, split: Split) -> Chunks:
        """Divide a whole split of the data into (indices, weight) pairs for one forward pass each.

        A chunk's weight is normally its number of rows. If the loss is not a plain mean over rows, the split has
        `shares`, which fix the number of chunks and the weight of each.
        """
        if split.shares is None:
            return [(chunk, len(chunk)) for chunk in split_into_chunks(len(split), self.model.chunk_rows)]
        chunks = np.array_split(np.arange(len(split)), len(split.shares))
        return [(chunk, share) for chunk, share in zip(chunks, split.shares, strict=True) if share]

    def _chunk_mean(self, chunk: np.ndarray, rows: np.ndarray | None) -> Tensor:
        """Return the mean loss of `chunk`, which is a part of the batch `rows`, or of all training rows for None.

        For None, the data is used as it was first read, without fresh augmentation, so that the objective on all rows
        is a fixed function of the weights.
        """
        return self._split_losses(self._train, chunk).mean() if rows is None else self.mean(chunk)

    def _losses(self, rows: np.ndarray) -> Tensor:
        """Return the losses of these training rows, on their augmented items if `draw` last augmented these rows."""
        if self._random_items and not self.needs_draw(rows):
            return self._split_losses(self._augmented, np.arange(len(rows)))
        return self._split_losses(self._train, rows)

    def _split_losses(self, split: Split, rows: np.ndarray) -> Tensor:
        """Run the model on these rows of a split, and return their losses."""
        return self._output_losses(self.model.outputs(split.features, rows), split, rows)

    def _output_losses(self, outputs: Any, split: Split, rows: np.ndarray) -> Tensor:
        """Return the losses of the model's outputs for these rows of a split, times the rows' weights if any."""
        losses = self._loss(outputs, self.model.targets(split.labels, rows))
        return losses if split.weights is None else losses * self.model.tensor(split.weights[rows])


def total_weight(chunks: Chunks) -> float:
    """Return the sum of the chunks' weights."""
    return sum(weight for _, weight in chunks)


def _linear_loss(problem: Problem) -> Criterion:
    """Return a linear task's loss as a torch function of outputs and targets."""
    return functools.partial(problem.loss.of_rows_in_torch, parameter=problem.loss_parameter)


def squared_norm(tensors: Sequence[Tensor]) -> float:
    """Return the sum of the squares of all entries, computed in float64."""
    return math.fsum(float(tensor.detach().cpu().double().square().sum()) for tensor in tensors)
