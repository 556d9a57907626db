"""The engine that trains any torch module with any torch optimizer, by autograd."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from pipeline.engines.autograd.objective import DataTerm, random_items_for, squared_norm
from pipeline.engines.autograd.steppers import PlainStepper, SnapshotStepper, Stepper
from pipeline.engines.autograd.user_optimizer import UserOptimizerStepper
from pipeline.engines.clock import thread_seconds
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
_DIVERGED_SQUARED_NORM = 1e20
_USUAL_ADVICE = "check the model, the loss and the optimizer"
# Advice for particular errors, keyed by a part of torch's message.
_ADVICE = {
    "dense gradients": "λ makes every gradient dense, so set task.l2=0, and use only layers with sparse=True",
    "does not require grad": "for Hessian products, set optimizer.method.create_graph=true",
}


class TorchEngine(Engine):
    """The engine for one trial of any torch module. A `Stepper` takes its steps, and a `DataTerm` gives its losses."""

    def __init__(self, problem: Problem, job: Job) -> None:
        (self._hyperparameters,) = job.lanes
        self._job = job
        self._has_classes = bool(problem.data.classes)
        self._device = _checked_device(job.device)
        items = random_items_for(problem.origin or problem) if problem.data.random_items is not None else None
        dataset_generators = items.generators if items else ()
        # This run's own state of the global random generators. It is None unless the run involves the user's code.
        self._random_state: RandomStream | None = None
        if _runs_users_code(problem, job):
            self._random_state = RandomStream(job.seed, self._device, dataset_generators)
        self._seconds = 0.0  # spent in training
        self._diverged = False  # whether an exception showed that the run has diverged
        self._weights_were_set = False  # by `set_weights`, since the last step

        with self._random_state.active() if self._random_state else nullcontext():
            self._data = DataTerm(problem, job, self._device, items)
            self._model = self._data.model
            self._model.module.eval()
            with target_configs.blame_user_code(
                "The model does not fit the data", "check task.module and task.loss_module"
            ):
                # Try the model on two rows. This also gives lazy modules their weights.
                self._data.chunk_gradient(np.array([0, -1]), None)
            self._stepper = _stepper_for(job.method)(self._data, problem, job, job.plan(problem))
        self.is_metered = self._stepper.is_metered

    @classmethod
    def thread_context(cls) -> AbstractContextManager[None]:
        return one_torch_thread()

    def snapshot(self) -> None:
        """Make the current weights SVRG's snapshot, and compute the full gradient there."""
        with self._training():
            self._stepper.snapshot()

    def step(self, batches: np.ndarray, first_step: int, tail: np.ndarray | None) -> None:
        """Take one step on each batch, or none if the run has diverged.

        In a metered run, a step's cost is known only afterwards and may exceed the budget. Evaluations therefore keep
        seeing the weights from before the step until `accept_step` is called. `tail` holds each new iterate's weight in
        the average from which SVRG starts its next epoch.
        """
        self._weights_were_set = False
        if self.is_metered and not self._diverged:
            with self._handling_errors(None):
                self._stepper.hold_weights()
        with self._training():
            for index, rows in enumerate(() if self._diverged else batches):
                self._data.draw(rows)  # fresh data augmentation, if the data set has any
                self._stepper.follow_schedule(first_step + index)
                self._stepper.step(rows, first_step + index, 0.0 if tail is None else float(tail[index]))

    def steps_charged(self) -> int:
        """Return the cost of the last step in batch gradients, which is at least 1."""
        return max(1, self._stepper.charged)

    def accept_step(self) -> None:
        """Let evaluations see the result of the last step, now that the budget has paid for that step."""
        self._stepper.release_weights()

    def restart_from_tail(self) -> None:
        """Move to the weighted average of the epoch's last iterates (its tail), where SVRG's next epoch starts."""
        with self._training():
            self._stepper.optimizer.restart_from_tail()

    def objective(self) -> np.ndarray:
        """Return the objective on all training rows as an array of one entry, which is NaN after divergence."""
        return np.array([self._evaluate(lambda: self.value_on(None), math.nan)])

    def penalty(self) -> np.ndarray:
        """Return the L2 penalty as an array of one entry. Unless λ is 0, it is NaN after divergence."""
        return np.array([self._evaluate(self._penalty, math.nan) if self._hyperparameters.l2 else 0.0])

    def grad_norm_sq(self) -> np.ndarray:
        """Return the full gradient's squared norm as an array of one entry, which is NaN after divergence."""
        return np.array([self._evaluate(lambda: squared_norm(self._gradient_parts(None)), math.nan)])

    def value_on(self, rows: np.ndarray | None) -> float:
        """Return the objective on these training rows, or on all for None."""
        self._augment_for_solver(rows)
        return self._data.value(rows) + self._penalty()

    def gradient_on(self, rows: np.ndarray | None) -> np.ndarray:
        """Return the objective's gradient on these training rows, or on all for None, as a flat array."""
        self._augment_for_solver(rows)
        return self._model.flatten_like_weights(self._gradient_parts(rows))

    def scores(self, split: Split) -> Scores:
        loss, accuracy = self._evaluate(lambda: self._data.scores(split), (math.nan, math.nan))
        return Scores(np.array([loss]), np.array([accuracy]) if self._has_classes else None)

    def get_weights(self) -> np.ndarray:
        """Return a copy of the weights on which the run is evaluated, with the shape [1, parameter]."""
        with self._weights_for_evaluation():
            return self._model.get_weights()[np.newaxis]

    def set_weights(self, weights: np.ndarray) -> None:
        """Set the weights from an array [1, parameter]. Evaluations use exactly these until the next step."""
        self._model.set_weights(weights[0])
        self._weights_were_set = True

    def clock(self) -> float:
        """Return the seconds spent in training so far, without evaluations."""
        return self._seconds

    def _penalty(self) -> float:
        """Return the L2 penalty λ/2‖x‖² at the module's current weights."""
        return self._hyperparameters.l2 / 2 * squared_norm(self._model.trainable)

    def _augment_for_solver(self, rows: np.ndarray | None) -> None:
        """Apply fresh data augmentation to these rows, unless they are the rows that were augmented last.

        A solver, such as L-BFGS, asks for values and gradients on batches of its own choice. Consecutive requests for
        one batch must see the same augmented data. Nothing happens if `rows` is None (all rows), or if the data set has
        no random augmentation.
        """
        if self._random_state and rows is not None and self._data.needs_draw(rows):
            with self._random_state.active():
                self._data.draw(rows)

    def _gradient_parts(self, rows: np.ndarray | None) -> list[Tensor]:
        """Return the objective's gradient on these rows, or on all, as one float64 tensor for each parameter."""
        pairs = zip(self._data.gradient(rows), self._model.trainable, strict=True)
        return [part.add_(x.detach().cpu(), alpha=self._hyperparameters.l2) for part, x in pairs]

    @contextmanager
    def _training(self) -> Iterator[None]:
        """Put the module in training mode, run the body with the run's random state, and add up the time it takes."""
        with self._handling_errors(self._random_state):
            self._model.module.train()
            started = self._now()
            yield
            self._seconds += self._now() - started

    def _evaluate(self, compute: Callable[[], T], if_diverged: T) -> T:
        """Return `compute()` at the weights that are to be evaluated, or `if_diverged` if the run has diverged."""
        if not self._diverged:
            # Evaluation has its own random state, so that it does not shift the random numbers of later steps.
            random_state = RandomStream(self._job.seed, self._device) if self._random_state else None
            with self._handling_errors(random_state), self._weights_for_evaluation():
                return compute()
        return if_diverged  # also reached if `compute` raised an error that was put down to divergence

    def _weights_for_evaluation(self) -> AbstractContextManager[None]:
        """Return a context in which the module has the weights on which the run is to be evaluated.

        Some optimizers, such as schedule-free ones, are evaluated at other weights than they train at. But weights that
        were just given to `set_weights` are evaluated as they are.
        """
        return nullcontext() if self._weights_were_set else self._stepper.evaluation_weights()

    @contextmanager
    def _handling_errors(self, random_state: RandomStream | None) -> Iterator[None]:
        """Run the body with the global generators in `random_state`, if given, and classify any exception from it.

        An exception from an overflow or at huge weights is swallowed, and marks the run as diverged. Any other becomes
        CodeFailed if the user's code or a torch optimizer is involved, and is otherwise raised as it is.
        """
        try:
            with random_state.active() if random_state else nullcontext():
                yield
        except InputError:
            raise
        except Exception as error:
            if "without overflow" in str(error) or not squared_norm(self._model.trainable) < _DIVERGED_SQUARED_NORM:
                self._diverged = True
            elif self._random_state or self._job.method.step_rule.delegates:  # user code, or a torch optimizer
                advice = _advice_for(error)
                raise CodeFailed(
                    f"Training failed at batch size {self._hyperparameters.batch_size} "
                    f"({target_configs.summarize_error(error)}): {advice}"
                ) from error
            else:
                raise

    def _now(self) -> float:
        """Return a time in seconds: this thread's CPU time, or on an accelerator the wall time after its work ends."""
        if self._device.type == "cpu":
            return thread_seconds()
        torch.accelerator.synchronize(self._device)
        return time.perf_counter()


