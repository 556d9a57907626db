"""The torch optimizer that `run.make_optimizer` gives to a user's loop."""

import functools
import inspect
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch

from pipeline.engines.autograd.combined_optimizer import Closure, CombinedOptimizer, StateDict
from pipeline.engines.autograd.optimizers import members_of, new_optimizer
from pipeline.engines.autograd.scheduling import StepLengthScheduler
from pipeline.engines.jobs import Job
from pipeline.methods.schedules.base import Timetable
from pipeline.methods.torch_source import SHIPPED, has_train_and_eval
from tasks.errors import InputError

# Keys in the optimizer's state_dict.
_STEPS_TAKEN = "schedule_steps_taken"
_INITIAL_LENGTHS = "schedule_initial_lengths"


def scheduled_optimizer(job: Job, model: Any, steps: int | None) -> "ScheduledOptimizer":
    """Return the job's method as a torch optimizer whose `step` also applies the schedule and gradient clipping.

    Args:
        job: a job of one trial.
        model: a module, or its parameters or groups, unless the optimizer is made by a factory.
        steps: the run's length, which every schedule but a constant one needs. A schedule that decays by passes
            treats this many steps as `job.passes` passes.
    """
    method = job.method
    (hyperparameters,) = job.lanes
    _check_usable_in_loop(job)
    schedule = method.step_schedule
    is_constant = schedule.name == "constant" or (schedule.uses_beta and not hyperparameters.beta)
    needs_steps = not is_constant or method.warmup
    if (steps is None and needs_steps) or (steps is not None and steps < 1):
        raise InputError(f"The schedule of {job.optimizer} needs the run's length: call make_optimizer(model, steps=N)")
    is_module = isinstance(model, torch.nn.Module)
    if method.torch_factory and not is_module:
        raise InputError(f"{job.optimizer} is made from the whole model: give make_optimizer the module")

    parameters = [x for x in model.parameters() if x.requires_grad] if is_module else list(model)
    members = members_of(new_optimizer(method, hyperparameters, model, parameters, steps or 0))
    if any(_needs_closure(member.step) for member in members):
        raise InputError(
            f"{job.optimizer} asks for its gradients through a closure, so it needs a torch task, not a loop"
        )
    return _class_for(*map(type, members))(members, job, steps or 1)


@dataclass
class Usage:
    """What a loop has done with its optimizer. The run keeps this, and so does not keep the model in memory."""

    optimizer: str  # its name
    needs_eval: bool  # whether it has other weights for evaluation than for training
    steps_taken: int = 0
    was_evaluated: bool = False  # whether `eval` was called after any step

    def warn_if_never_evaluated(self) -> None:
        """Warn if the loop, which has ended, measured a schedule-free optimizer only at its training weights."""
        if self.needs_eval and self.steps_taken and not self.was_evaluated:
            message = (
                f"The loop never calls optimizer.eval(), so {self.optimizer} is measured at the wrong weights, and its "
                "losses are usually too high. Call optimizer.eval() before you evaluate, and optimizer.train() after"
            )
            warnings.warn_explicit(message, UserWarning, filename="optimizer", lineno=0)


