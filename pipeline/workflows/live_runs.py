"""Following the runs that are in progress, so that MLflow shows them while they run.

A thread reads each submitted run's files (see `engines/run_files.py`), shows its output and warnings, and sends its
new points to the recorder. A run gets its MLflow run once it has lasted some seconds, or when its code asks for it. A
quick run never does, unless it fails or leaves output or files. It is recorded later, with many others at once.

A trajectory's `live_key` names that MLflow run, which then becomes the record of the result.
"""

import contextlib
import dataclasses
import functools
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import NamedTuple

from pipeline.config.optimizer import Params
from pipeline.config.specs import RunSpec
from pipeline.engines.jobs import Job, Trajectory
from pipeline.engines.run_files import Point, RunFiles, RunLog, file_size, read_from
from pipeline.execution.threads import Executor
from pipeline.storage.store import digest
from pipeline.tracking.client import Client
from pipeline.tracking.entries import EntryBuilder
from pipeline.tracking.recorder import Recorder
from pipeline.tracking.schema import Curves, Group, LiveUpdate, RunOutput
from tasks.atomic_write import write_atomically
from tasks.problem import Problem

_SECONDS_BEFORE_LIVE = 2.0
_SECONDS_BETWEEN_READS = 0.05  # of a user's loop, which may be waiting for its run's ID
_SECONDS_BETWEEN_UPDATES = 1.0
_SECONDS_BETWEEN_OUTPUT_UPLOADS = 30.0
_NOT_SHARED = "Dask's workers do not share the store's disk, so each run's folder stays on the worker that ran it"
_NOT_REACHED = ", and mlflow.* calls in your loop are not recorded; give a server as tracking_uri= for those"


@dataclasses.dataclass(frozen=True)
class RunHome:
    """Where the runs of one study, or a single run, belong on disk and in MLflow."""

    folder: Path  # holds their `RunFiles`
    spec: RunSpec
    builder: EntryBuilder
    parent: Group | None  # the study in MLflow; None for a single run

    @functools.cached_property
    def is_user_loop(self) -> bool:
        """Whether the runs are the user's code, which may print, save files, be resumed and ask for its ID."""
        return self.spec.engine_kind.delegates_training

    def files(self, params: Params, seed: int) -> RunFiles:
        """Return the files of the run with these hyperparameters and this seed."""
        return RunFiles(self.folder / f"{self.prefix(params)}{seed}")

    @staticmethod
    def prefix(params: Params) -> str:
        """Return the start of the file names of all runs with these hyperparameters."""
        return f"{digest(params)[:12]}-"


class PlannedRun(NamedTuple):
    """What MLflow is to show of a run before it has a result."""

    home: RunHome
    kind: str  # its tag `pipeline.kind`
    name: str
    params: Params


