"""Any torch module with any torch optimizer, by autograd."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from pipeline.engines.autograd.objective import DataTerm, live_items, squared_norm
from pipeline.engines.autograd.own_optimizer import OwnStepper
from pipeline.engines.autograd.steppers import PlainStepper, SnapshotStepper, Stepper
from pipeline.engines.clock import own_seconds
from pipeline.engines.engine import Engine, Scores
from pipeline.engines.jobs import Job
from pipeline.methods.method import Method
from tasks.errors import CodeFailed, InputError
from tasks.problem import Problem, Split
from tasks.user_code import target_configs
from tasks.user_code.random_stream import RandomStream
from tasks.user_code.threads import one_torch_thread

T = TypeVar("T")

# An exception at a point whose ‖x‖² is beyond this is put down to divergence, not to the user's code.
_HUGE = 1e20
_USUAL_ADVICE = "check the model, the loss and the optimizer"
# By a part of torch's message.
_ADVICE = {
    "dense gradients": "λ makes every gradient dense, so set task.l2=0, and use only layers with sparse=True",
    "does not require grad": "for Hessian products, set optimizer.method.create_graph=true",
}


class TorchEngine(Engine):
    def __init__(self, problem: Problem, job: Job) -> None:
        (self._settings,) = job.lanes
        self._job = job
        self._has_classes = bool(problem.data.classes)
        self._device = _device(job.device)
        items = live_items(problem) if problem.data.random_items is not None else None
        own_generators = items.generators if items else ()
        self._stream = RandomStream(job.seed, self._device, own_generators) if _runs_users_code(problem, job) else None
        self._seconds = 0.0
        self._diverged = self._was_set = False

        with self._stream.active() if self._stream else nullcontext():
            self._data = DataTerm(problem, job, self._device, items)
            self._model = self._data.model
            self._model.module.eval()
            with target_configs.blamed("The model does not fit the data", "check task.module and task.loss_module"):
                # This also gives lazy modules their weights.
                self._data.gradient_in_evaluation(np.array([0, -1]), None)
            self._stepper = _stepper_for(job.method)(self._data, problem, job, job.plan(problem))
        self.is_metered = self._stepper.is_metered

    @classmethod
    def conditions(cls) -> AbstractContextManager[None]:
        return one_torch_thread()

    def snapshot(self) -> None:
        with self._training():
            self._stepper.snapshot()

    def step(self, batches: np.ndarray, first_step: int, tail: np.ndarray | None) -> None:
        self._was_set = False
        if self.is_metered and not self._diverged:
            with self._guarded(None):
                self._stepper.hold_point()
        with self._training():
            for index, rows in enumerate(() if self._diverged else batches):
                self._data.draw(rows)
                self._stepper.follow_schedule(first_step + index)
                self._stepper.step(rows, first_step + index, 0.0 if tail is None else float(tail[index]))

    def steps_charged(self) -> int:
        return max(1, self._stepper.charged)

    def accept_step(self) -> None:
        self._stepper.release_point()

    def restart_from_tail(self) -> None:
        with self._training():
            self._stepper.optimizer.restart_from_tail()

    def objective(self) -> np.ndarray:
        return np.array([self._measure(lambda: self.value_on(None), math.nan)])

    def penalty(self) -> np.ndarray:
        return np.array([self._measure(self._penalty, math.nan) if self._settings.l2 else 0.0])

    def grad_norm_sq(self) -> np.ndarray:
        return np.array([self._measure(lambda: squared_norm(self._gradient_parts(None)), math.nan)])

    def value_on(self, rows: np.ndarray | None) -> float:
        self._draw_for_solver(rows)
        return self._data.value(rows) + self._penalty()

    def gradient_on(self, rows: np.ndarray | None) -> np.ndarray:
        self._draw_for_solver(rows)
        return self._model.laid_out(self._gradient_parts(rows))

    def scores(self, split: Split) -> Scores:
        loss, accuracy = self._measure(lambda: self._data.scores(split), (math.nan, math.nan))
        return Scores(np.array([loss]), np.array([accuracy]) if self._has_classes else None)

    def get_weights(self) -> np.ndarray:
        with self._measured_point():
            return self._model.get_weights()[np.newaxis]

    def set_weights(self, weights: np.ndarray) -> None:
        self._model.set_weights(weights[0])
        self._was_set = True

    def clock(self) -> float:
        return self._seconds

    def _penalty(self) -> float:
        return self._settings.l2 / 2 * squared_norm(self._model.trainable)

    def _draw_for_solver(self, rows: np.ndarray | None) -> None:
        """Calls in a row on one batch share a draw, as the gradients of a step do."""
        if self._stream and rows is not None and self._data.needs_draw(rows):
            with self._stream.active():
                self._data.draw(rows)

    def _gradient_parts(self, rows: np.ndarray | None) -> list[Tensor]:
        pairs = zip(self._data.gradient(rows), self._model.trainable, strict=True)
        return [part.add_(x.detach().cpu(), alpha=self._settings.l2) for part, x in pairs]

    @contextmanager
    def _training(self) -> Iterator[None]:
        with self._guarded(self._stream):
            self._model.module.train()
            started = self._now()
            yield
            self._seconds += self._now() - started

    def _measure(self, measure: Callable[[], T], failed: T) -> T:
        if not self._diverged:
            # A stream of its own, so that measuring does not shift the random numbers of later steps.
            with self._guarded(self._stream and RandomStream(self._job.seed, self._device)), self._measured_point():
                return measure()
        return failed

    def _measured_point(self) -> AbstractContextManager[None]:
        return nullcontext() if self._was_set else self._stepper.measured_point()

    @contextmanager
    def _guarded(self, stream: RandomStream | None) -> Iterator[None]:
        try:
            with stream.active() if stream else nullcontext():
                yield
        except InputError:
            raise
        except Exception as error:
            if "without overflow" in str(error) or not squared_norm(self._model.trainable) < _HUGE:
                self._diverged = True
            elif self._stream or self._job.method.step_rule.delegates:
                advice = next((each for words, each in _ADVICE.items() if words in str(error)), _USUAL_ADVICE)
                raise CodeFailed(
                    f"Training failed at batch size {self._settings.batch_size} "
                    f"({target_configs.one_line(error)}): {advice}"
                ) from error
            else:
                raise

    def _now(self) -> float:
        if self._device.type == "cpu":
            return own_seconds()
        torch.accelerator.synchronize(self._device)
        return time.perf_counter()


def _stepper_for(method: Method) -> type[Stepper]:
    if method.step_rule.delegates:
        return OwnStepper
    return SnapshotStepper if method.estimator.takes_snapshots else PlainStepper


def _device(name: str) -> torch.device:
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).item()
    except Exception as error:
        advice = "use device=cpu, or a device that is present"
        raise InputError(f"Cannot compute on device={name} ({target_configs.one_line(error)}): {advice}") from error
    return device


def _runs_users_code(problem: Problem, job: Job) -> bool:
    """Only then can anything draw from the global generators, which engines must take turns to hold."""
    own_optimizer = job.method.step_rule.delegates and not str(job.method.torch_source).startswith("torch.optim.")
    own_task = problem.spec.module or problem.spec.loss_module or problem.data.random_items is not None
    return bool(own_optimizer or own_task)
