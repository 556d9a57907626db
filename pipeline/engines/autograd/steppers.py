"""The steps of this project's own methods, by autograd."""

import contextlib
import functools
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pipeline.engines.autograd.objective import Chunks, DataTerm, total_weight
from pipeline.engines.autograd.optimizers import ScheduledLengths, new_optimizer
from pipeline.engines.autograd.variance_reduction import RecursiveSVRG, RuleSVRG
from pipeline.engines.jobs import Job
from pipeline.methods.plan import Plan
from tasks.models.torch_model import chunked
from tasks.problem import Problem


class Stepper(ABC):
    """An optimizer, with its schedule and the gradients that it needs."""

    is_metered = False
    charged = 1  # gradients, for the last step

    def __init__(self, data: DataTerm, problem: Problem, job: Job, plan: Plan) -> None:
        (self._settings,) = job.lanes
        self._data = data
        self._method = job.method
        self._plan = plan
        self._rows = problem.rows
        self._parameters = data.model.trainable
        self._rows_per_step = plan.batch_size
        self.optimizer: Any = self._new_optimizer()
        self._lengths = ScheduledLengths(self.optimizer, job.method)

    def _new_optimizer(self) -> Any:
        if self._method.solver:
            return torch.optim.SGD(self._parameters)  # it takes no step
        return new_optimizer(self._method, self._settings, self._data.model.module, self._parameters, self._plan.steps)

    @abstractmethod
    def step(self, rows: np.ndarray, number: int, tail_weight: float) -> None: ...

    def snapshot(self) -> None:  # noqa: B027 (only one kind of stepper has snapshots)
        pass

    def hold_point(self) -> None:  # noqa: B027 (this and the next matter only to a metered stepper)
        """Until `release_point`, measurements see x as they would now."""

    def release_point(self) -> None:  # noqa: B027
        pass

    def measured_point(self) -> contextlib.AbstractContextManager[None]:
        """Inside, the module has the weights that stand for the run."""
        return contextlib.nullcontext()

    def follow_schedule(self, step: int) -> None:
        passes = step * self._rows_per_step / self._rows
        self._lengths.follow(
            float(self._method.step_schedule.at(self._plan.timetable, step, passes, self._settings.beta))
        )

    @torch.enable_grad()
    def _gradient(self, rows: np.ndarray, with_penalty: bool = False) -> Tensor:
        """Backpropagate the objective of these rows, or without any of all. The loss has λ's term only if asked."""
        for parameter in self._parameters:
            parameter.grad = None
        loss = self._backward(self._data.sampled_mean(rows)) if len(rows) else self._backward_on_all_rows()
        if l2 := self._settings.l2:
            for parameter in self._parameters:
                assert parameter.grad is not None
                x = parameter.detach()
                parameter.grad = parameter.grad.to_dense().add(parameter if self._method.create_graph else x, alpha=l2)
                if with_penalty:
                    loss = loss.add(x.square().sum(), alpha=l2 / 2)
        if self._method.clip_norm:
            torch.nn.utils.clip_grad_norm_(self._parameters, self._method.clip_norm)
        return loss

    def _backward_on_all_rows(self) -> Tensor:
        chunks: Chunks = [(np.arange(self._rows), 1.0)] if self._data.has_batch_norm else self._data.chunks(None)
        parts = [
            self._backward(self._data.fresh_mean(rows) * (weight / total_weight(chunks))) for rows, weight in chunks
        ]
        return torch.stack(parts).sum()

    def _backward(self, loss: Tensor) -> Tensor:
        if self._method.create_graph:  # backward() would warn of a cycle, which the next step ends
            parts = torch.autograd.grad(loss, self._parameters, create_graph=True, allow_unused=True)
            for parameter, part in zip(self._parameters, parts, strict=True):
                if part is not None:
                    parameter.grad = part.clone() if parameter.grad is None else parameter.grad + part
        else:
            loss.backward()
        for parameter in self._parameters:
            # λ/2‖x‖² also covers the parameters that this batch did not reach.
            if parameter.grad is None and self._settings.l2:
                parameter.grad = torch.zeros_like(parameter)
        return loss.detach()


class PlainStepper(Stepper):
    """A step rule on mini-batch gradients."""

    def step(self, rows: np.ndarray, number: int, tail_weight: float) -> None:
        self._gradient(rows)
        self.optimizer.step()


class SnapshotStepper(Stepper):
    """A step rule on estimates that have a full gradient in them."""

    def _new_optimizer(self) -> Any:
        method = self._method
        settings = self._settings
        kind = RecursiveSVRG if method.estimator.is_recursive else RuleSVRG
        shared = {"model": self._data.model.module, "weight_decay": settings.l2, "max_grad_norm": method.clip_norm}
        return kind(self._parameters, settings.alpha, rule=method.step_rule, settings=settings.options, **shared)

    def snapshot(self) -> None:
        chunks = self._data.chunks(None)
        if self._data.has_batch_norm and self._plan.batch_size:  # μ must be the mean of gradients like the steps'
            chunks = [(rows, len(rows)) for rows in chunked(self._rows, self._plan.batch_size)]
        self.optimizer.snapshot(
            lambda chunk: self._backward(self._data.fresh_mean(chunk[0])), chunks, lambda chunk: chunk[1]
        )

    def step(self, rows: np.ndarray, number: int, tail_weight: float) -> None:
        self.optimizer.step(functools.partial(self._data_gradient, rows), tail_weight=tail_weight)

    def _data_gradient(self, rows: np.ndarray) -> Tensor | None:
        return self._backward(self._data.sampled_mean(rows)) if len(rows) else None
