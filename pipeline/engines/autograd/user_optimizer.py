"""The stepper for a torch optimizer that the config names, which counts the gradients that the optimizer uses."""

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
from pipeline.methods.torch_source import has_train_and_eval
from tasks.problem import Problem

# What zero_grad does with a gradient, in its many versions. None of it needs the values.
_CLEARING = ("__get__", "__set__", "detach", "detach_", "requires_grad_", "zero_", "_foreach_zero_")
_COPYING = ("clone",)
_STATISTICS_ROWS = 1024  # the number of rows on which batch norm's statistics are recomputed


class _BudgetSpent(BaseException):
    """The signal that ends a step when the budget runs out.

    It is a BaseException so that an optimizer's `except Exception` does not catch it.
    """


class UserOptimizerStepper(Stepper):
    """The stepper for any torch optimizer, which charges each step for the gradients that it really uses.

    Some optimizers read the `grad` that is ready when `step` is called, some call a closure, and some do both.
    The first step shows which. A step pays for the ready gradient if it reads that, for each call of the closure, and
    for each backward pass that the optimizer makes itself, such as a Hessian product.

    An optimizer with `train` and `eval` modes, such as a schedule-free one, is evaluated at its `eval` weights.
    """

    def __init__(self, data: DataTerm, problem: Problem, job: Job, plan: Plan) -> None:
        super().__init__(data, problem, job, plan)
        self._rows_per_step = plan.batch_size or problem.rows
        self._steps = plan.steps
        self._members = members_of(self.optimizer)
        self._modal_optimizers = [each for each in self._members if has_train_and_eval(each)]
        # The module's state before the last step, for as long as the budget has not paid for that step.
        self._state_before_step: list[Tensor] | None = None
        self._has_stepped = False
        self._evaluated_state: list[Tensor] | None = None  # a cache of the state that evaluations see
        # Metered means that a step's cost in gradients is known only after the step.
        self.is_metered = not all(map(_takes_one_gradient, self._members))
        # Several optimizers step on the same ready gradient, so only a single one is offered a closure.
        is_single = self._members[0] is self.optimizer
        self._takes_closure = self.is_metered and is_single and bool(inspect.signature(self.optimizer.step).parameters)
        # Whether the optimizer reads a `grad` that is computed before `step`. None until the first step has shown it.
        self._reads_ready_gradient: bool | None = None if self._takes_closure else True
        # By parameter, how often the optimizer itself has backpropagated in this step, as for a Hessian product.
        self._own_backward_calls: Counter[int] = Counter()
        for index, parameter in enumerate(self._parameters if self.is_metered else ()):
            parameter.register_hook(functools.partial(_count_backward_call, self._own_backward_calls, index))
        self._set_mode("train")

    def step(self, rows: np.ndarray, number: int, tail_weight: float) -> None:
        """Take one step on a batch, and set `charged` to the number of batch gradients that the step used.

        The "ready" gradient is one that is computed before the optimizer's `step` is called. Calls of the closure and
        the optimizer's own backward calls are charged too. The step is abandoned if it asks for more gradients than the
        budget has left.
        """
        self.charged = 0
        self._steps_left = max(1, self._steps - number)
        self._own_backward_calls.clear()
        with contextlib.suppress(_BudgetSpent):
            if self._reads_ready_gradient is None:
                self._first_step(rows)
            else:
                if self._reads_ready_gradient:
                    self._charged_gradient(rows)
                closures = [functools.partial(self._charged_gradient, rows)] if self._takes_closure else []
                self.optimizer.step(*closures)
        self.charged = max(1, self.charged + max(self._own_backward_calls.values(), default=0))
        self._has_stepped = True
        if not self._state_before_step:
            self._evaluated_state = None  # the weights have moved, so this cache is stale

    def hold_weights(self) -> None:
        """Keep a copy of the module's state, which evaluations see until the budget has paid for the next step."""
        self._state_before_step = self._state_for_evaluation()

    def release_weights(self) -> None:
        """Drop the state that `hold_weights` kept, so that evaluations see the latest weights."""
        self._state_before_step = self._evaluated_state = None

    @contextlib.contextmanager
    def evaluation_weights(self) -> Iterator[None]:
        """Give the module the weights on which the run is to be evaluated, and restore its own afterwards.

        These differ from the training weights in two cases. If the budget has not paid for the last step, they are the
        weights from before that step. If an optimizer has `train` and `eval` modes, as a schedule-free one does, they
        are its `eval` weights. They are cached in `_evaluated_state`.
        """
        if self._state_before_step is None and not (self._modal_optimizers and self._has_stepped):
            yield
            return
        state = self._data.model.state()
        with restored(state):
            assign(state, self._evaluated_state or self._state_before_step or self._state_for_evaluation())
            if not self._evaluated_state:
                if self._modal_optimizers and self._data.has_batch_norm:
                    # The running statistics were gathered at the training weights, not at these.
                    self._data.recompute_statistics(self._statistics_batches())
                self._evaluated_state = copies(state)
            yield

    def _state_for_evaluation(self) -> list[Tensor]:
        """Return a copy of the module's state with the optimizer in `eval` mode, if it has one.

        Before the first step the mode is not switched, since the optimizer may have no `eval` weights yet.
        """
        state = self._data.model.state()
        if not (self._modal_optimizers and self._has_stepped):
            return copies(state)
        with restored(state):
            self._set_mode("eval")
            eval_state = copies(state)
            self._set_mode("train")
        return eval_state

    def _statistics_batches(self) -> np.ndarray:
        """Return the fixed batches of rows on which batch norm's statistics are recomputed."""
        size = self._rows_per_step
        rows = np.random.default_rng(0).permutation(self._rows)
        count = max(1, min(self._rows, _STATISTICS_ROWS) // size)
        return rows[: count * size].reshape(count, size)

    def _set_mode(self, mode: str) -> None:
        """Call "train" or "eval" on each optimizer that has these modes."""
        for optimizer in self._modal_optimizers:
            getattr(optimizer, mode)()

    def _first_step(self, rows: np.ndarray) -> None:
        """Take the first step, and find out whether the optimizer reads the gradient that is ready before `step`.

        An optimizer may read the `grad` that is there already (the ready gradient), call its closure, or do both. This
        step offers both, and is charged only for the gradients that the optimizer uses. Later steps compute a ready
        gradient only if this one read it.
        """
        loss = self._charged_gradient(rows)
        initial_tensors = copies(self._weights_and_gradients())
        detector = _GradientReadDetector(self._parameters)

        def closure() -> Tensor:
            """Return the batch's loss. The first call reuses the ready gradient if that is unread and still valid."""
            if self._reads_ready_gradient is not None:
                return self._charged_gradient(rows)
            self._reads_ready_gradient = detector.was_read
            detector.watch_only_copies()
            if detector.was_read:
                return self._charged_gradient(rows)
            current_tensors = self._weights_and_gradients()
            if len(current_tensors) == len(initial_tensors) and all(map(torch.equal, current_tensors, initial_tensors)):
                return loss
            self.charged -= 1  # the ready gradient went unread, so it is refunded
            return self._charged_gradient(rows)

        with detector:
            self.optimizer.step(closure)
        if self._reads_ready_gradient is False and detector.was_read:  # a copy was read after the closure
            self.charged += 1
        self._reads_ready_gradient = self._reads_ready_gradient is None or detector.was_read

    def _charged_gradient(self, rows: np.ndarray) -> Tensor:
        """Compute the batch's gradient, add 1 to the step's cost `charged`, and return the loss.

        Raises _BudgetSpent if the budget has no gradient left. An optimizer that takes a closure may compare the
        losses, as in a line search, so its loss includes the L2 penalty, just as the gradient does.
        """
        self.charged += 1
        if self.charged > self._steps_left:
            raise _BudgetSpent
        # A hook on each parameter counts backward calls, in order to charge for those that the optimizer makes itself.
        # The call below is already charged, so the counts are restored after it.
        counts_before = self._own_backward_calls.copy()
        loss = self._compute_gradient(rows, with_penalty=self._takes_closure)
        self._own_backward_calls.clear()
        self._own_backward_calls.update(counts_before)
        return loss

    def _weights_and_gradients(self) -> list[Tensor]:
        """Return all parameters and their gradients, detached but not copied."""
        gradients = [x.grad.detach().to_dense() for x in self._parameters if x.grad is not None]
        return [x.detach() for x in self._parameters] + gradients


class _GradientReadDetector(TorchFunctionMode):
    """A torch function mode that sets `was_read` when anything is computed from the gradients or their copies."""

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        super().__init__()
        self._gradients = [parameter.grad for parameter in parameters if parameter.grad is not None]
        self._copies: dict[int, Tensor] = {}  # kept like the gradients, so that no other tensor gets their address
        self._addresses = set(map(_address, self._gradients))
        self.was_read = False

    def watch_only_copies(self) -> None:
        """Stop watching the gradients themselves, so that only reading a clone of one sets `was_read`."""
        self._addresses = set(self._copies)

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        """Call a torch function, and note whether it reads or copies a watched tensor."""
        name = getattr(function, "__name__", "")
        result = function(*args, **(kwargs or {}))
        # The calls with which zero_grad clears a gradient do not use its values, so they do not count as reads.
        if not self.was_read and name not in _CLEARING:
            tensors = _tensors_among([*args, *(kwargs or {}).values()])
            if any(_address(tensor) in self._addresses for tensor in tensors):
                self.was_read = name not in _COPYING
                if name in _COPYING:
                    self._copies[_address(result)] = result
                    self._addresses.add(_address(result))
        return result


def _tensors_among(arguments: list[Any]) -> Iterator[Tensor]:
    """Yield the tensors among a function's arguments, including those directly inside a list or tuple."""
    for argument in arguments:
        values = argument if isinstance(argument, list | tuple) else [argument]
        yield from (value for value in values if isinstance(value, Tensor))


def _address(tensor: Tensor) -> int:
    """Return a number that identifies a tensor's memory, and is shared by the views of a dense tensor."""
    return id(tensor) if tensor.is_sparse else tensor.untyped_storage().data_ptr()


def _takes_one_gradient(optimizer: Any) -> bool:
    """Return whether each step surely uses one gradient, as with torch's optimizers that need no closure."""
    arguments = inspect.signature(optimizer.step).parameters.values()
    is_from_torch = optimizer.step.__module__.startswith("torch.optim.")
    return is_from_torch and all(argument.default is not argument.empty for argument in arguments)


def _count_backward_call(counts: Counter[int], index: int, gradient: Tensor) -> None:
    """Count one backward call for the parameter with this index. It is registered as a hook on that parameter."""
    counts[index] += 1
