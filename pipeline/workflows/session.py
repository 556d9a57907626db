"""What one command works with: a store, an executor, a record and a progress display."""

import contextlib
import dataclasses
import functools
import math
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any, Literal, Self, TypeVar

from pydantic import PositiveInt

from pipeline.cli.progress import Progress, Work
from pipeline.config.parsing import parse
from pipeline.engines.jobs import Job, Trajectory
from pipeline.engines.simd import compiling
from pipeline.execution.offloading import Offloader
from pipeline.execution.rehearsal import Rehearsal
from pipeline.execution.threads import Executor, ThreadExecutor, available_cores
from pipeline.storage import addresses
from pipeline.storage.store import open_store, store_note
from pipeline.tracking.background import TrackingThread
from tasks.errors import InputError
from tasks.load import load
from tasks.options.checking import checked_dataclass
from tasks.problem import Problem
from tasks.spec import TaskSpec

T = TypeVar("T")
R = TypeVar("R")
_MOST_STUDIES_AT_ONCE = 24  # each holds a thread, and two connections if it is stored in PostgreSQL
_MOST_BYTES_TO_REHEARSE = 1 << 26  # the other process gets a copy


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
    executor: ExecutorOptions = dataclasses.field(default_factory=ExecutorOptions)


def parse_session(config: dict[str, Any]) -> SessionOptions:
    return parse(
        SessionOptions,
        {f.name: config[f.name] for f in dataclasses.fields(SessionOptions) if f.name in config},
    )


class Session:
    def __init__(self, options: SessionOptions, quiet: bool = False) -> None:
        addresses.guard(options.storage)
        addresses.guard(options.executor.address)
        self.options = options
        self.store = open_store(options.store)
        if options.out:
            Path(options.out).expanduser().mkdir(parents=True, exist_ok=True)  # fail before the work, not after
        self.progress = Progress(quiet)
        if note := store_note(options.store):
            self.progress.say(note)
        self.tracking = TrackingThread(self.store, options.tracking_uri)
        self._executor: Executor | None = None
        self._lock = threading.Lock()
        spare = self._workers if self._workers > 1 else 0
        self.proposing, self.reporting = Offloader(spare), Offloader(min(1, spare), patience=math.inf)
        self._rehearsal, self._watching = Rehearsal(), contextlib.ExitStack()

    def __enter__(self) -> Self:
        self._watching.enter_context(compiling.watched(self._compiling))
        return self

    def __exit__(self, *_: object) -> None:
        self._watching.close()
        self._rehearsal.close()
        self.proposing.close()
        self.reporting.close()
        self.progress.close()
        if self._executor:
            self._executor.close()
        self.tracking.close()

    def load(self, task: TaskSpec) -> Problem:
        problem = load(task, self.options.data_dir)
        self.announce(problem)
        return problem

    def announce(self, problem: Problem) -> None:
        for note in problem.data.notes:
            self.progress.say(f"{problem.spec.name}: {note}")

    def submit(self, problem: Problem, job: Job, is_race: bool = False) -> Future[list[Trajectory]]:
        with self._lock:
            self._executor = self._executor or self._start_executor()
        future = self._executor.submit(problem, job)
        work = Work.of(len(job.lanes), len(job.lanes))
        future.add_done_callback(lambda done: None if done.cancelled() else self.progress.advance(work, is_race))
        return future

    def rehearse(self, work: Callable[..., object], problem: Problem, *arguments: object) -> None:
        """Name a short piece of work that needs kernels which this command will need later."""
        if problem.data.nbytes <= _MOST_BYTES_TO_REHEARSE:
            self._rehearsal.add(functools.partial(work, problem, *arguments))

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

    @property
    def has_computed(self) -> bool:
        return self._executor is not None

    @property
    def _workers(self) -> int:
        return self.options.workers or available_cores()

    def _compiling(self, is_compiling: bool) -> None:
        self.progress.compiling(is_compiling)
        if is_compiling and self._workers > 1 and self.options.executor.name == "threads":
            self._rehearsal.start()

    def _start_executor(self) -> Executor:
        if self.options.executor.name == "threads":
            return ThreadExecutor(self._workers, self.progress.say)
        try:
            from pipeline.execution.dask_cluster import DaskExecutor
        except ImportError:
            raise InputError("executor=dask needs Dask: install the dask extra") from None
        return DaskExecutor(self.options.executor.address, self._workers)
