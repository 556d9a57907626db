"""The torch optimizer that `run.make_optimizer` gives to a user's loop."""

import inspect
import itertools
from types import MethodType
from typing import Any

import torch

from pipeline.engines.autograd.optimizers import StepLengthScheduler, members_of, new_optimizer
from pipeline.engines.jobs import Job
from pipeline.methods.schedules.base import Timetable
from pipeline.methods.torch_source import has_train_and_eval
from tasks.errors import InputError


def scheduled_optimizer(job: Job, model: Any, steps: int | None) -> Any:
    """Return the job's method as a torch optimizer whose `step` also applies the schedule and gradient clipping.

    Args:
        job: a job of one trial.
        model: a module, or its parameters unless the optimizer is made by a factory that needs the module.
        steps: the run's length, which only a constant schedule can do without. The decay β takes these steps to be
            `job.passes` passes.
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
    plain_step = optimizer.step
    if any(_needs_closure(member.step) for member in members_of(optimizer)):
        raise InputError(
            f"{job.optimizer} asks for its gradients through a closure, so it needs a torch task, not a loop"
        )
    scheduler = StepLengthScheduler(optimizer, method)
    step_numbers = itertools.count()
    total_steps = steps or 1
    timetable = Timetable.for_run(total_steps, method.warmup)

    def step(_: Any, *arguments: Any, **keywords: Any) -> Any:
        """Set the scheduled step length, clip the gradients, and take the optimizer's step."""
        number = min(next(step_numbers), total_steps - 1)  # a loop that runs longer keeps the last step length
        passes = job.passes * number / total_steps
        scheduler.set_factor(float(method.step_schedule.at(timetable, number, passes, hyperparameters.beta)))
        if method.clip_norm:
            optimized = [x for group in optimizer.param_groups for x in group["params"]]
            torch.nn.utils.clip_grad_norm_(optimized, method.clip_norm)
        return plain_step(*arguments, **keywords)

    optimizer.step = MethodType(step, optimizer)  # as torch's schedulers do, since a wrapper may have no hooks
    for member in filter(has_train_and_eval, members_of(optimizer)):
        member.train()
    return optimizer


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
