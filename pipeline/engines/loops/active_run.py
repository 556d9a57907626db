"""Making a trial's run the active run of MLflow, for a user's loop that calls `mlflow.log_metric` and the like.

This module never imports MLflow. It waits for the user's code to do so, and then wraps five of its functions:

    start_run, end_run     so that a script's own `with mlflow.start_run():` stays on the trial's run
    log_param, log_params  so that a param that clashes with one of the run's is renamed instead of refused
    set_tracking_uri       so that a script that records on another server goes on doing that

Outside `activated`, the wrappers simply call the original functions.

A Python program that `task.command` starts loads this file by its path, so it must import only the standard library.
"""

import contextlib
import functools
import importlib.machinery
import os
import sys
import tempfile
import uuid
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple, Protocol

_RENAMED_PARAM_PREFIX = "user."
MLFLOW_VARIABLES = ("MLFLOW_TRACKING_URI", "MLFLOW_EXPERIMENT_ID", "MLFLOW_EXPERIMENT_NAME", "MLFLOW_RUN_ID")
# Tells a program's processes the trial's run. MLFLOW_RUN_ID will not do, as MLflow deletes that variable.
TRIAL_RUN_VARIABLE = "PIPELINE_MLFLOW_RUN_ID"


class Attempt(Protocol):
    """What is needed of one call of a user's loop or program."""

    @property
    def tracking_uri(self) -> str | None:
        """Where the trial's MLflow run is, or None for a run that is not recorded."""

    @property
    def run_id(self) -> str:
        """The ID of that run, or a made-up one."""


class _ProgramAttempt(NamedTuple):
    """The attempt to which this process belongs, if it is a program that `task.command` has started."""

    tracking_uri: str | None
    run_id: str