class ScheduledOptimizer(CombinedOptimizer):
    """A torch optimizer that applies a job's schedule and gradient clipping around the steps of its members.

    Lightning calls these methods on a wrapper, which reads attributes from this object but would keep an assignment to
    itself. Whatever changes is therefore held in `usage` and in the scheduler.
    """

    def __init__(self, members: Sequence[Any], job: Job, total_steps: int) -> None:
        super().__init__(members)
        self._job = job
        self._total_steps = total_steps
        source = job.method.torch_source
        suspect = f"The loop or {source}" if source and source not in SHIPPED else "The loop"
        self._scheduler = StepLengthScheduler(CombinedOptimizer(members), suspect)  # `self` would make a cycle
        self.usage = Usage(job.optimizer, needs_eval=any(map(has_train_and_eval, members)))
        self.train()

    def __getstate__(self) -> dict[str, Any]:
        names = ("_job", "_total_steps", "_scheduler", "usage")
        return super().__getstate__() | {name: getattr(self, name) for name in names}

    def __reduce__(self) -> tuple[Any, ...]:
        # pickle cannot find a class from `_class_for` by its name.
        return _empty_optimizer, tuple(map(type, self.members)), self.__getstate__()

    def eval(self) -> None:
        """Move the parameters to the point where the model is evaluated, until `train` is called."""
        self.usage.was_evaluated |= self.usage.steps_taken > 0
        super().eval()

    def _step(self, closure: Closure | None, *arguments: Any, **keywords: Any) -> Any:
        """Set the scheduled step length, and take a step on the clipped gradients."""
        self._scheduler.set_factor(self._factor_at(self.usage.steps_taken))
        self.usage.steps_taken += 1
        if closure is None:
            self._clip()
        elif self._job.method.clip_norm:
            closure = functools.partial(self._call_and_clip, closure)
        return super()._step(closure, *arguments, **keywords)

    def _call_and_clip(self, closure: Closure) -> Any:
        """Call a closure, clip the gradients that it has computed, and return its loss."""
        loss = closure()
        self._clip()
        return loss

    def _clip(self) -> None:
        """Clip the gradients, if the method asks for that."""
        if clip_norm := self._job.method.clip_norm:
            torch.nn.utils.clip_grad_norm_([x for group in self.param_groups for x in group["params"]], clip_norm)

    def _state_dict(self) -> StateDict:
        """Return the members' state, with the position in the schedule."""
        schedule = {_STEPS_TAKEN: self.usage.steps_taken, _INITIAL_LENGTHS: list(self._scheduler.initial_lengths)}
        return super()._state_dict() | schedule

    def _load_state_dict(self, whole: StateDict) -> None:
        """Restore the members' state, and the position in the schedule if the checkpoint has it."""
        super()._load_state_dict({key: whole[key] for key in whole if key not in (_STEPS_TAKEN, _INITIAL_LENGTHS)})
        if _INITIAL_LENGTHS in whole:
            self._scheduler.initial_lengths = list(whole[_INITIAL_LENGTHS])
        if _STEPS_TAKEN in whole:
            steps = self.usage.steps_taken = whole[_STEPS_TAKEN]
            self._scheduler.resume_at(self._factor_at(steps - 1) if steps else 1.0)

    def _factor_at(self, step: int) -> float:
        """Return the schedule's multiple of the initial step length. Steps past the stated total keep the last."""
        method = self._job.method
        step = min(step, self._total_steps - 1)
        passes = self._job.passes * step / self._total_steps
        timetable = Timetable.for_run(self._total_steps, method.warmup)
        return float(method.step_schedule.at(timetable, step, passes, self._job.lanes[0].beta))


@functools.cache
def _class_for(*member_classes: type) -> type[ScheduledOptimizer]:
    """Return the class of a scheduled optimizer with these members. With one member, it derives from that one's class.

    A loop may then ask `isinstance(optimizer, torch.optim.SGD)`. Attributes and methods that only the member's class
    has are forwarded to the member.
    """
    if len(member_classes) > 1:
        return ScheduledOptimizer
    (member_class,) = member_classes

    def from_member(name: str) -> property:
        return property(lambda self: getattr(self.members[0], name))

    added = [name for name in dir(member_class) if not (name.startswith("__") or hasattr(ScheduledOptimizer, name))]
    attributes = {name: from_member(name) for name in added} | {"__setstate__": ScheduledOptimizer.__setstate__}
    return type(member_class.__name__, (ScheduledOptimizer, member_class), attributes)


def _empty_optimizer(*member_classes: type) -> ScheduledOptimizer:
    """Return a scheduled optimizer without any state, for pickle or `copy` to fill."""
    return object.__new__(_class_for(*member_classes))


def _check_usable_in_loop(job: Job) -> None:
    """Raise an InputError if the method needs more than a user's loop gives it, which is one plain gradient a step."""
    method = job.method
    advice = "choose an optimizer that takes plain gradients, such as sgd, momentum, adagrad or adam"
    if method.solver == "loop":
        raise InputError(
            f"{job.optimizer} has no `method`, so the loop must make it from run.optimizer and run.settings"
        )
    if method.solver:
        raise InputError(f"{job.optimizer} runs a loop of its own, so make_optimizer cannot give it to yours: {advice}")
    if method.estimator.takes_snapshots:
        raise InputError(
            f"{job.optimizer} needs full gradients, which make_optimizer cannot take in your loop: {advice}"
        )
    if method.create_graph or method.output != "last":
        reason = "differentiates its gradients" if method.create_graph else "ends on a random iterate"
        raise InputError(f"{job.optimizer} {reason}, which make_optimizer cannot do in your loop: {advice}")


def _needs_closure(step: Any) -> bool:
    """Return whether an optimizer's `step` method has a required argument."""
    arguments = inspect.signature(step).parameters.values()
    return any(
        argument.default is argument.empty and argument.kind is argument.POSITIONAL_OR_KEYWORD for argument in arguments
    )
