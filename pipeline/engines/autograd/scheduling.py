"""Applying a schedule to a torch optimizer's step lengths, and naming whatever else changes them."""

import gc
import inspect
import re
from typing import Any

from tasks.errors import InputError

_SCHEDULER_CLASS = re.compile(r"Scheduler|LR$")  # timm's and transformers' schedulers do not all derive from torch's
_WITHOUT_OUR_SCHEDULE = "set optimizer.schedule=constant optimizer.warmup=0"


class StepLengthScheduler:
    """A scheduler that sets each parameter group's `lr` to a multiple of its initial value.

    Args:
        optimizer: the torch optimizer.
        suspect: what an error blames if `lr` is changed, and no other scheduler is found.

    Attributes:
        initial_lengths: each group's `lr` as it was first seen, since an optimizer may give each a different one.
    """

    def __init__(self, optimizer: Any, suspect: str) -> None:
        self._optimizer = optimizer
        self._suspect = suspect
        self._factor = 1.0
        self.initial_lengths = [_step_length(group) for group in optimizer.param_groups]

    def set_factor(self, factor: float) -> None:
        """Set every group's step length to `factor` times its initial value.

        A step length that something else has changed is left alone while the factor stays the same. If the factor
        changes too, the two conflict, and an InputError is raised. A return to the initial value is no conflict: that
        is what a constant scheduler does at each step, and transformers' Trainer cannot run without a scheduler.
        """
        groups = self._optimizer.param_groups
        self.initial_lengths += map(_step_length, groups[len(self.initial_lengths) :])  # of groups added since
        for group, initial in zip(groups, self.initial_lengths, strict=False):
            length = _step_length(group)
            if initial is not None and length in (initial * self._factor, initial):
                if length != initial * factor:
                    group["lr"] = initial * factor
            elif factor != self._factor:
                raise InputError(self._describe_conflict())
        self._factor = factor

    def resume_at(self, factor: float) -> None:
        """Record the schedule's factor that is already in the groups' `lr`, after they are loaded from a checkpoint."""
        self._factor = factor

    def _describe_conflict(self) -> str:
        """Return the error text that names what else sets the step length, and says how to keep either one."""
        schedulers = _schedulers_of(self._optimizer)
        if not schedulers:
            return (
                f"{self._suspect} sets its own step length, which the optimizer's schedule would overwrite. "
                f"To turn that schedule off, {_WITHOUT_OUR_SCHEDULE}"
            )
        names = " and ".join(sorted(set(map(_name_of, schedulers))))
        removal = 'give Trainer lr_scheduler_type="constant"' if "transformers" in names else "remove it"
        return (
            f"The scheduler {names} sets the learning rate, and so does the optimizer's own schedule. "
            f"Either {removal}, or keep it and {_WITHOUT_OUR_SCHEDULE}"
        )


def _step_length(group: dict[str, Any]) -> float | None:
    """Return a parameter group's `lr`, or None if it has none."""
    return None if group.get("lr") is None else float(group["lr"])


def _schedulers_of(optimizer: Any) -> list[Any]:
    """Return the learning-rate schedulers that act on an optimizer, directly or through a framework's wrapper of it.

    An optimizer does not know its schedulers, so all live objects are searched. That is too slow for anything but an
    error message.
    """
    our_groups = {id(group) for group in optimizer.param_groups}
    objects = gc.get_objects()
    scheduler_classes = set(filter(_is_scheduler_class, set(map(type, objects))))
    schedulers = []
    for candidate in objects:
        if type(candidate) in scheduler_classes:
            groups = getattr(getattr(candidate, "optimizer", None), "param_groups", ())
            if our_groups & set(map(id, groups)):
                schedulers.append(candidate)
    return schedulers


def _is_scheduler_class(kind: type) -> bool:
    return any(_SCHEDULER_CLASS.search(base.__name__) for base in inspect.getmro(kind))


def _name_of(scheduler: Any) -> str:
    """Return a scheduler's class name. Most of transformers' are a `LambdaLR`, so their schedule is named too."""
    name = type(scheduler).__name__
    for function in getattr(scheduler, "lr_lambdas", ()):
        function = getattr(function, "func", function)
        if str(getattr(function, "__module__", "")).startswith("transformers."):
            schedule = function.__name__.removeprefix("_get_").removesuffix("_lambda").removesuffix("_lr")
            return f"{name} (transformers' {schedule})"
    return name
