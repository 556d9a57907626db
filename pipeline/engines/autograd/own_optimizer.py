"""The steps of a user's torch optimizer, with a meter on the gradients that it takes."""

import contextlib
import functools
import inspect
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from pipeline.engines.autograd.objective import DataTerm
from pipeline.engines.autograd.optimizers import members_of
from pipeline.engines.autograd.steppers import Stepper
from pipeline.engines.autograd.tensors import assign, copies, restored
from pipeline.engines.jobs import Job
from pipeline.methods.plan import Plan
from pipeline.methods.torch_source import has_modes
from tasks.problem import Problem

# What zero_grad does with a gradient, in its many versions. None of it needs the values.
_CLEARING = ("__get__", "__set__", "detach", "detach_", "requires_grad_", "zero_", "_foreach_zero_")
_COPYING = ("clone",)
_STATISTICS_ROWS = 1024  # on which batch norm's statistics are computed again


class _BudgetSpent(BaseException):
    """It passes through an optimizer's `except Exception`."""


class OwnStepper(Stepper):
    """Some optimizers read the gradients, some call a closure, and some do both. The first step shows which.

    A step pays for the gradient that it is handed if it reads that, for each call of the closure, and for each
    backward pass of its own, such as a Hessian product.
    """

    def __init__(self, data: DataTerm, problem: Problem, job: Job, plan: Plan) -> None:
        super().__init__(data, problem, job, plan)
        self._rows_per_step = plan.batch_size or problem.rows
        self._steps = plan.steps
        self._members = members_of(self.optimizer)
        self._with_modes = [each for each in self._members if has_modes(each)]
        self._held: list[Tensor] | None = None
        self._has_stepped = False
        self._measured: list[Tensor] | None = None  # the module's state at the measured point, once it is known
        self.is_metered = not all(map(_takes_one_gradient, self._members))
        self._takes_closure = self.is_metered and bool(inspect.signature(self.optimizer.step).parameters)
        self._wants_gradient: bool | None = None if self._takes_closure else True
        self._backward_passes: Counter[int] = Counter()  # by parameter
        for index, parameter in enumerate(self._parameters if self.is_metered else ()):
            parameter.register_hook(functools.partial(_count, self._backward_passes, index))
        self._switch("train")

    def step(self, rows: np.ndarray, number: int, tail_weight: float) -> None:
        self.charged, self._allowed = 0, max(1, self._steps - number)
        self._backward_passes.clear()
        with contextlib.suppress(_BudgetSpent):
            if self._wants_gradient is None:
                self._first_step(rows)
            else:
                if self._wants_gradient:
                    self._paid_gradient(rows)
                closures = [functools.partial(self._paid_gradient, rows)] if self._takes_closure else []
                self.optimizer.step(*closures)
        self.charged = max(1, self.charged + max(self._backward_passes.values(), default=0))
        self._has_stepped = True
        self._measured = self._measured if self._held else None

    def hold_point(self) -> None:
        self._held = self._evaluated_point()

    def release_point(self) -> None:
        self._held = self._measured = None

    @contextlib.contextmanager
    def measured_point(self) -> Iterator[None]:
        if self._held is None and not (self._with_modes and self._has_stepped):
            yield
            return
        with restored(state := self._data.model.state()):
            assign(state, self._measured or self._held or self._evaluated_point())
            if not self._measured:
                if self._with_modes and self._data.has_batch_norm:  # its statistics are those of another point
                    self._data.recompute_statistics(self._statistics_batches())
                self._measured = copies(state)
            yield

    def _evaluated_point(self) -> list[Tensor]:
        """Before its first step, an optimizer may have nothing to evaluate."""
        state = self._data.model.state()
        if not (self._with_modes and self._has_stepped):
            return copies(state)
        with restored(state):
            self._switch("eval")
            point = copies(state)
            self._switch("train")
        return point

    def _statistics_batches(self) -> np.ndarray:
        size = self._rows_per_step
        rows = np.random.default_rng(0).permutation(self._rows)
        count = max(1, min(self._rows, _STATISTICS_ROWS) // size)
        return rows[: count * size].reshape(count, size)

    def _switch(self, mode: str) -> None:
        for optimizer in self._with_modes:
            getattr(optimizer, mode)()

    def _first_step(self, rows: np.ndarray) -> None:
        loss = self._paid_gradient(rows)
        before = copies(self._point_and_gradient())
        watch = _ReadWatch(self._parameters)

        def closure() -> Tensor:
            if self._wants_gradient is not None:
                return self._paid_gradient(rows)
            self._wants_gradient = watch.was_read
            watch.keep_to_copies()
            if watch.was_read:
                return self._paid_gradient(rows)
            now = self._point_and_gradient()
            if len(now) == len(before) and all(map(torch.equal, now, before)):
                return loss
            self.charged -= 1  # the gradient that it was handed went unread
            return self._paid_gradient(rows)

        with watch:
            self.optimizer.step(closure)
        if self._wants_gradient is False and watch.was_read:  # from a copy, after the closure
            self.charged += 1
        self._wants_gradient = self._wants_gradient is None or watch.was_read

    def _paid_gradient(self, rows: np.ndarray) -> Tensor:
        self.charged += 1
        if self.charged > self._allowed:
            raise _BudgetSpent
        its_own = self._backward_passes.copy()
        loss = self._gradient(rows, with_penalty=self._takes_closure)
        self._backward_passes.clear()
        self._backward_passes.update(its_own)
        return loss

    def _point_and_gradient(self) -> list[Tensor]:
        gradients = [x.grad.detach().to_dense() for x in self._parameters if x.grad is not None]
        return [x.detach() for x in self._parameters] + gradients


class _ReadWatch(TorchFunctionMode):
    """Notices when anything is computed from the parameters' present gradients, or from copies of them."""

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        super().__init__()
        self._gradients = [parameter.grad for parameter in parameters if parameter.grad is not None]
        self._copies: dict[int, Tensor] = {}  # kept like the gradients, so that no other tensor gets their address
        self._addresses = set(map(_address, self._gradients))
        self.was_read = False

    def keep_to_copies(self) -> None:
        self._addresses = set(self._copies)

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(function, "__name__", "")
        result = function(*args, **(kwargs or {}))
        if not self.was_read and name not in _CLEARING:
            given = [*args, *(kwargs or {}).values()]
            flat = [each for value in given for each in (value if isinstance(value, list | tuple) else [value])]
            if any(isinstance(each, Tensor) and _address(each) in self._addresses for each in flat):
                self.was_read = name not in _COPYING
                if name in _COPYING:
                    self._copies[_address(result)] = result
                    self._addresses.add(_address(result))
        return result


def _address(tensor: Tensor) -> int:
    return id(tensor) if tensor.is_sparse else tensor.untyped_storage().data_ptr()


def _takes_one_gradient(optimizer: Any) -> bool:
    """So it is with torch's own, unless they cannot do without a closure."""
    arguments = inspect.signature(optimizer.step).parameters.values()
    is_torchs = optimizer.step.__module__.startswith("torch.optim.")
    return is_torchs and all(argument.default is not argument.empty for argument in arguments)


def _count(passes: Counter[int], index: int, gradient: Tensor) -> None:
    passes[index] += 1
