"""A method as a torch optimizer for a user's loop."""

import inspect
import itertools
from types import MethodType
from typing import Any

import torch

from pipeline.engines.autograd.optimizers import ScheduledLengths, members_of, new_optimizer
from pipeline.engines.jobs import Job
from pipeline.methods.schedules.base import Timetable
from pipeline.methods.torch_source import has_modes
from tasks.errors import InputError


def scheduled_optimizer(job: Job, model: Any, steps: int | None) -> Any:
    """`model` is a module or, unless a factory wants that, its parameters. β counts the run as `job.passes` passes."""
    method = job.method
    (settings,) = job.lanes
    _refuse_what_takes_more(job)
    is_constant = method.step_schedule.name == "constant" or (method.step_schedule.uses_beta and not settings.beta)
    if (steps is None and not (is_constant and not method.warmup)) or (steps is not None and steps < 1):
        raise InputError(f"The schedule of {job.optimizer} needs the run's length: call make_optimizer(model, steps=N)")
    is_module = isinstance(model, torch.nn.Module)
    if method.torch_factory and not is_module:
        raise InputError(f"{job.optimizer} is made from the whole model: give make_optimizer the module")
    parameters = [each for each in model.parameters() if each.requires_grad] if is_module else list(model)
    optimizer = new_optimizer(method, settings, model, parameters, steps or 0)
    plain_step = optimizer.step
    if any(_needs_closure(each.step) for each in members_of(optimizer)):
        raise InputError(
            f"{job.optimizer} asks for its gradients through a closure, so it needs a torch task, not a loop"
        )
    lengths = ScheduledLengths(optimizer, method)
    numbers = itertools.count()
    timetable = Timetable.of(steps or 1, method.warmup)

    def step(_: Any, *arguments: Any, **keywords: Any) -> Any:
        number = min(next(numbers), (steps or 1) - 1)  # a loop that goes on keeps the last length
        lengths.follow(
            float(method.step_schedule.at(timetable, number, job.passes * number / (steps or 1), settings.beta))
        )
        if method.clip_norm:
            held = [each for group in optimizer.param_groups for each in group["params"]]
            torch.nn.utils.clip_grad_norm_(held, method.clip_norm)
        return plain_step(*arguments, **keywords)

    optimizer.step = MethodType(step, optimizer)  # as torch's schedulers do, since a wrapper may have no hooks
    for member in filter(has_modes, members_of(optimizer)):
        member.train()
    return optimizer


def _refuse_what_takes_more(job: Job) -> None:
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
        what = "differentiates its gradients" if method.create_graph else "ends on a random iterate"
        raise InputError(f"{job.optimizer} {what}, which make_optimizer cannot do in your loop: {advice}")


def _needs_closure(step: Any) -> bool:
    arguments = inspect.signature(step).parameters.values()
    return any(each.default is each.empty and each.kind is each.POSITIONAL_OR_KEYWORD for each in arguments)
