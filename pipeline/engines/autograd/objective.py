"""The data term of a task's objective, in torch."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pipeline.engines.jobs import Job
from pipeline.engines.sampling import importance
from tasks.models.criterion import Criterion, net_loss, wired
from tasks.models.prediction import classes_of
from tasks.models.torch_model import TorchModel, chunked
from tasks.problem import Problem, Split

Chunks = list[tuple[np.ndarray, float]]  # rows, and their weight in the mean


class DataTerm:
    """The mean loss without λ. Measurements put the module into evaluation mode and leave it there."""

    def __init__(self, problem: Problem, job: Job, device: torch.device) -> None:
        spec, self._data, self._train = problem.spec, problem.data, problem.data.train
        self.model = TorchModel.of(problem, job.seed, device)
        self._loss = _linear_loss(problem) if spec.is_linear else wired(net_loss(spec, device), problem.data.wiring)
        self._importance = importance(problem) if job.method.sampling == "smoothness" else None

    @property
    def has_batch_norm(self) -> bool:
        """Then a row's loss in training depends on its batch."""
        return any(isinstance(layer, torch.nn.modules.batchnorm._BatchNorm) for layer in self.model.module.modules())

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
        return sum(weight * float(self.mean(chunk)) for chunk, weight in chunks) / total_weight(chunks)

    def gradient(self, rows: np.ndarray | None) -> list[Tensor]:
        """In float64 on the CPU, one tensor per trainable parameter."""
        self.model.module.eval()
        sums = [torch.zeros(parameter.shape, dtype=torch.float64) for parameter in self.model.trainable]
        chunks = self.chunks(rows)
        for chunk, weight in chunks:
            parts = torch.autograd.grad(self.mean(chunk), self.model.trainable, allow_unused=True)
            for summed, part in zip(sums, parts, strict=True):
                if part is not None:
                    summed.add_(part.cpu().to_dense(), alpha=weight / total_weight(chunks))
        return sums

    @torch.no_grad()
    def scores(self, split: Split) -> tuple[float, float]:
        """The loss and the accuracy, which is 0 without classes."""
        self.model.module.eval()
        chunks, loss, right = self._chunks_of(split), 0.0, 0
        for rows, weight in chunks:
            outputs = self.model.outputs(split.features, rows)
            if self._data.classes:
                predicted = classes_of(outputs.cpu().double().numpy(), self._data.wiring.threshold)
                right += int(np.sum(predicted == split.classes[rows]))
            loss += weight * float(self._losses_of(outputs, split, rows).mean())
        return loss / total_weight(chunks), right / len(split)

    def chunks(self, rows: np.ndarray | None) -> Chunks:
        if rows is None:
            return self._chunks_of(self._train)
        size = len(rows) if self._train.shares else self.model.chunk_rows
        return [(rows[chunk], len(chunk)) for chunk in chunked(len(rows), size)]

    def _chunks_of(self, split: Split) -> Chunks:
        if split.shares is None:
            return [(chunk, len(chunk)) for chunk in chunked(len(split), self.model.chunk_rows)]
        chunks = np.array_split(np.arange(len(split)), len(split.shares))
        return [(chunk, share) for chunk, share in zip(chunks, split.shares, strict=True) if share]

    def _losses(self, rows: np.ndarray) -> Tensor:
        return self._losses_of(self.model.outputs(self._train.features, rows), self._train, rows)

    def _losses_of(self, outputs: Any, split: Split, rows: np.ndarray) -> Tensor:
        losses = self._loss(outputs, self.model.targets(split.labels, rows))
        return losses if split.weights is None else losses * self.model.tensor(split.weights[rows])


def total_weight(chunks: Chunks) -> float:
    return sum(weight for _, weight in chunks)


def _linear_loss(problem: Problem) -> Criterion:
    return functools.partial(problem.loss.of_rows_in_torch, smoothing=problem.loss_parameter)


def squared_norm(tensors: Sequence[Tensor]) -> float:
    return math.fsum(float(tensor.detach().cpu().double().square().sum()) for tensor in tensors)