class LiveRuns:
    """The follower of a command's runs.

    Args:
        store: the store's folder.
        recorder: the way to MLflow.
        say: shows a message to the user, once however often it is sent.
    """

    def __init__(self, store: Path, recorder: Recorder, say: Callable[[str], None]) -> None:
        self._store = store
        self._recorder = recorder
        self._say = say
        self._followed: set[_FollowedRun] = set()
        self._lock = threading.Lock()  # guards that set and the state of its runs
        self._closed = threading.Event()
        self._thread: threading.Thread | None = None
        self._folders: set[Path] = set()
        self._spent_events: list[Path] = []

    def submit(
        self, executor: Executor, problem: Problem, job: Job, planned: Sequence[PlannedRun]
    ) -> Future[list[Trajectory]]:
        """Start a job, and follow its runs, of which `planned` has one for each lane."""
        with self._lock:
            runs = [self._follow(run, job.seed) for run in planned]
            if not self._thread:
                self._thread = threading.Thread(target=self._watch, args=(executor,), name="live runs", daemon=True)
                self._thread.start()
        job = dataclasses.replace(job, files=tuple(run.files for run in runs), tracking_uri=self._recorder.uri)
        return _MappedFuture(executor.submit(problem, job), functools.partial(self._finish, executor, runs))

    def close(self) -> None:
        """Stop following, and delete the files that only served this command."""
        self._closed.set()
        with self._lock:
            self._followed.clear()
            for path in self._spent_events:
                path.unlink(missing_ok=True)
            for folder in self._folders:
                with contextlib.suppress(OSError):  # it is not empty
                    folder.rmdir()
                    folder.parent.rmdir()

    def _follow(self, planned: PlannedRun, seed: int) -> "_FollowedRun":
        """Begin to follow a run. The caller holds the lock."""
        if planned.home.folder not in self._folders:
            planned.home.folder.mkdir(parents=True, exist_ok=True)
            self._folders.add(planned.home.folder)
        run = _FollowedRun(planned, seed, self._store, self._recorder, self._say)
        self._followed.add(run)
        return run

    def _watch(self, executor: Executor) -> None:
        """Look at the runs' files until the command ends."""
        next_update = 0.0
        while not self._closed.wait(_SECONDS_BETWEEN_READS):
            is_update_due = time.monotonic() >= next_update
            if is_update_due:
                next_update = time.monotonic() + _SECONDS_BETWEEN_UPDATES
                with self._lock:
                    runs = list(self._followed)
                self._fetch_files(executor, runs)
            with self._lock, contextlib.suppress(OSError):  # the runs meet a fault of the disk too, and report it
                for run in self._followed:
                    if is_update_due or run.home.is_user_loop:
                        run.catch_up(is_update_due)

    def _fetch_files(self, executor: Executor, runs: Sequence["_FollowedRun"]) -> None:
        """Bring the runs' files up to date from workers that do not share this disk, and say what those lack."""
        if runs and executor.fetch_files([run.files for run in runs]) and runs[0].home.is_user_loop:
            self._say(_NOT_SHARED + (_NOT_REACHED if self._recorder.uri.startswith("sqlite:") else "."))

    def _finish(
        self, executor: Executor, runs: list["_FollowedRun"], job: Future[list[Trajectory]]
    ) -> list[Trajectory]:
        """Stop following a job's runs, end those that are in MLflow, and return the job's trajectories."""
        with self._lock:
            self._followed.difference_update(runs)
        trajectories = job.result()
        if runs[0].home.is_user_loop or any(trajectory.failure for trajectory in trajectories):
            self._fetch_files(executor, runs)
        with self._lock:
            if self._closed.is_set():
                return trajectories
            finished = [run.finish(trajectory) for run, trajectory in zip(runs, trajectories, strict=True)]
            self._spent_events += [run.files.events for run in runs if run.has_events and not run.home.is_user_loop]
        return finished