class _Mlflow:
    """The imported `mlflow` module with its wrapped functions, and the run that is active in it for an attempt."""

    def __init__(self, module: Any) -> None:
        self._module = module
        self._fluent = module.tracking.fluent
        self._is_scratch = False
        self._user_uri: str | None = None  # the script's tracking URI, while a temporary database replaces it
        self.run: Any = None  # the trial's MLflow run, while it is active
        self._start_run = self._wrap("start_run", self.start_run)
        self._end_run = self._wrap("end_run", self.end_run)
        self._log_params = self._wrap("log_params", self.log_params)
        self._log_param = self._wrap("log_param", self.log_param)
        self._set_tracking_uri = self._wrap("set_tracking_uri", self.set_tracking_uri)

    def _wrap(self, name: str, replacement: Callable[..., Any]) -> Any:
        """Replace one of MLflow's functions, for users and for MLflow itself, and return the original."""
        original = getattr(self._module, name)
        wrapper = functools.wraps(original)(lambda *arguments, **keywords: replacement(*arguments, **keywords))
        for module in (self._module, self._fluent):
            if getattr(module, name, None) is original:
                setattr(module, name, wrapper)
        return original

    def activate(self, attempt: Attempt) -> None:
        """Make the trial's MLflow run the active run, for one call of the user's loop (an attempt).

        An attempt without a tracking URI is a scratch run, such as a check before tuning, and must not be recorded. It
        gets a new run in a temporary database, so that the loop's `mlflow.*` calls still work.
        """
        self._end_user_runs()
        if attempt.tracking_uri:
            os.environ["MLFLOW_TRACKING_URI"] = attempt.tracking_uri
            self._resume_if_exists(attempt.run_id)
            return
        folder = Path(_scratch_folder().name)
        scratch_uri = f"sqlite:///{folder / 'mlflow.db'}"
        os.environ["MLFLOW_TRACKING_URI"] = scratch_uri
        if self._module.get_tracking_uri() != scratch_uri:
            self._user_uri = self._module.get_tracking_uri()
            self._set_tracking_uri(scratch_uri)
        self._is_scratch = True
        client = self._module.MlflowClient()
        experiment_id = client.create_experiment(attempt.run_id, folder.as_uri())
        self._resume_if_exists(client.create_run(experiment_id).info.run_id)

    def deactivate(self) -> None:
        """End the runs that the user's loop left open, and make the trial's run inactive without finishing it."""
        self._end_user_runs()
        if self.run:
            self.run = None
            self._end_run("RUNNING")  # the main process sets the final status when it records the result
            self._end_user_runs()
        if self._user_uri:
            self._set_tracking_uri(self._user_uri)
        self._user_uri = None
        self._is_scratch = False

    def _resume_if_exists(self, run_id: str) -> None:
        """Make a run active, unless the script has chosen a tracking server that does not have it."""
        try:
            self._module.get_run(run_id)
        except self._module.MlflowException as error:
            if error.error_code != "RESOURCE_DOES_NOT_EXIST":
                raise
            os.environ.pop("MLFLOW_EXPERIMENT_ID", None)
            warnings.warn_explicit(
                "Your code calls mlflow.set_tracking_uri, so what it logs goes there and not to the trial's run. "
                "To have both in one place, give that address as tracking_uri=",
                UserWarning,
                filename="mlflow",
                lineno=0,
            )
            return
        # MLflow refuses to resume a run outside the experiment that the script has set.
        user_experiment = self._fluent._active_experiment_id
        self._fluent._active_experiment_id = None
        self.run = self._start_run(run_id=run_id)
        self._fluent._active_experiment_id = user_experiment
        os.environ["MLFLOW_EXPERIMENT_ID"] = self.run.info.experiment_id  # for nested runs and logged models

    def _end_user_runs(self) -> None:
        """End the MLflow runs that the user's code started, until the trial's run or no run is the active one."""
        while self._module.active_run() and not self._is_on_top:
            self._end_run()

    @property
    def _is_on_top(self) -> bool:
        """Whether the trial's run is MLflow's active run, with no run of the user's nested in it."""
        return self.run is not None and self._module.active_run() is self.run

    def start_run(
        self, run_id: str | None = None, experiment_id: Any = None, run_name: Any = None, *more: Any, **keywords: Any
    ) -> Any:
        """Stand in for `mlflow.start_run`, and return the trial's run where the script asks for a new one.

        If the script asks for a nested run, or for another run by its ID, that run is nested in the trial's. While the
        trial's run is not the active one, the call goes to MLflow unchanged.
        """
        if os.environ.get("MLFLOW_RUN_ID", "") == os.environ.get(TRIAL_RUN_VARIABLE):
            del os.environ["MLFLOW_RUN_ID"]  # MLflow would resume the trial's run in place of any new one
        if not self._is_on_top:
            return self._start_run(run_id, experiment_id, run_name, *more, **keywords)
        is_nested = more[0] if more else keywords.get("nested")  # `nested` is MLflow's fourth positional argument
        if is_nested or run_id not in (None, self.run.info.run_id):
            return self._start_run(run_id, experiment_id, run_name, **keywords | {"nested": True})
        if keywords.get("tags"):
            self._module.set_tags(keywords["tags"])
        return self.run

    def end_run(self, *arguments: Any, **keywords: Any) -> None:
        """Stand in for `mlflow.end_run`, and end the active run unless it is the trial's, which must stay open."""
        if not self._is_on_top:
            self._end_run(*arguments, **keywords)

    def log_param(self, key: str, value: Any, *arguments: Any, **keywords: Any) -> Any:
        """Stand in for `mlflow.log_param`, and rename the param if the trial's run has it with another value."""
        for name in self._without_clashes({key: value}):
            return self._log_param(name, value, *arguments, **keywords)
        return value  # the new name clashes too, so nothing is logged

    def log_params(self, params: Mapping[str, Any], *arguments: Any, **keywords: Any) -> Any:
        """Stand in for `mlflow.log_params`, and rename each param that the trial's run has with another value."""
        return self._log_params(self._without_clashes(params), *arguments, **keywords)

    def _without_clashes(self, params: Mapping[str, Any]) -> Mapping[str, Any]:
        """Return the params, with a prefix on each name that the trial's run already has with another value.

        MLflow refuses to change a param's value. If the prefixed name clashes too, because an interrupted attempt at
        this run logged it, the param is left out.
        """
        if not self._is_on_top:
            return params
        existing = self.run.data.params
        renamed = {}
        for key, value in params.items():
            names = (key, _RENAMED_PARAM_PREFIX + str(key))
            if usable_names := [name for name in names if existing.get(name, str(value)) == str(value)]:
                renamed[usable_names[0]] = value
        return renamed

    def set_tracking_uri(self, uri: Any) -> None:
        """Stand in for `mlflow.set_tracking_uri`, and keep the trial's run active if the new server has that run.

        The call is ignored in a scratch run, such as a check before tuning, which must not write to any real server.
        """
        if self._is_scratch:
            return
        run = self.run
        if run:
            self.deactivate()
        self._set_tracking_uri(uri)
        if run:
            self._resume_if_exists(run.info.run_id)


