"""The torch optimizer that `run.make_optimizer` gives to a user's loop."""

import inspect
from types import MethodType
from typing import Any

import torch

from pipeline.engines.autograd.optimizers import StepLengthScheduler, members_of, new_optimizer
from pipeline.engines.jobs import Job
from pipeline.methods.schedules.base import Timetable
from pipeline.methods.torch_source import has_train_and_eval
from tasks.errors import InputError

_STEPS_TAKEN = "schedule_steps_taken"  # a key in the optimizer's state_dict


def scheduled_optimizer(job: Job, model: Any, steps: int | None) -> Any:
    """Return the job's method as a torch optimizer whose `step` also applies the schedule and gradient clipping.

    Args:
        job: a job of one trial.
        model: a module, or its parameters unless the optimizer is made by a factory that needs the module.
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
    optimizer = new_optimizer(method, hyperparameters, model, parameters, steps or 0)
    if any(_needs_closure(member.step) for member in members_of(optimizer)):
        raise InputError(
            f"{job.optimizer} asks for its gradients through a closure, so it needs a torch task, not a loop"
        )
    scheduled = _Scheduled(optimizer, job, steps or 1)
    # The methods are replaced on the object, as torch's schedulers do, since not every optimizer has step hooks.
    optimizer.step = MethodType(lambda _, *arguments, **keywords: scheduled.step(*arguments, **keywords), optimizer)
    optimizer.state_dict = scheduled.state_dict
    optimizer.load_state_dict = scheduled.load_state_dict
    for member in filter(has_train_and_eval, members_of(optimizer)):
        member.train()
    return optimizer


class _Scheduled:
    """The schedule and the gradient clipping around an optimizer's steps, and their part of its checkpoint."""

    def __init__(self, optimizer: Any, job: Job, total_steps: int) -> None:
        self._optimizer = optimizer
        self._job = job
        self._total_steps = total_steps
        self._timetable = Timetable.for_run(total_steps, job.method.warmup)
        self._scheduler = StepLengthScheduler(optimizer, job.method)
        self._steps_taken = 0
        self._plain_step = optimizer.step
        self._plain_state_dict = getattr(optimizer, "state_dict", dict)
        self._plain_load_state_dict = getattr(optimizer, "load_state_dict", lambda state: None)

    def step(self, *arguments: Any, **keywords: Any) -> Any:
        """Set the scheduled step length, clip the gradients, and take the optimizer's step."""
        self._scheduler.set_factor(self._factor_at(self._steps_taken))
        self._steps_taken += 1
        if clip_norm := self._job.method.clip_norm:
            optimized = [x for group in self._optimizer.param_groups for x in group["params"]]
            torch.nn.utils.clip_grad_norm_(optimized, clip_norm)
        return self._plain_step(*arguments, **keywords)

    def state_dict(self) -> dict[str, Any]:
        """Return the optimizer's state, with the position in the schedule."""
        return self._plain_state_dict() | {_STEPS_TAKEN: self._steps_taken}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore the optimizer's state and the position in the schedule, from what `state_dict` returned."""
        self._plain_load_state_dict({key: value for key, value in state_dict.items() if key != _STEPS_TAKEN})
        if _STEPS_TAKEN in state_dict:
            self._steps_taken = state_dict[_STEPS_TAKEN]
            self._scheduler.resume_at(self._factor_at(self._steps_taken - 1) if self._steps_taken else 1.0)

    def _factor_at(self, step: int) -> float:
        """Return the schedule's multiple of the initial step length. Steps past the stated total keep the last."""
        step = min(step, self._total_steps - 1)
        passes = self._job.passes * step / self._total_steps
        return float(self._job.method.step_schedule.at(self._timetable, step, passes, self._job.lanes[0].beta))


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
