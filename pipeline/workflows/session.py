"""What one command works with: a store, an executor, an MLflow recorder and a progress display."""

import contextlib
import dataclasses
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import FIRST_EXCEPTION, CancelledError, Future, ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any, Literal, Self, TypeVar

from pydantic import PositiveInt, StrictBool

from pipeline.config import limits
from pipeline.config.optimizer import Params
from pipeline.config.parsing import parse_fields
from pipeline.config.specs import StudySpec
from pipeline.engines.jobs import Job, Trajectory
from pipeline.engines.simd import compiling
from pipeline.execution.interrupts import on_interrupt
from pipeline.execution.threads import Executor, ThreadExecutor, available_cores
from pipeline.storage import addresses, provenance
from pipeline.storage.store import copy_report, open_store, store_note
from pipeline.tracking import navigation
from pipeline.tracking.recorder import Recorder
from pipeline.tracking.studies import StudyNames, StudyWriter
from pipeline.workflows.live_runs import LiveRuns, PlannedRun, RunHome
from pipeline.workflows.progress import Progress
from tasks.errors import InputError
from tasks.load import load
from tasks.options.checking import checked_dataclass
from tasks.problem import Problem
from tasks.spec import TaskSpec
from tasks.user_code.hashing import code_hashes
from tasks.user_code.target_configs import outside_code

T = TypeVar("T")
R = TypeVar("R")
_MOST_STUDIES_AT_ONCE = 24  # each holds a thread, and two connections if it is stored in PostgreSQL


@checked_dataclass
class ExecutorOptions:
    """The config keys under `executor`, which say where jobs run."""

    name: Literal["threads", "dask"] = "threads"
    address: str | None = None  # of a Dask scheduler; None starts a local cluster


@checked_dataclass
class SessionOptions:
    """The config keys that say where and how work is done. None of them alters a result, and none is recorded."""

    store: str = "mlruns"  # the folder of everything recorded
    out: str | None = None  # a folder for the result and the report; None leaves them in the store
    data_dir: str | None = None  # where the published data sets are kept
    workers: PositiveInt | None = None  # None: one for each core
    storage: str | None = None  # a PostgreSQL address for Optuna, in place of journal files
    tracking_uri: str | None = None  # an MLflow server, in place of the store's database
    recompute: bool = False  # start new studies, even where stored ones are valid
    verify: Literal["auto"] | StrictBool = "auto"  # how stored runs are checked before they are reused
    time_limit: limits.Seconds | None = None  # for the whole command
    keep_files: Literal["all", "selected"] = "all"  # which runs keep their folders when a study ends
    executor: ExecutorOptions = dataclasses.field(default_factory=ExecutorOptions)


def parse_session(config: dict[str, Any]) -> SessionOptions:
    """Read the session's options from a command's config. A list of devices gets a worker for each by default."""
    if isinstance(config.get("device"), list) and not config["workers"]:
        config = config | {"workers": len(config["device"])}
    return parse_fields(SessionOptions, config)


