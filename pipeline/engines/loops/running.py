"""Call a user's loop, and make a trajectory of what it reports."""

import contextlib
import importlib
import inspect
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from pipeline.engines.jobs import VALIDATION, Job, Trajectory
from pipeline.engines.loops.reports import Reports
from tasks.errors import InputError
from tasks.problem import Problem
from tasks.user_code import objects, target_configs
from tasks.user_code.random_stream import RandomStream
from tasks.user_code.threads import one_torch_thread


class _Ended(BaseException):
    """It passes through a loop's `except Exception`."""


class Run:
    """What a loop gets first.

    Attributes:
        seed: for all that is random in this run. The global generators of torch, NumPy and `random` are seeded already.
        optimizer: the optimizer's name.
        settings: its settings in this run, by their names in its `space`.
        device: the device of this worker, such as "cpu" or "cuda:1".

    Examples:
        >>> def halve(run):
        ...     for step in range(1, 4):
        ...         run.report(step, objective=run.settings["start"] / 2**step)
        >>> from pipeline import api
        >>> api.tune(loop=halve, optimizer=api.Optimizer("a", space={"start": {"choices": [8]}}), quiet=True).objective
        1.0
    """

    def __init__(self, job: Job, reports: Reports) -> None:
        self.seed = job.seed
        self.optimizer = job.optimizer
        self.device = job.device
        self.settings = _NotedSettings(job.lanes[0].as_configured)
        self._job = job
        self._reports = reports

    def report(self, step: int, /, **measures: Any) -> None:
        """Record numbers at a step. If the run has diverged or is pruned, it does not return.

        `objective`, `validation_loss`, `validation_accuracy`, `test_loss` and `test_accuracy` can be tuned on or
        judged by, and any other name is recorded.
        """
        if self._reports.state == "complete":
            self._reports.add(step, measures)
        if self._reports.state != "complete":
            raise _Ended

    def make_optimizer(self, model: Any, steps: int | None = None) -> Any:
        """The torch optimizer of this run. Its `step` follows the schedule over so many `steps`, and clips."""
        target_configs.require_torch()
        from pipeline.engines.loops.torch_optimizers import scheduled_optimizer

        return scheduled_optimizer(self._job, model, steps)


class _NotedSettings(dict[str, Any]):
    """Notes whether the batch size is read. A shipped optimizer searches one, which only the loop can use."""

    has_given_batch_size = False

    def __getitem__(self, name: str) -> Any:
        self.has_given_batch_size |= name == "batch_size"
        return super().__getitem__(name)

    def __iter__(self) -> Iterator[str]:
        self.has_given_batch_size = True
        return super().__iter__()

    def __getattribute__(self, name: str) -> Any:
        if name in ("items", "values", "copy", "pop"):
            self.has_given_batch_size = True
        return super().__getattribute__(name)

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401


def call_loop(problem: Problem, job: Job) -> Trajectory:
    recipe = dict(problem.spec.loop or {})
    loop = target_configs.resolve(recipe["_target_"])
    name = objects.shown(recipe.pop("_target_"))
    if "torch" in getattr(getattr(loop, "__code__", None), "co_names", ()):
        with contextlib.suppress(ImportError):
            importlib.import_module("torch")  # or the loop would import it too late to be seeded
    has_torch = sys.modules.get("torch") is not None
    threads = one_torch_thread() if has_torch else contextlib.nullcontext()
    with threads, threadpool_limits(1), RandomStream(job.seed).active():
        arguments = target_configs.build(recipe)
        run = Run(job, reports := Reports(job))
        with contextlib.suppress(_Ended), target_configs.blamed(f"The loop {name} failed", "check its code"):
            if inspect.isgenerator(loop(run, *arguments.pop("_args_", ()), **arguments)):
                raise InputError(f"The loop {name} yields; call run.report(step, objective=...) in place of that")
    curves = reports.curves()
    if reports.state == "complete" and not np.isfinite(curves.get(job.pruned_by or "steps", np.nan)).any():
        raise InputError(_unreported(name, job.pruned_by or "objective", curves))
    bare = Trajectory(reports.state, curves)
    finals = {each: bare.final(each) if bare.state == "complete" else None for each in VALIDATION}
    ignores = "batch_size" in run.settings and not run.settings.has_given_batch_size
    return Trajectory(reports.state, curves, **finals, ignores_batch_size=ignores)  # type: ignore[arg-type]


def _unreported(loop: str, wanted: str, curves: dict[str, np.ndarray]) -> str:
    others = [name for name in ("objective", *VALIDATION) if np.isfinite(curves.get(name, np.nan)).any()]
    advice = f", or set search.criterion={others[0]}" if others else ""
    return f"The loop {loop} reported no {wanted}: call run.report(step, {wanted}=...){advice}"