class _ImportHook:
    """A finder for `sys.meta_path` that wraps MLflow as soon as it is imported, before any name is taken from it."""

    def __init__(self) -> None:
        self.mlflow: _Mlflow | None = None
        self.attempt: Attempt | None = None  # the one that is running

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        """Return the usual spec of `mlflow`, with a loader that also calls `on_import`. Ignore other modules."""
        spec: Any = importlib.machinery.PathFinder.find_spec(name) if name == "mlflow" else None
        if spec is None or spec.loader is None:
            return None
        execute = spec.loader.exec_module

        def execute_and_wrap(module: Any) -> None:
            execute(module)
            self.on_import(module)

        spec.loader.exec_module = execute_and_wrap
        return spec

    def on_import(self, module: Any) -> None:
        """Wrap the functions of the freshly imported MLflow, and if a trial is running, make its run the active one."""
        self.mlflow = _Mlflow(module)
        if not self.attempt:
            return
        try:
            self.mlflow.activate(self.attempt)
        except Exception as error:
            if not isinstance(self.attempt, _ProgramAttempt):
                raise
            # A program's own version of MLflow may be unable to open the store, which must not break its import.
            for name in MLFLOW_VARIABLES:
                os.environ.pop(name, None)
            print(f"This MLflow cannot open the trial's run, and logs where it would by itself: {error}", flush=True)


@functools.cache
def install_hook() -> _ImportHook:
    """Return the one hook that wraps MLflow's functions on import. Call this before the user's code is imported."""
    hook = _ImportHook()
    if "mlflow" in sys.modules:
        hook.on_import(importlib.import_module("mlflow"))
    else:
        sys.meta_path.insert(0, hook)
    return hook


def install_hook_in_program() -> _ImportHook:
    """Return the hook of a program that `task.command` has started. The trial's run stays active until it exits."""
    hook = install_hook()
    if run_id := os.environ.get(TRIAL_RUN_VARIABLE):
        hook.attempt = _ProgramAttempt(os.environ.get("MLFLOW_TRACKING_URI"), run_id)
    else:
        hook.attempt = _ProgramAttempt(None, uuid.uuid4().hex)
    return hook


@contextlib.contextmanager
def activated(attempt: Attempt) -> Iterator[None]:
    """Make the trial's MLflow run the active run while the block calls the user's loop.

    MLflow is not imported here. If the loop imports it inside the block, the run is activated at that moment. MLflow's
    environment variables are set aside for the block, and restored afterwards.
    """
    hook = install_hook()
    outer_variables = {name: os.environ.pop(name) for name in MLFLOW_VARIABLES if name in os.environ}
    if attempt.tracking_uri:
        os.environ["MLFLOW_TRACKING_URI"] = attempt.tracking_uri  # for the programs that the loop starts
    hook.attempt = attempt
    try:
        if hook.mlflow:
            hook.mlflow.activate(attempt)
        yield
    finally:
        hook.attempt = None
        if hook.mlflow:
            hook.mlflow.deactivate()
        for name in MLFLOW_VARIABLES:
            os.environ.pop(name, None)
        os.environ.update(outer_variables)


def active_scratch_id(attempt: Attempt) -> str | None:
    """Return the ID of the temporary MLflow run that an unrecorded (scratch) run has.

    The result is None for a recorded run, and if the user's code has not imported MLflow.
    """
    mlflow = install_hook().mlflow
    return mlflow.run.info.run_id if mlflow and mlflow.run and not attempt.tracking_uri else None


@functools.cache
def _scratch_folder() -> tempfile.TemporaryDirectory[str]:
    """Return the folder of the temporary MLflow database for runs that are not recorded.

    A process has only one, because creating a database takes seconds.
    """
    return tempfile.TemporaryDirectory(prefix="svrg-pipeline-", ignore_cleanup_errors=True)
