"""What one command works with: a store, an executor, a record and a progress display."""

import contextlib
import dataclasses
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import FIRST_EXCEPTION, CancelledError, Future, ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any, Literal, Self, TypeVar

from pydantic import PositiveInt

from pipeline.config.parsing import parse_fields
from pipeline.engines.jobs import Job, Trajectory
from pipeline.engines.simd import compiling
from pipeline.execution.threads import Executor, ThreadExecutor, available_cores
from pipeline.storage import addresses, provenance
from pipeline.storage.store import copy_report, open_store, store_note
from pipeline.tracking import navigation
from pipeline.tracking.recorder import Recorder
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
    name: Literal["threads", "dask"] = "threads"
    address: str | None = None


@checked_dataclass
class SessionOptions:
    """Where and how work is done. None of it alters a result, and none of it is recorded."""

    store: str = "mlruns"
    out: str | None = None
    data_dir: str | None = None
    workers: PositiveInt | None = None
    storage: str | None = None
    tracking_uri: str | None = None
    recompute: bool = False
    executor: ExecutorOptions = dataclasses.field(default_factory=ExecutorOptions)


def parse_session(config: dict[str, Any]) -> SessionOptions:
    if isinstance(config.get("device"), list) and not config["workers"]:
        config = config | {"workers": len(config["device"])}
    return parse_fields(SessionOptions, config)


class Session:
    def __init__(
        self, options: SessionOptions, progress: Progress | None = None, overrides: Sequence[str] | None = None
    ) -> None:
        """`overrides` are those of a command. A Python program that calls us has none."""
        addresses.guard(options.storage)
        addresses.guard(options.executor.address)
        self.options = options
        self.overrides = overrides or ()
        self._is_command = overrides is not None
        self.store = open_store(options.store)
        if options.out:
            Path(options.out).expanduser().mkdir(parents=True, exist_ok=True)  # fail before the work, not after
        self.progress = progress or Progress()
        if note := store_note(options.store):
            self.progress.say(note)
        provenance.source_hash()  # now, before anyone can edit what has been imported
        self.recorder = Recorder(self.store, options.tracking_uri)
        self.studies: dict[str, str] = {}  # by key, the name of each that has been checked or begun
        self.current_computations: set[str] = set()  # of the studies that are known to be up to date
        self.has_told_of_failure: set[str] = set()  # the optimizers
        self._executor: Executor | None = None
        self._lock = threading.Lock()
        self._is_closed = False
        self._watching = contextlib.ExitStack()

    def __enter__(self) -> Self:
        self._watching.enter_context(compiling.watched(self.progress.compiling))
        return self

    def __exit__(self, error: object, *_: object) -> None:
        self._is_closed = True
        self._watching.close()
        self.progress.close()
        if self._executor:
            self._executor.close()
        with contextlib.closing(self.recorder):
            if not error and self.recorder.has_begun:
                self.recorder.call(navigation.refresh).result()

    @property
    def executor(self) -> Executor:
        with self._lock:
            if self._is_closed:
                raise CancelledError
            self._executor = self._executor or self._start_executor()
            return self._executor

    def expect(self, task: TaskSpec) -> None:
        """Before its code is imported."""
        code_hashes(outside_code(task))  # of the files as they are now
        if (task.loop or task.has_own_code) and self.options.executor.name == "threads":
            self.executor.expect_users_code(task)

    def load(self, task: TaskSpec) -> Problem:
        self.expect(task)
        problem = load(task, self.options.data_dir)
        self.announce(problem)
        return problem

    def announce(self, problem: Problem) -> None:
        for note in problem.data.notes:
            self.progress.say(f"{problem.spec.name}: {note}")

    def submit(self, problem: Problem, job: Job, is_race: bool = False) -> Future[list[Trajectory]]:
        future = self.executor.submit(problem, job)
        runs = len(job.lanes)
        future.add_done_callback(lambda done: None if done.cancelled() else self.progress.advance(runs, is_race))
        return future

    def waiting(self, message: str) -> None:
        """For a thread that waits for a lock. It must not keep a command from ending."""
        if self._is_closed:
            raise CancelledError
        self.progress.say(message)

    def together(self, work: Callable[[T], R], items: Iterable[T], most: int = _MOST_STUDIES_AT_ONCE) -> list[R]:
        """`work` on all items at once, so that their jobs fill the workers. The first error ends the wait."""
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
        """The folder for this command's files."""
        return Path(self.options.out).expanduser().resolve() if self.options.out else default

    def deliver(self, report: Path) -> Path:
        """The folder where the user is to find a report of the store."""
        if (out := self.out(report)) != report:
            copy_report(report, out)
        return out

    def _start_executor(self) -> Executor:
        workers = self.options.workers or available_cores()
        if self.options.executor.name == "threads":
            return ThreadExecutor(workers, self.progress.say, has_callers_state=not self._is_command)
        try:
            from pipeline.execution.dask_cluster import DaskExecutor
        except ImportError:
            raise InputError("executor=dask needs Dask: install the dask extra") from None
        return DaskExecutor(self.options.executor.address, workers)