def _advice_for(error: Exception) -> str:
    """Return what to suggest to the user after this error in training."""
    for words, advice in _ADVICE.items():
        if words in str(error):
            return advice
    return _USUAL_ADVICE


def _stepper_for(method: Method) -> type[Stepper]:
    """Return the class that takes this method's steps.

    A step rule that `delegates` leaves the step to a torch optimizer that the config names.
    """
    if method.step_rule.delegates:
        return UserOptimizerStepper
    return SnapshotStepper if method.estimator.takes_snapshots else PlainStepper


def _checked_device(name: str) -> torch.device:
    """Return the torch device of this name, or raise an InputError if a tensor cannot be made on it."""
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).item()
    except Exception as error:
        advice = "use device=cpu, or a device that is present"
        raise InputError(
            f"Cannot compute on device={name} ({target_configs.summarize_error(error)}): {advice}"
        ) from error
    return device


def _runs_users_code(problem: Problem, job: Job) -> bool:
    """Return whether the job runs a user's module, loss, random data set or optimizer.

    Only such code can use the global random generators. All threads share those, so such jobs must take turns.
    """
    has_user_optimizer = job.method.step_rule.delegates and not str(job.method.torch_source).startswith("torch.optim.")
    has_user_task = problem.spec.module or problem.spec.loss_module or problem.data.random_items is not None
    return bool(has_user_optimizer or has_user_task)
