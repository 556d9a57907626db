"""The data term of a task's objective, in torch."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from pipeline.engines.jobs import Job
from pipeline.engines.sampling import importance
from tasks.errors import InputError
from tasks.losses import LOSSES
from tasks.models.prediction import classes_of
from tasks.models.torch_model import TorchModel, chunked
from tasks.problem import Problem, Split
from tasks.spec import TaskSpec
from tasks.user_code import recipes

Criterion = Callable[[Tensor, Tensor], Tensor]


class DataTerm:
    """The mean loss without λ. Measurements put the module into evaluation mode and leave it there."""

    def __init__(self, problem: Problem, job: Job, device: torch.device) -> None:
        spec, data = problem.spec, problem.data
        self._train = data.train
        self.model = TorchModel(
            spec, data.train.features.shape[1:], len(data.classes), data.pixel_max, job.seed, device
        )
        self._loss = _linear_loss(spec) if spec.is_linear else _net_loss(spec, device)
        self._importance = importance(problem) if job.method.sampling == "smoothness" else None
        self._negative_label = -1 if spec.is_linear else 0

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
        chunks = self._chunks(rows)
        return sum(len(chunk) * float(self.mean(chunk)) for chunk in chunks) / sum(map(len, chunks))

    def gradient(self, rows: np.ndarray | None) -> list[Tensor]:
        """In float64 on the CPU, one tensor per trainable parameter."""
        self.model.module.eval()
        sums = [torch.zeros(parameter.shape, dtype=torch.float64) for parameter in self.model.trainable]
        count = len(self._train if rows is None else rows)
        for chunk in self._chunks(rows):
            parts = torch.autograd.grad(self.mean(chunk), self.model.trainable, allow_unused=True)
            for summed, part in zip(sums, parts, strict=True):
                if part is not None:
                    summed.add_(part.cpu(), alpha=len(chunk) / count)
        return sums

    def accuracy(self, split: Split) -> float:
        predicted = classes_of(self.model.scores(split.features))
        return float(np.mean(np.where(predicted == 0, self._negative_label, predicted) == split.labels))

    def _losses(self, rows: np.ndarray) -> Tensor:
        scores = self.model.module(self.model.inputs(self._train.features, rows))
        targets = self.model.tensor(self._train.labels[rows])
        if targets.ndim == 1 and isinstance(scores, Tensor) and scores.shape == (len(rows), 1):
            # One output for one target: an elementwise loss would broadcast the two into a square.
            if self._loss is functional.cross_entropy:
                raise ValueError("cross-entropy needs one output for each class")
            scores, targets = scores.squeeze(1), targets.to(scores.dtype)
        return self._loss(scores, targets)

    def _chunks(self, rows: np.ndarray | None) -> list[np.ndarray]:
        if rows is None:
            return chunked(len(self._train), self.model.chunk_rows)
        return [rows[chunk] for chunk in chunked(len(rows), self.model.chunk_rows)]


def _linear_loss(spec: TaskSpec) -> Criterion:
    loss = LOSSES[spec.loss]
    return lambda scores, labels: loss.in_torch(labels * scores, spec.smoothing)


def _net_loss(spec: TaskSpec, device: torch.device) -> Criterion:
    if spec.loss_module is None:
        return functional.cross_entropy
    loss = recipes.build(spec.loss_module)
    if not callable(loss) or getattr(loss, "reduction", None) == "sum":
        raise InputError("task.loss_module must map (outputs, targets) to a mean loss, or to one loss a row")
    return loss.to(device) if isinstance(loss, torch.nn.Module) else loss


def squared_norm(tensors: Sequence[Tensor]) -> float:
    return math.fsum(float(tensor.detach().cpu().double().square().sum()) for tensor in tensors)
