"""Steppers, which compute the gradients for a torch optimizer and call it, for the built-in methods."""

import contextlib
import functools
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pipeline.engines.autograd.objective import Chunks, DataTerm, total_weight
from pipeline.engines.autograd.optimizers import new_optimizer
from pipeline.engines.autograd.scheduling import StepLengthScheduler
from pipeline.engines.autograd.variance_reduction import RecursiveSVRG, RuleSVRG
from pipeline.engines.jobs import Job
from pipeline.methods.plan import Plan
from tasks.models.torch_model import split_into_chunks
from tasks.problem import Problem


class Stepper(ABC):
    """A torch optimizer, together with its schedule and the computing of the gradients that it needs."""

    is_metered = False  # whether a step's cost is known only after the step
    charged = 1  # the number of batch gradients that the last step cost

    def __init__(self, data: DataTerm, problem: Problem, job: Job, plan: Plan) -> None:
        (self._hyperparameters,) = job.lanes
        self._data = data
        self._method = job.method
        self._plan = plan
        self._rows = problem.rows
        self._parameters = data.model.trainable
        self._rows_per_step = plan.batch_size
        self.optimizer: Any = self._new_optimizer()
        self._scheduler = StepLengthScheduler(self.optimizer, job.method.torch_source or job.optimizer)

    def _new_optimizer(self) -> Any:
        """Build the torch optimizer."""
        if self._method.solver:
            return torch.optim.SGD(self._parameters)  # a placeholder, since a solver takes its own steps
        return new_optimizer(
            self._method, self._hyperparameters, self._data.model.module, self._parameters, self._plan.steps
        )

    @abstractmethod
    def step(self, rows: np.ndarray, number: int, tail_weight: float) -> None:
        """Take one step on a batch.

        Args:
            rows: the batch's indices. They are empty for a step on the full gradient.
            number: the step's number in the run.
            tail_weight: the new iterate's weight in the average that becomes SVRG's next snapshot.
        """

    def snapshot(self) -> None:  # noqa: B027 (only one kind of stepper has snapshots)
        """Make the current weights the snapshot, and compute its full gradient."""

    def hold_weights(self) -> None:  # noqa: B027 (this and the next matter only to a metered stepper)
        """Make evaluations see the weights as they are now, until `release_weights` is called.

        This matters only if a step's cost is known after the step, so that the step may turn out to exceed the budget.
        """

    def release_weights(self) -> None:  # noqa: B027
        """Undo `hold_weights`, so that evaluations see the latest weights again."""

    def evaluation_weights(self) -> contextlib.AbstractContextManager[None]:
        """Return a context in which the module has the weights on which the run is to be evaluated."""
        return contextlib.nullcontext()

    def follow_schedule(self, step: int) -> None:
        """Set the optimizer's step length to the schedule's value for this step."""
        passes = step * self._rows_per_step / self._rows
        factor = self._method.step_schedule.at(self._plan.timetable, step, passes, self._hyperparameters.beta)
        self._scheduler.set_factor(float(factor))

    @torch.enable_grad()
    def _compute_gradient(self, rows: np.ndarray, with_penalty: bool = False) -> Tensor:
        """Set each parameter's `grad` to the objective's gradient on these rows, or on all if `rows` is empty.

        The gradient includes the L2 penalty's, and is clipped if the method asks for that. The returned loss includes
        the penalty only if `with_penalty` is set.
        """
        for parameter in self._parameters:
            parameter.grad = None
        loss = self._backward(self._data.sampled_mean(rows)) if len(rows) else self._backward_on_all_rows()
        if l2 := self._hyperparameters.l2:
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
        """Backpropagate the mean loss of all training rows in chunks, and return it.

        With batch norm all rows go through the model at once, because the loss would depend on how they are divided.
        """
        chunks: Chunks = [(np.arange(self._rows), 1.0)] if self._data.has_batch_norm else self._data.chunks(None)
        losses = []
        for rows, weight in chunks:
            losses.append(self._backward(self._data.fresh_mean(rows) * (weight / total_weight(chunks))))
        return torch.stack(losses).sum()

    def _backward(self, loss: Tensor) -> Tensor:
        """Add the loss's gradient to each parameter's `grad`, and return the detached loss."""
        if self._method.create_graph:
            # backward(create_graph=True) would warn of a reference cycle, although the next step breaks that cycle.
            parts = torch.autograd.grad(loss, self._parameters, create_graph=True, allow_unused=True)
            for parameter, part in zip(self._parameters, parts, strict=True):
                if part is not None:
                    parameter.grad = part.clone() if parameter.grad is None else parameter.grad + part
        else:
            loss.backward()
        for parameter in self._parameters:
            # The L2 penalty also applies to parameters that this batch did not use, so they too need a `grad`.
            if parameter.grad is None and self._hyperparameters.l2:
                parameter.grad = torch.zeros_like(parameter)
        return loss.detach()


class PlainStepper(Stepper):
    """The stepper for a built-in step rule on mini-batch gradients."""

    def step(self, rows: np.ndarray, number: int, tail_weight: float) -> None:
        self._compute_gradient(rows)
        self.optimizer.step()


class SnapshotStepper(Stepper):
    """The stepper for a built-in step rule on gradient estimates that use a full gradient, such as SVRG's."""

    def _new_optimizer(self) -> Any:
        """Build the SVRG optimizer, or its recursive variant for SARAH and PAGE."""
        method = self._method
        optimizer_class = RecursiveSVRG if method.estimator.is_recursive else RuleSVRG
        return optimizer_class(
            self._parameters,
            self._hyperparameters.alpha,
            rule=method.step_rule,
            rule_options=self._hyperparameters.options,
            model=self._data.model.module,
            weight_decay=self._hyperparameters.l2,
            max_grad_norm=method.clip_norm,
        )

    def snapshot(self) -> None:
        """Make the current weights the snapshot, and compute the full gradient there over (rows, weight) chunks."""
        chunks = self._data.chunks(None)
        if self._data.has_batch_norm and self._plan.batch_size:
            # The full gradient must be the mean of gradients like the steps', so it uses their batch size.
            chunks = [(rows, len(rows)) for rows in split_into_chunks(self._rows, self._plan.batch_size)]
        self.optimizer.snapshot(
            closure=lambda chunk: self._backward(self._data.fresh_mean(chunk[0])),
            batches=chunks,
            size=lambda chunk: chunk[1],
        )

    def step(self, rows: np.ndarray, number: int, tail_weight: float) -> None:
        """Take one step on a batch. The optimizer computes the batch's gradient at x and at the snapshot."""
        self.optimizer.step(functools.partial(self._data_gradient, rows), tail_weight=tail_weight)

    def _data_gradient(self, rows: np.ndarray) -> Tensor | None:
        """Backpropagate the batch's loss without the penalty, and return it. An empty batch gives None."""
        return self._backward(self._data.sampled_mean(rows)) if len(rows) else None