class _FollowedRun:
    """One run, with how much of its files has been passed on."""

    def __init__(
        self, planned: PlannedRun, seed: int, store: Path, recorder: Recorder, say: Callable[[str], None]
    ) -> None:
        self.home = planned.home
        self.files = planned.home.files(planned.params, seed)
        self._planned = planned
        self._seed = seed
        self._store = store
        self._recorder = recorder
        self._say = say
        self._log = RunLog()
        self._log.read_new_events(self.files.events)
        self._log.warnings.clear()
        self._earlier_attempts = self._log.attempts  # of commands that were stopped
        self._attempts_with_id = self._log.attempts
        if self._earlier_attempts:
            self.files.run_id.unlink(missing_ok=True)
        self._output_shown = file_size(self.files.output) if self.home.is_user_loop else 0
        self._output_uploaded = (0, time.monotonic())  # its size, and the time
        self._is_live = False
        self._has_sent_folder = False

    @property
    def has_events(self) -> bool:
        """Whether the run has written any events."""
        return self.files.events.exists()

    def catch_up(self, is_update_due: bool) -> None:
        """Read what the run has written since the last call, and bring MLflow up to date if that is due."""
        self._read()
        log = self._log
        if log.attempts == self._earlier_attempts or log.result or log.started is None:
            return  # it is waiting for a worker, or `finish` is about to be called
        if log.wants_id and self._attempts_with_id < log.attempts:
            self._attempts_with_id = log.attempts
            self._send_everything(None).add_done_callback(self._hand_over_id)
        elif is_update_due and (self._is_live or time.time() - log.started >= _SECONDS_BEFORE_LIVE):
            self._send_news()

    def finish(self, trajectory: Trajectory) -> Trajectory:
        """End the run in MLflow if it is there or has anything to show, and return the trajectory with its key."""
        self._read()
        has_files = self.home.is_user_loop and (self.files.folder.exists() or self._output_shown > 0)
        may_be_in_mlflow = self._is_live or self._earlier_attempts
        if not (may_be_in_mlflow or has_files or trajectory.failure):
            return trajectory
        self._send_everything(trajectory)
        self.files.run_id.unlink(missing_ok=True)
        return dataclasses.replace(trajectory, live_key=self._key)

    @functools.cached_property
    def _key(self) -> str:
        """The key of the run's MLflow run until its result is recorded."""
        return self.files.stem.relative_to(self._store).as_posix()

    def _read(self) -> None:
        """Read the run's new events, and show its new warnings and output."""
        self._log.read_new_events(self.files.events)
        while self._log.warnings:
            self._say(self._log.warnings.pop(0))
        if self.home.is_user_loop and (output := read_from(self.files.output, self._output_shown)):
            self._output_shown += len(output)
            with contextlib.suppress(OSError), open(2, "wb", closefd=False) as stderr:
                stderr.write(output)

    def _send_news(self) -> None:
        """Send the points that MLflow has not been sent yet."""
        log = self._log
        uploaded_size, uploaded_at = self._output_uploaded
        is_upload_due = time.monotonic() - uploaded_at >= _SECONDS_BETWEEN_OUTPUT_UPLOADS
        has_new_folder = self.home.is_user_loop and not self._has_sent_folder and self.files.folder.exists()
        has_new_output = is_upload_due and self._output_shown > uploaded_size
        if not self._is_live or log.withdrawn or has_new_folder or has_new_output:
            self._send_everything(None)
        elif log.new_steps:
            curves = _as_curves((step, log.points[step]) for step in sorted(log.new_steps))
            self._recorder.call(Client.append_live_points, self._key, curves)
            log.new_steps.clear()

    def _send_everything(self, result: Trajectory | None) -> Future[str]:
        """Send all that is known of the run, which ends it if there is a result, and return the future of its ID."""
        log = self._log
        planned = self._planned
        self._has_sent_folder = self.files.folder.exists()
        entry = self.home.builder.live_entry(
            planned.kind,
            self._key,
            planned.name,
            planned.params,
            self._seed,
            started=log.started,
            result=result,
            folder=self.files.folder if self._has_sent_folder else None,
        )
        has_output = self._output_shown > log.output_from
        update = LiveUpdate(
            experiment=self.home.spec.task.name,
            parent=self.home.parent,
            entry=dataclasses.replace(entry, metrics=_as_curves(log.points.items())),
            withdrawn=tuple(_as_curves([point]) for point in log.withdrawn),
            output=RunOutput(self.files.output, log.output_from) if has_output else None,
        )
        log.new_steps.clear()
        log.withdrawn.clear()
        self._is_live = True
        self._output_uploaded = (self._output_shown, time.monotonic())
        return self._recorder.call(Client.update_live, update)

    def _hand_over_id(self, created: Future[str]) -> None:
        """Write the ID of the MLflow run where the run's code waits for it.

        If MLflow has failed, the ID is empty. The run then does not wait in vain, and the command reports the fault.
        """
        run_id = "" if created.cancelled() or created.exception() else created.result()
        write_atomically(self.files.run_id, run_id.encode())


def _as_curves(points: Iterable[tuple[int, Point]]) -> Curves:
    """Turn pairs of a step and its metrics into values by metric and step."""
    curves: Curves = defaultdict(dict)
    for step, point in points:
        for name, value in point.items():
            curves[name][step] = value
    return dict(curves)


class _MappedFuture(Future[list[Trajectory]]):
    """The future of `finish(job)`, which is called when the job's future is done. Cancelling it cancels the job."""

    def __init__(
        self, job: Future[list[Trajectory]], finish: Callable[[Future[list[Trajectory]]], list[Trajectory]]
    ) -> None:
        super().__init__()
        self._job = job
        self._finish = finish
        job.add_done_callback(self._complete)

    def cancel(self) -> bool:
        """Cancel the job if it has not started, and return whether it is cancelled."""
        return self._job.cancel() and super().cancel()

    def _complete(self, job: Future[list[Trajectory]]) -> None:
        """Take over the job's cancellation or error, or else the result of `finish`."""
        try:
            self.set_result(self._finish(job))
        except BaseException as error:
            if job.cancelled():
                super().cancel()
                self.set_running_or_notify_cancel()
            else:
                self.set_exception(error)
