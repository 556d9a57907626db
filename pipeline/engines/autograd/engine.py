"""Any torch module with any torch optimizer, by autograd."""

import functools
import inspect
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pipeline.engines.autograd.objective import DataTerm, squared_norm
from pipeline.engines.autograd.step_rules import RuleOptimizer
from pipeline.engines.autograd.variance_reduction import RecursiveSVRG, RuleSVRG
from pipeline.engines.engine import Engine
from pipeline.engines.jobs import Job
from tasks.errors import InputError
from tasks.models.torch_model import chunked
from tasks.problem import Problem, Split
from tasks.user_code import recipes
from tasks.user_code.random_stream import RandomStream

# An exception at a point whose ‖x‖² is beyond this is put down to divergence, not to the user's code.
_HUGE = 1e20


class TorchEngine(Engine):
    def __init__(self, problem: Problem, job: Job) -> None:
        (self._settings,) = job.lanes
        self._job, self._rows, self._plan = job, problem.rows, job.plan(problem)
        self._device = _device(job.device)
        # Sums would otherwise be split, and so rounded, by the number of cores.
        torch.set_num_threads(1)
        self._stream = RandomStream(job.seed, self._device) if _runs_users_code(problem, job) else None
        self._seconds = 0.0
        self._diverged = False

        with self._stream.active() if self._stream else nullcontext():
            self._data = DataTerm(problem, job, self._device)
            self._model = self._data.model
            self._model.module.eval()
            with recipes.blamed("The model does not fit the data", "check task.module and task.loss_module"):
                # The largest label shows up an output layer that is too narrow.
                labels = problem.data.train.labels.reshape(problem.rows, -1)
                loss = self._data.mean(np.array([0, labels.max(axis=1).argmax()]))
                torch.autograd.grad(loss, self._model.trainable, allow_unused=True)
            self._optimizer: Any = self._new_optimizer()
        # A group may hold a step of its own making; the schedule multiplies whatever it started with.
        self._first_lengths: list[Any] = [group.get("lr") for group in self._optimizer.param_groups]
        self._factor = 1.0
        self._takes_closure = job.method.step_rule.delegates and bool(
            inspect.signature(self._optimizer.step).parameters
        )

    def snapshot(self) -> None:
        def backward(rows: np.ndarray) -> Tensor:
            return self._backward(self._data.mean(rows))

        # Batch norm makes a row's loss depend on its batch, so μ is taken on batches of the steps' size.
        batch_norm = torch.nn.modules.batchnorm._BatchNorm
        coupled = any(isinstance(layer, batch_norm) for layer in self._model.module.modules())
        size = self._plan.batch_size if coupled and self._plan.batch_size else self._model.chunk_rows
        with self._training():
            self._optimizer.snapshot(backward, chunked(self._rows, size))

    def step(self, batches: np.ndarray, first_step: int, tail: np.ndarray | None) -> None:
        with self._training():
            for index, rows in enumerate(() if self._diverged else batches):
                self._follow_schedule(first_step + index)
                if self._job.method.estimator.takes_snapshots:
                    weight = 0.0 if tail is None else float(tail[index])
                    self._optimizer.step(functools.partial(self._data_gradient, rows), tail_weight=weight)
                else:
                    self._plain_step(rows)

    def restart_from_tail(self) -> None:
        with self._training():
            self._optimizer.restart_from_tail()

    def objective(self) -> np.ndarray:
        return self._measure(lambda: self.value_on(None))

    def grad_norm_sq(self) -> np.ndarray:
        return self._measure(lambda: squared_norm(self._gradient_parts(None)))

    def value_on(self, rows: np.ndarray | None) -> float:
        return self._data.value(rows) + self._settings.l2 / 2 * squared_norm(self._model.trainable)

    def gradient_on(self, rows: np.ndarray | None) -> np.ndarray:
        return self._model.laid_out(self._gradient_parts(rows))

    def accuracy(self, split: Split) -> np.ndarray:
        return self._measure(lambda: self._data.accuracy(split))

    def get_weights(self) -> np.ndarray:
        return self._model.get_weights()[np.newaxis]

    def set_weights(self, weights: np.ndarray) -> None:
        self._model.set_weights(weights[0])

    def clock(self) -> float:
        return self._seconds

    def _gradient_parts(self, rows: np.ndarray | None) -> list[Tensor]:
        pairs = zip(self._data.gradient(rows), self._model.trainable, strict=True)
        return [part.add_(x.detach().cpu(), alpha=self._settings.l2) for part, x in pairs]

    def _new_optimizer(self) -> torch.optim.Optimizer:
        method, settings, parameters = self._job.method, self._settings, self._model.trainable
        rule = method.step_rule
        if method.solver:
            return torch.optim.SGD(parameters)  # it takes no step
        if method.estimator.takes_snapshots:
            if rule.delegates:
                raise InputError("A torch_class takes mini-batch gradients: set its method.gradient=minibatch")
            shared = {"model": self._model.module, "weight_decay": settings.l2}
            kind = RecursiveSVRG if method.estimator.is_recursive else RuleSVRG
            return kind(parameters, settings.alpha, rule=rule, settings=settings.options, **shared)
        if build := rule.torch_optimizer(method.torch_class):
            return build(parameters, **{"lr": settings.alpha, **settings.options})
        return RuleOptimizer(parameters, settings.alpha, rule, settings.options)

    def _follow_schedule(self, step: int) -> None:
        """While the factor stays, an optimizer that sets its own step is left to it."""
        passes = step * self._plan.batch_size / self._rows
        factor = float(self._job.method.step_schedule.at(self._plan.timetable, step, passes, self._settings.beta))
        if factor != self._factor:
            self._factor = factor
            for group, length in zip(self._optimizer.param_groups, self._first_lengths, strict=True):
                group["lr"] = length * factor

    def _plain_step(self, rows: np.ndarray) -> None:
        """Some optimizers read the gradients, some call a closure and some do both, so all get both."""
        loss = self._gradient(rows)
        if not self._takes_closure:
            self._optimizer.step()
            return
        if self._optimizer.step.__module__.startswith("torch.optim."):
            # These call the closure before they touch anything.
            unread = [loss]
            self._optimizer.step(lambda: unread.pop() if unread else self._gradient(rows))
            return
        before = [tensor.clone() for tensor in self._point_and_gradient()]

        def closure() -> Tensor:
            now = self._point_and_gradient()
            unchanged = len(now) == len(before) and all(map(torch.equal, now, before))
            return loss if unchanged else self._gradient(rows)

        self._optimizer.step(closure)

    def _point_and_gradient(self) -> list[Tensor]:
        parameters = self._model.trainable
        return [x.detach() for x in parameters] + [x.grad.to_dense() for x in parameters if x.grad is not None]

    def _data_gradient(self, rows: np.ndarray) -> Tensor | None:
        return self._backward(self._data.sampled_mean(rows)) if len(rows) else None

    @torch.enable_grad()
    def _gradient(self, rows: np.ndarray) -> Tensor:
        """Backpropagate the batch's objective, λ included."""
        for parameter in self._model.trainable:
            parameter.grad = None
        loss = self._backward(self._data.sampled_mean(rows))
        if l2 := self._settings.l2:
            for parameter in self._model.trainable:
                assert parameter.grad is not None
                x = parameter.detach()
                parameter.grad = parameter.grad.to_dense().add(x, alpha=l2)
                if self._takes_closure:
                    loss = loss.add(x.square().sum(), alpha=l2 / 2)
        return loss

    def _backward(self, loss: Tensor) -> Tensor:
        loss.backward()
        for parameter in self._model.trainable:
            # λ/2‖x‖² also covers the parameters that this batch did not reach.
            if parameter.grad is None and self._settings.l2:
                parameter.grad = torch.zeros_like(parameter)
        return loss.detach()

    @contextmanager
    def _training(self) -> Iterator[None]:
        with self._guarded(self._stream):
            self._model.module.train()
            started = self._now()
            yield
            self._seconds += self._now() - started

    def _measure(self, measure: Callable[[], float]) -> np.ndarray:
        value = math.nan
        if not self._diverged:
            # A stream of its own, so that measuring does not shift the random numbers of later steps.
            with self._guarded(self._stream and RandomStream(self._job.seed, self._device)):
                value = measure()
        return np.array([value])

    @contextmanager
    def _guarded(self, stream: RandomStream | None) -> Iterator[None]:
        try:
            with stream.active() if stream else nullcontext():
                yield
        except Exception as error:
            if "without overflow" in str(error) or not squared_norm(self._model.trainable) < _HUGE:
                self._diverged = True
            elif self._stream or self._job.method.step_rule.delegates:
                raise InputError(
                    f"Training failed at batch size {self._settings.batch_size} ({recipes.one_line(error)}): "
                    "check the model, the loss and the optimizer"
                ) from error
            else:
                raise

    def _now(self) -> float:
        if self._device.type == "cpu":
            return time.thread_time()
        torch.accelerator.synchronize(self._device)
        return time.perf_counter()


def _device(name: str) -> torch.device:
    with recipes.blamed(f"Cannot compute on device={name}", "use device=cpu, or a device that is present"):
        device = torch.device(name)
        torch.zeros(1, device=device).item()
    return device


def _runs_users_code(problem: Problem, job: Job) -> bool:
    """Only then can anything draw from the global generators, which engines must take turns to hold."""
    own_optimizer = job.method.step_rule.delegates and not str(job.method.torch_class).startswith("torch.optim.")
    return own_optimizer or problem.spec.module is not None or problem.spec.loss_module is not None
