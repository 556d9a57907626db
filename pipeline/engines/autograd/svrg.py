"""SVRG as a torch optimizer."""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.optimizer import Optimizer, ParamsT

from pipeline.engines.autograd.step_rules import descend
from pipeline.engines.autograd.tensors import restored
from pipeline.methods.snapshots.average import tail_weights
from pipeline.methods.snapshots.base import tail_length
from pipeline.methods.step_rules import StepRule
from pipeline.methods.step_rules.adagrad import AdaGrad
from pipeline.methods.step_rules.plain import Plain


class SVRG(Optimizer):
    """Stochastic variance-reduced gradient (Allen-Zhu and Hazan, 2016, Algorithms 1 and 2).

    With the snapshot x̃ and its full gradient μ, a step on the batch B is

        g = ∇f_B(x) − ∇f_B(x̃) + μ + weight_decay·x,    x ← x − lr·g.

    Args:
        params: parameters or parameter groups. A group may set `lr`, `weight_decay` and `adagrad`.
        lr: the step length.
        model: the module that closures run. Its buffers, such as batch-norm statistics, then change only
            in the pass at x, once a step. None says that there are no buffers to protect.
        weight_decay: λ of the term λ/2‖x‖².
        adagrad: divide g by the root of its summed squares, per coordinate (SVRG-3 and 4).
        epoch_steps: the steps m between snapshots. With it, `snapshot` first moves to the weighted average
            of the last ⌈m^(2/3)⌉ iterates (SVRG-2 to 4); without it, it stays at the last one (SVRG-1).
        max_grad_norm: shorten g, over all parameters, to at most this length. Clipping inside the closure would
            clip its two terms apart, and clipping before `step` does nothing.

    Examples:
        >>> _ = torch.manual_seed(0)
        >>> model, batches = nn.Linear(3, 1), torch.randn(4, 8, 3)
        >>> optimizer = SVRG(model.parameters(), lr=0.1, model=model, epoch_steps=len(batches))
        >>> def backward(batch):
        ...     loss = (model(batch) - batch.sum(1, keepdim=True)).square().mean()
        ...     loss.backward()
        ...     return loss
        >>> for epoch in range(50):
        ...     loss = optimizer.snapshot(backward, batches)
        ...     for batch in batches:
        ...         _ = optimizer.step(lambda: backward(batch))
        >>> loss < 1e-3
        True
    """

    _max_grad_norm: float | None = None  # for a pickle that lacks it
    _step_supports_amp_scaling = True  # makes a GradScaler set `found_inf`, by which `step` detects it

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        *,
        model: nn.Module | None,
        weight_decay: float = 0.0,
        adagrad: bool = False,
        epoch_steps: int | None = None,
        max_grad_norm: float | None = None,
    ) -> None:
        if not (lr >= 0 and weight_decay >= 0):
            raise ValueError(f"lr and weight_decay must not be negative, but are {lr} and {weight_decay}")
        if epoch_steps is not None and epoch_steps < 1:
            raise ValueError(f"epoch_steps must be at least 1, but is {epoch_steps}")
        if max_grad_norm is not None and not max_grad_norm > 0:
            raise ValueError(f"max_grad_norm must be positive, but is {max_grad_norm}")
        super().__init__(params, {"lr": lr, "weight_decay": weight_decay, "adagrad": adagrad})
        self._model = model
        self._max_grad_norm = max_grad_norm
        # `state_dict` saves every key of a parameter group, so the first group holds the optimizer-wide state.
        self.param_groups[0]["svrg"] = {"version": 1, "epoch_steps": epoch_steps, "steps_taken": None}

    def __getstate__(self) -> dict[str, Any]:
        """Return the state to pickle, with the attributes that torch's optimizer would leave out."""
        return {**super().__getstate__(), "_model": self._model, "_max_grad_norm": self._max_grad_norm}

    @torch.no_grad()
    def snapshot(
        self,
        closure: Callable[[Any], Tensor | float],
        batches: Iterable[Any],
        size: Callable[[Any], float] | None = None,
    ) -> float:
        """Start an epoch: keep x as the snapshot, compute its full gradient and return its mean loss.

        Args:
            closure: `closure(batch)` backpropagates the batch's mean loss and returns it.
            batches: all of the data, such as a DataLoader.
            size: returns the number of rows in a batch, which is the batch's weight in the mean. The default is the
                length of the first tensor or array in the batch.
        """
        self.restart_from_tail()
        sums: dict[Tensor, Tensor] = {}
        rows = 0.0
        loss = 0.0
        for batch in batches:
            count = (size or _batch_size)(batch)
            with self._buffers_kept():
                loss += count * float(self._backpropagate(functools.partial(closure, batch)))
            rows += count
            for parameter, gradient in self._gradients().items():
                if parameter not in sums:
                    precision = torch.promote_types(parameter.dtype, torch.float32)
                    sums[parameter] = torch.zeros_like(parameter, dtype=precision)
                sums[parameter].add_(gradient, alpha=count)
        if not rows:
            raise ValueError("snapshot() got no data: is `batches` an iterator that was used up?")

        for parameter in self._parameters():
            state = self.state[parameter]
            state.pop("snapshot", None)
            state.pop("full_gradient", None)
            if parameter.requires_grad:
                state["snapshot"] = parameter.clone()
                total = sums[parameter] if parameter in sums else torch.zeros_like(parameter)
                state["full_gradient"] = total.div_(rows).to(parameter.dtype)
                state["used"] = parameter in sums
        self._epoch["steps_taken"] = 0
        return loss / rows

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None, *, tail_weight: float | None = None) -> Any:
        """Take one step and return the closure's result at x.

        Args:
            closure: backpropagates the mean loss of one batch. It is called at the snapshot and at x, with the
                same random numbers, so it must not fetch the batch itself.
            tail_weight: the new iterate's weight in the next snapshot, in place of that from `epoch_steps`.
        """
        if vars(self).pop("found_inf", None) is not None:  # GradScaler sets this attribute before it calls `step`
            raise RuntimeError(
                "SVRG does not work with GradScaler, which cannot unscale the gradients of a closure: "
                "use torch.autocast with bfloat16 and no scaler"
            )
        if closure is None:
            raise ValueError("SVRG evaluates each batch twice: call step(closure)")
        if self._epoch["steps_taken"] is None:
            raise RuntimeError("Call snapshot() before the first step()")
        weight = self._scheduled_tail_weight() if tail_weight is None else tail_weight

        with self._at_snapshot(), self._buffers_kept(), self._random_numbers_kept():
            self._backpropagate(closure)
            # DistributedDataParallel may write the next gradients into the same memory.
            at_snapshot = {parameter: gradient.clone() for parameter, gradient in self._gradients().items()}
        loss = self._backpropagate(closure)
        at_x = self._gradients()

        self._update_all(at_x, at_snapshot, weight)
        self._epoch["steps_taken"] += 1
        return loss

    @torch.no_grad()
    def restart_from_tail(self) -> None:
        """Move to the weighted average of the epoch's last iterates (its tail), if such an average was kept.

        `snapshot` calls this first.
        """
        for parameter in self._parameters():
            state = self.state[parameter]
            average = state.pop("tail", None)
            state.pop("tail_weight", None)
            if average is not None and parameter.requires_grad:
                parameter.copy_(average)
        torch.clear_autocast_cache()

    def _update_all(self, at_x: dict[Tensor, Tensor], at_snapshot: dict[Tensor, Tensor], tail_weight: float) -> None:
        """Move every trainable parameter, given the batch's gradients at x and at the snapshot.

        Weight decay is added to the gradient estimates, which are then clipped. `tail_weight` is the new iterate's
        weight in the average that becomes the next snapshot.
        """
        moving = [(x, group) for group in self.param_groups for x in group["params"] if x.requires_grad]
        estimates = {}
        for parameter, group in moving:
            estimate = self._estimate(parameter, at_x.get(parameter), at_snapshot.get(parameter))
            if estimate is not None:
                decay = group["weight_decay"]
                estimates[parameter] = estimate.add_(parameter, alpha=decay) if decay else estimate
        if self._max_grad_norm and estimates:
            length = torch.nn.utils.get_total_norm(list(estimates.values()))
            factor = (self._max_grad_norm / (length + 1e-6)).clamp(max=1)  # as in clip_grad_norm_
            estimates = {
                parameter: estimate.mul_(factor.to(estimate.device)) for parameter, estimate in estimates.items()
            }
        for parameter, group in moving:
            if parameter in estimates:
                state = self.state[parameter]
                descend(*self._step_rule(group), parameter, estimates[parameter], state, float(group["lr"]))
            self._add_to_tail(parameter, tail_weight)
        torch.clear_autocast_cache()

    def _estimate(self, parameter: Tensor, at_x: Tensor | None, at_snapshot: Tensor | None) -> Tensor | None:
        """Return a parameter's estimate ∇f_B(x) − ∇f_B(x̃) + μ as a new tensor, or None if it has no gradient.

        `at_x` and `at_snapshot` are the batch's gradients at the current weights x and at the snapshot x̃, and μ is the
        full gradient. The state's "used" says whether any batch of the snapshot gave this parameter a gradient. Weight
        decay is not included.
        """
        state = self.state[parameter]
        if at_x is None and at_snapshot is None and not state.get("used"):
            return None
        if "full_gradient" in state:
            estimate = torch.zeros_like(parameter) if at_x is None else at_x.clone()
            if at_snapshot is not None:
                estimate.sub_(at_snapshot)
            return estimate.add_(state["full_gradient"])
        if at_x is None:
            return None
        # The parameter was unfrozen or added after the snapshot, so it takes plain gradients until the next snapshot.
        if "snapshot" not in state:
            state["snapshot"] = parameter.clone()
        return at_x.clone()

    def _step_rule(self, group: dict[str, Any]) -> tuple[StepRule, tuple[float, ...]]:
        """Return a parameter group's step rule, and the rule's coefficients."""
        return AdaGrad() if group["adagrad"] else Plain(), ()

    def _add_to_tail(self, parameter: Tensor, weight: float) -> None:
        """Add the parameter's value, with this weight, to the average that becomes the next snapshot.

        The average is kept as a running mean. Unlike a weighted sum, that is still correct if the epoch is cut short,
        and has no rounding error for a parameter that does not move.
        """
        if not weight:
            return
        state = self.state[parameter]
        if "tail" not in state:
            state["tail"] = parameter.clone()
            state["tail_weight"] = 0.0
        state["tail_weight"] += float(weight)
        state["tail"].lerp_(parameter, weight / state["tail_weight"])

    def _scheduled_tail_weight(self) -> float:
        """Return the next iterate's weight in the next snapshot, which is 0 before the epoch's last steps."""
        steps = self._epoch["epoch_steps"]
        taken = self._epoch["steps_taken"]
        if steps is None:
            return 0.0
        if taken >= steps:
            raise RuntimeError(f"The epoch's {steps} steps are taken: call snapshot(), or raise epoch_steps")
        weights = _tail_weights(steps)
        return weights[taken - steps] if steps - taken <= len(weights) else 0.0

    @property
    def _epoch(self) -> dict[str, Any]:
        """The state that belongs to no parameter: the epoch's length, and the steps taken in it."""
        return self.param_groups[0]["svrg"]

    def _parameters(self) -> list[Tensor]:
        return [parameter for group in self.param_groups for parameter in group["params"]]

    def _backpropagate(self, closure: Callable[[], Any]) -> Any:
        """Clear the gradients, call the closure with autograd on, and return its result."""
        for parameter in self._parameters():
            parameter.grad = None
        torch.clear_autocast_cache()  # autocast's cached copies of the weights go stale whenever the weights move
        with torch.enable_grad():
            return closure()

    def _gradients(self) -> dict[Tensor, Tensor]:
        """Return the dense gradient of each parameter that has one."""
        return {p: p.grad.to_dense() for p in self._parameters() if p.grad is not None}

    @contextmanager
    def _at_snapshot(self) -> Iterator[None]:
        """Set the parameters to the snapshot inside the context, and restore them afterwards."""
        moved = [parameter for parameter in self._parameters() if "snapshot" in self.state[parameter]]
        with restored(moved):
            for parameter in moved:
                parameter.copy_(self.state[parameter]["snapshot"])
            yield

    @contextmanager
    def _buffers_kept(self) -> Iterator[None]:
        """Undo any change to the model's buffers, such as batch-norm statistics, on leaving the context."""
        modules = self._model.modules() if self._model is not None else ()
        owned = [(m, name, buffer) for m in modules for name, buffer in m._buffers.items()]
        with restored([buffer for _, _, buffer in owned if buffer is not None]):
            try:
                yield
            finally:
                # A module may replace a buffer instead of changing it in place.
                for module, name, buffer in owned:
                    module._buffers[name] = buffer

    @contextmanager
    def _random_numbers_kept(self) -> Iterator[None]:
        """Rewind torch's random generators on leaving the context, so that the next forward pass has the same noise."""
        with ExitStack() as stack:
            stack.callback(torch.set_rng_state, torch.get_rng_state())
            for device in {parameter.device for parameter in self._parameters() if not parameter.is_cpu}:
                backend = torch.get_device_module(device)
                stack.callback(backend.set_rng_state, backend.get_rng_state(device), device)
            yield


@functools.lru_cache(maxsize=8)
def _tail_weights(epoch_steps: int) -> list[float]:
    """Return the averaging weights of an epoch's last iterates, oldest first."""
    return tail_weights(tail_length(epoch_steps)).tolist()


def _batch_size(batch: Any) -> int:
    """Return the length of the first tensor or array in a batch, which may be nested."""
    while isinstance(batch, Mapping | tuple | list) and batch:
        batch = next(iter(batch.values() if isinstance(batch, Mapping) else batch))
    if not getattr(batch, "shape", None):
        raise TypeError("Cannot tell the size of a batch: pass size= to snapshot()")
    return batch.shape[0]
