"""The data term of a task's objective, in torch."""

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
from tasks.models.criterion import Criterion, net_loss, wired
from tasks.models.prediction import classes_of
from tasks.models.torch_model import TorchModel, chunked
from tasks.problem import Problem, Split

Chunks = list[tuple[np.ndarray, float]]  # rows, and their weight in the mean
live_items = once_per_object(RandomItems)


class DataTerm:
    """The mean loss without λ. Measurements put the module into evaluation mode and leave it there.

    Where the items are random, the rows of the latest `draw` stand for that draw, and all others for the one that
    was made when the data was read.
    """

    def __init__(self, problem: Problem, job: Job, device: torch.device, items: RandomItems | None = None) -> None:
        spec = problem.spec
        self._data = problem.data
        self._train = problem.data.train
        self._items = items
        self._drawn_rows = np.empty(0, np.int64)
        self._drawn = problem.data.train
        self.model = TorchModel.of(problem, job.seed, device)
        self._loss = _linear_loss(problem) if spec.is_linear else wired(net_loss(spec, device), problem.data.wiring)
        self._importance = importance(problem) if job.method.way_of_sampling.follows_smoothness else None

    @property
    def has_batch_norm(self) -> bool:
        """Then a row's loss in training depends on its batch."""
        return bool(self.batch_norms)

    @property
    def batch_norms(self) -> list[Any]:
        return [each for each in self.model.module.modules() if isinstance(each, torch.nn.modules.batchnorm._BatchNorm)]

    def draw(self, rows: np.ndarray) -> None:
        """Read these rows afresh, if the items are random."""
        if self._items and len(rows):
            self._drawn_rows, self._drawn = rows, self._items.read(rows)

    def needs_draw(self, rows: np.ndarray) -> bool:
        return self._items is not None and not np.array_equal(rows, self._drawn_rows)

    def fresh_mean(self, rows: np.ndarray) -> Tensor:
        self.draw(rows)
        return self.mean(rows)

    def mean(self, rows: np.ndarray) -> Tensor:
        return self._losses(rows).mean()

    def sampled_mean(self, rows: np.ndarray) -> Tensor:
        """An unbiased estimate of the whole, from rows that the job's sampler drew."""
        if self._importance is None:
            return self.mean(rows)
        return (self._losses(rows) * self.model.tensor(self._importance[rows])).mean()

    @torch.no_grad()
    def value(self, rows: np.ndarray | None) -> float:
        """On these rows, or on all."""
        self.model.module.eval()
        chunks = self.chunks(rows)
        return sum(weight * float(self._mean_of(chunk, rows)) for chunk, weight in chunks) / total_weight(chunks)

    def gradient(self, rows: np.ndarray | None) -> list[Tensor]:
        """In float64 on the CPU, one tensor per trainable parameter."""
        self.model.module.eval()
        sums = [torch.zeros(parameter.shape, dtype=torch.float64) for parameter in self.model.trainable]
        chunks = self.chunks(rows)
        for chunk, weight in chunks:
            parts = self.gradient_in_evaluation(chunk, rows)
            for summed, part in zip(sums, parts, strict=True):
                if part is not None:
                    summed.add_(part.cpu().to_dense(), alpha=weight / total_weight(chunks))
        return sums

    def gradient_in_evaluation(self, chunk: np.ndarray, rows: np.ndarray | None) -> Sequence[Tensor | None]:
        """cuDNN's recurrent layers have a gradient only in training mode."""
        is_recurrent = any(isinstance(each, torch.nn.RNNBase) for each in self.model.module.modules())
        with torch.backends.cudnn.flags(enabled=False) if is_recurrent else contextlib.nullcontext():
            return torch.autograd.grad(self._mean_of(chunk, rows), self.model.trainable, allow_unused=True)

    @torch.no_grad()
    def scores(self, split: Split) -> tuple[float, float]:
        """The loss and the accuracy, which is 0 without classes."""
        self.model.module.eval()
        chunks = self._chunks_of(split)
        loss = 0.0
        right = 0
        for rows, weight in chunks:
            outputs = self.model.outputs(split.features, rows)
            if self._data.classes:
                predicted = classes_of(outputs.cpu().double().numpy(), self._data.wiring.threshold)
                right += int(np.sum(predicted == split.classes[rows]))
            loss += weight * float(self._losses_of(outputs, split, rows).mean())
        return loss / total_weight(chunks), right / len(split)

    @torch.no_grad()
    def recompute_statistics(self, batches: np.ndarray) -> None:
        """Those of batch norm become the means over these batches, at the present weights."""
        self.model.module.train()
        momenta = {layer: layer.momentum for layer in self.batch_norms if layer.training}  # the others are frozen
        self.model.module.eval()
        for layer in momenta:
            layer.reset_running_stats()
            layer.momentum = None
            layer.train()
        try:
            for rows in batches:
                self.model.outputs(self._train.features, rows)
        finally:
            for layer, momentum in momenta.items():
                layer.momentum = momentum
            self.model.module.eval()

    def chunks(self, rows: np.ndarray | None) -> Chunks:
        if rows is None:
            return self._chunks_of(self._train)
        size = len(rows) if self._train.shares or self._items else self.model.chunk_rows
        return [(rows[chunk], len(chunk)) for chunk in chunked(len(rows), size)]

    def _chunks_of(self, split: Split) -> Chunks:
        if split.shares is None:
            return [(chunk, len(chunk)) for chunk in chunked(len(split), self.model.chunk_rows)]
        chunks = np.array_split(np.arange(len(split)), len(split.shares))
        return [(chunk, share) for chunk, share in zip(chunks, split.shares, strict=True) if share]

    def _mean_of(self, chunk: np.ndarray, rows: np.ndarray | None) -> Tensor:
        """All rows are measured as they were first read, so that the objective is one function."""
        return self._losses_on(self._train, chunk).mean() if rows is None else self.mean(chunk)

    def _losses(self, rows: np.ndarray) -> Tensor:
        if self._items and not self.needs_draw(rows):
            return self._losses_on(self._drawn, np.arange(len(rows)))
        return self._losses_on(self._train, rows)

    def _losses_on(self, split: Split, rows: np.ndarray) -> Tensor:
        return self._losses_of(self.model.outputs(split.features, rows), split, rows)

    def _losses_of(self, outputs: Any, split: Split, rows: np.ndarray) -> Tensor:
        losses = self._loss(outputs, self.model.targets(split.labels, rows))
        return losses if split.weights is None else losses * self.model.tensor(split.weights[rows])


def total_weight(chunks: Chunks) -> float:
    return sum(weight for _, weight in chunks)


def _linear_loss(problem: Problem) -> Criterion:
    return functools.partial(problem.loss.of_rows_in_torch, parameter=problem.loss_parameter)


def squared_norm(tensors: Sequence[Tensor]) -> float:
    return math.fsum(float(tensor.detach().cpu().double().square().sum()) for tensor in tensors)
