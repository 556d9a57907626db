"""The `run` object that a user's loop receives, and the call that turns the loop's reports into a trajectory."""

import contextlib
import dataclasses
import importlib
import inspect
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from pipeline.engines.jobs import Job, Trajectory
from pipeline.engines.loops import active_run
from pipeline.engines.loops.attempt import Attempt
from pipeline.engines.loops.command.running import run_command
from pipeline.engines.loops.reports import Reports, missing_metric_message
from tasks.errors import CodeFailed, InputError
from tasks.problem import Problem
from tasks.user_code import objects, target_configs
from tasks.user_code.random_stream import RandomStream
from tasks.user_code.threads import one_torch_thread


class _StopLoop(BaseException):
    """The signal that stops a user's loop. It is a BaseException so that `except Exception` does not catch it."""


class Run:
    """The first argument of a user's training loop: one run's hyperparameters and seed, and a way to report metrics.

    Attributes:
        seed: the seed of this run. The global generators of torch, NumPy and `random` are seeded with it already.
        optimizer: the optimizer's name.
        settings: the hyperparameters of this run, by their names in the optimizer's `space`.
        device: the device of this worker, such as "cpu" or "cuda:1".
        dir: a folder for this run's files. It is empty at first, and has the same files when an interrupted run starts
            again, so that the loop can load its checkpoint.
        id: the ID of this run in MLflow. That run is also the active one for `mlflow.*` calls in the loop.

    Examples:
        >>> def halve(run):
        ...     for step in range(1, 4):
        ...         run.report(step, objective=run.settings["start"] / 2**step)
        >>> from pipeline import api
        >>> api.tune(loop=halve, optimizer=api.Optimizer("a", space={"start": {"choices": [8]}}), quiet=True).objective
        1.0
    """

    def __init__(self, job: Job, reports: Reports, attempt: Attempt) -> None:
        self.seed = job.seed
        self.optimizer = job.optimizer
        self.device = job.device
        self.settings = _TrackedHyperparameters(job.lanes[0].as_configured)
        self._job = job
        self._reports = reports
        self._attempt = attempt
        self._optimizer_usages: list[Any] = []  # of the optimizers that `make_optimizer` has returned

    @property
    def dir(self) -> Path:
        """The folder for this run's files."""
        return self._attempt.folder

    @property
    def id(self) -> str:
        """The ID of this run in MLflow."""
        return active_run.active_scratch_id(self._attempt) or self._attempt.run_id

    def report(self, step: int, /, **metrics: Any) -> None:
        """Record metrics at a step. If the run has diverged or is pruned, this ends the loop and does not return.

        A study can be tuned on any of them with `search.metric`, except on one called `test_*`. A name that is no
        Python identifier is given as in `run.report(step, **{"recall@10": value})`.
        """
        if self._reports.state == "complete":
            self._reports.add(step, metrics)
        if self._reports.state != "complete":
            raise _StopLoop

    def make_optimizer(self, model: Any, steps: int | None = None) -> Any:
        """Return this run's torch optimizer for a module or its parameters.

        The optimizer's `step` follows the step-length schedule, which is spread over `steps` steps, and clips the
        gradients if the config asks for that. Call its `eval` before you evaluate the model, and `train` afterwards.
        """
        target_configs.require_torch()
        from pipeline.engines.loops.torch_optimizers import scheduled_optimizer

        optimizer = scheduled_optimizer(self._job, model, steps)
        self._optimizer_usages.append(optimizer.usage)
        return optimizer


class _TrackedHyperparameters(dict[str, Any]):
    """A dict of hyperparameters that notes whether the loop may have read `batch_size`.

    The built-in optimizers search over a batch size, but only the loop can apply it, so a loop that never reads it
    is flagged.
    """

    was_batch_size_read = False

    def __getitem__(self, name: str) -> Any:
        self.was_batch_size_read |= name == "batch_size"
        return super().__getitem__(name)

    def __iter__(self) -> Iterator[str]:
        """Iterate over the names, and count `batch_size` as read, since the loop may be copying every value."""
        self.was_batch_size_read = True
        return super().__iter__()

    def __getattribute__(self, name: str) -> Any:
        """Count `batch_size` as read when the loop uses a dict method that can expose any value."""
        if name in ("items", "values", "copy", "pop"):
            self.was_batch_size_read = True
        return super().__getattribute__(name)

    def get(self, name: str, default: Any = None) -> Any:
        """Look a name up through `__getitem__`, which `dict.get` would bypass, so that the read is noted."""
        return self[name] if name in self else default  # noqa: SIM401