class Session:
    """The store, executor, recorder and progress display of one command or API call. Use it in a `with` block.

    Args:
        options: where and how work is done.
        progress: the display. By default nothing is shown.
        overrides: the Hydra overrides that were typed on the command line, or None for a call from Python.
    """

    def __init__(
        self, options: SessionOptions, progress: Progress | None = None, overrides: Sequence[str] | None = None
    ) -> None:
        addresses.remember_secrets(options.storage)
        addresses.remember_secrets(options.executor.address)
        self.options = options
        self.started = time.monotonic()
        self.overrides = overrides or ()
        self._is_command = overrides is not None
        self.store = open_store(options.store)
        if options.out:
            Path(options.out).expanduser().mkdir(parents=True, exist_ok=True)  # fail before the work, not after
        self.progress = progress or Progress()
        if note := store_note(options.store):
            self.progress.say(note)
        provenance.source_hash()  # cached now, before anyone can edit the files that have been imported
        self.recorder = Recorder(self.store, options.tracking_uri)
        self.live_runs = LiveRuns(self.store, self.recorder, self.progress.say)
        # The files in which this command has saved runs. It does not retry a failed run that it saved itself.
        self.files_saved: set[Path] = set()
        # By name, for each study that this command has begun: where its runs belong on disk and in MLflow.
        self.homes: dict[str, RunHome] = {}
        self.opened_studies: dict[str, str] = {}  # by key, the name of each study that has been checked or begun
        self.current_computations: set[str] = set()  # the journal IDs of the studies that are known to be up to date
        self.optimizers_with_shown_failure: set[str] = set()  # a failed trial's traceback is shown once for each
        self._executor: Executor | None = None
        self._lock = threading.Lock()
        self._is_closed = False
        self._exit_stack = contextlib.ExitStack()

    def __enter__(self) -> Self:
        """Start to notify the progress display when kernels are being compiled, and the recorder of a Ctrl-C."""
        self._exit_stack.enter_context(on_interrupt(self.recorder.interrupt))
        self._exit_stack.enter_context(compiling.watch_compilation(self.progress.compiling))
        return self

    def __exit__(self, error: object, *_: object) -> None:
        """Stop the workers and the recorder. After a success, first refresh the links to the results in MLflow."""
        self._is_closed = True
        self._exit_stack.close()
        self.progress.close()
        if self._executor:
            self._executor.close()
        self.live_runs.close()
        try:
            if not error and self.recorder.has_begun:
                self.recorder.call(navigation.refresh).result()
        finally:
            if error is KeyboardInterrupt:
                self.recorder.interrupt()
            # This status goes to any study or comparison that is still open in MLflow.
            self.recorder.close("KILLED" if error in (None, KeyboardInterrupt) else "FAILED")

    @property
    def executor(self) -> Executor:
        """The executor of jobs, which starts on first use. Once the session is closed, this raises CancelledError."""
        with self._lock:
            if self._is_closed:
                raise CancelledError
            self._executor = self._executor or self._start_executor()
            return self._executor

    def prepare_user_code(self, task: TaskSpec) -> None:
        """Hash any of the user's code that a task names, and start workers for it. Call this before it is imported."""
        code_hashes(outside_code(task))  # cached now, so that the hashes are of the files that get imported
        if (task.loop or task.has_user_code) and self.options.executor.name == "threads":
            self.executor.expect_user_code(task)

    def load(self, task: TaskSpec) -> Problem:
        """Load a task's data, and show the notes on how it was read."""
        self.prepare_user_code(task)
        problem = load(task, self.options.data_dir)
        self.say_data_notes(problem)
        return problem

    def say_data_notes(self, problem: Problem) -> None:
        """Show the notes on how a problem's data was read."""
        for note in problem.data.notes:
            self.progress.say(f"{problem.spec.name}: {note}")

    def begin_study(
        self, problem: Problem, spec: StudySpec, names: StudyNames, on_log_scales: Sequence[str]
    ) -> StudyWriter:
        """List a study in MLflow, note where its runs belong, and return the writer of its results."""
        writer = StudyWriter(self.recorder, problem, spec, names, on_log_scales)
        # The folder is named by the journal's random ID, so that a study that is computed again under the same name
        # does not find the checkpoints of the earlier one.
        folder = self.study_folder(names.key) / "files" / (names.computation or "first")
        self.homes[names.key] = RunHome(folder, spec.run, writer.builder, writer.group, writer.key_of_trial)
        return writer

    def submit_trials(
        self, study: str, problem: Problem, job: Job, params_by_number: dict[int, Params]
    ) -> Future[list[Trajectory]]:
        """Start a job that runs these trials of the named study, for which `begin_study` must have been called."""
        planned = [
            PlannedRun(self.homes[study], "trial", f"{job.optimizer} trial {number}", params)
            for number, params in params_by_number.items()
        ]
        return self.submit(problem, job, planned)

    def submit(
        self, problem: Problem, job: Job, planned: Sequence[PlannedRun] = (), is_unplanned: bool = False
    ) -> Future[list[Trajectory]]:
        """Start a job, and count its runs in the progress display when it ends.

        Args:
            problem: the task with its data.
            job: what to run.
            planned: for each of the job's runs, how MLflow shows it while it is in progress. If empty, none is shown.
            is_unplanned: whether the runs are missing from the progress display's total. This is unrelated to
                `planned`.
        """
        if planned:
            future = self.live_runs.submit(self.executor, problem, job, planned)
        else:
            future = self.executor.submit(problem, job)
        run_count = len(job.lanes)

        def count_runs(done: Future[list[Trajectory]]) -> None:
            if done.cancelled() or done.exception():
                return
            failed = sum(trajectory.state == "failed" for trajectory in done.result())
            self.progress.advance(run_count, is_unplanned, failed)

        future.add_done_callback(count_runs)
        return future

    def waiting(self, message: str) -> None:
        """Show a message on behalf of a thread that is waiting for a lock.

        Once the session is closed, this raises CancelledError, so that the thread does not keep the command alive.
        """
        if self._is_closed:
            raise CancelledError
        self.progress.say(message)

    def map_concurrently(
        self, work: Callable[[T], R], items: Iterable[T], most: int = _MOST_STUDIES_AT_ONCE
    ) -> list[R]:
        """Call `work` on each item in up to `most` threads, and return the results in order.

        The threads mostly wait for the jobs that they submit, and together keep the workers busy. The first error is
        raised at once, without waiting for the other items.
        """
        threads = ThreadPoolExecutor(most, "coordinator")
        futures = [threads.submit(work, item) for item in items]
        try:
            for future in wait(futures, return_when=FIRST_EXCEPTION).done:
                future.result()
            return [future.result() for future in futures]
        finally:
            threads.shutdown(wait=False, cancel_futures=True)

    def study_folder(self, key: str) -> Path:
        return self.store / "studies" / key

    def out(self, default: Path) -> Path:
        """Return the folder for this command's files: the one that `out=` names, or else `default`."""
        return Path(self.options.out).expanduser().resolve() if self.options.out else default

    def deliver(self, report: Path) -> Path:
        """Copy a report's folder from the store to `out=`, if that is set, and return where the user will find it."""
        destination = self.out(report)
        if destination != report:
            copy_report(report, destination)
        return destination

    def _start_executor(self) -> Executor:
        """Start the threads or the Dask client that the options ask for."""
        workers = self.options.workers or available_cores()
        if self.options.executor.name == "threads":
            return ThreadExecutor(workers, self.progress.say, has_callers_state=not self._is_command)
        try:
            from pipeline.execution.dask_cluster import DaskExecutor
        except ImportError:
            raise InputError("executor=dask needs Dask: install the dask extra") from None
        return DaskExecutor(self.options.executor.address, workers)