def run_loop_job(problem: Problem, job: Job, cancelled: threading.Event | None) -> list[Trajectory]:
    """Run the user's loop or command for each of a job's trials. A loop is cancelled only by ending its process."""
    return [_run_trial(problem, job.with_lanes([lane]), cancelled) for lane in range(len(job.lanes))]


def _run_trial(problem: Problem, job: Job, cancelled: threading.Event | None) -> Trajectory:
    """Run a job of one trial to its end, reusing the result or the progress of an earlier attempt at it."""
    with contextlib.closing(Attempt(job)) as attempt:
        if finished := attempt.finished_result():
            return finished
        attempt.begin()
        if problem.spec.command:
            outcome = run_command(problem.spec, job, attempt, cancelled)
            if not isinstance(outcome, Reports):
                return Trajectory.from_failure(outcome)
            trajectory = _reported_trajectory(outcome, attempt)
        else:
            trajectory = _call_loop(problem, job, attempt)
        attempt.save_result(trajectory)
        return trajectory


def _call_loop(problem: Problem, job: Job, attempt: Attempt) -> Trajectory:
    """Call the user's loop for a job of one trial, seeded and on one thread, and return the trial's trajectory."""
    target_config = dict(problem.spec.loop or {})
    loop = target_configs.resolve(target_config["_target_"])
    name = objects.path_for_display(target_config.pop("_target_"))
    _import_torch_if_used(loop)
    has_torch = sys.modules.get("torch") is not None
    threads = one_torch_thread() if has_torch else contextlib.nullcontext()
    random_stream = RandomStream(job.seed)
    with active_run.activated(attempt), threads, threadpool_limits(1), random_stream.active():
        arguments = target_configs.build(target_config)
        reports = Reports(job, attempt.earlier_points, attempt.add_point)
        run = Run(job, reports, attempt)
        with (
            contextlib.suppress(_StopLoop),
            target_configs.blame_user_code(f"The loop {name} failed", "check its code"),
        ):
            returned = loop(run, *arguments.pop("_args_", ()), **arguments)
            if inspect.isgenerator(returned):
                raise InputError(f"The loop {name} yields; call run.report(step, objective=...) in place of that")
            for usage in run._optimizer_usages:
                usage.warn_if_never_evaluated()

    curves = reports.curves()
    is_complete = reports.state == "complete"
    # The loop must report the metric that is tuned on. Without one, any report will do, and each adds to "steps".
    if is_complete and not _has_values(curves, job.pruning_metric or "steps"):
        raise CodeFailed(missing_metric_message(name, job.pruning_metric or "objective", curves))
    return dataclasses.replace(
        _reported_trajectory(reports, attempt),
        generator_states=random_stream.global_state_hashes(),
        ignores_batch_size="batch_size" in run.settings and not run.settings.was_batch_size_read,
    )


def _reported_trajectory(reports: Reports, attempt: Attempt) -> Trajectory:
    """Return the trajectory of a run that has made these reports."""
    curves = reports.curves()
    is_complete = reports.state == "complete"
    reported = Trajectory(reports.state, curves, is_reported=True)
    return Trajectory(
        state=reports.state,
        curves=curves,
        is_reported=True,
        validation_loss=reported.final("validation_loss") if is_complete else None,
        validation_accuracy=reported.final("validation_accuracy") if is_complete else None,
        divergence=reports.divergence,
        timing=attempt.timing,
    )


def _import_torch_if_used(loop: Any) -> None:
    """Import torch if the loop's code names it. An import inside the loop would come too late to be seeded."""
    code = getattr(loop, "__code__", None)
    if "torch" in getattr(code, "co_names", ()):
        with contextlib.suppress(ImportError):
            importlib.import_module("torch")


def _has_values(curves: dict[str, np.ndarray], metric: str) -> bool:
    """Return whether the metric was reported at any step."""
    return bool(np.isfinite(curves.get(metric, np.nan)).any())
