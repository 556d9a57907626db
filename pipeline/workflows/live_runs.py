"""The monitoring of training runs in progress, so that MLflow shows them while they run.

A thread reads each submitted run's files (see `engines/run_files.py`), shows its output and warnings, and sends its
new points to the recorder. A run gets its MLflow run once it has lasted some seconds, or when its code asks for it. A
quick run never does, unless it fails or leaves output or files. It is recorded later, with many others at once.

A trajectory's `live_key` names that MLflow run, which then becomes the record of the result. A run that
repeats a recorded trial to train its model is shown in the MLflow run of that trial.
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
from typing import Any, NamedTuple

from pipeline.config.optimizer import Params
from pipeline.config.specs import RunSpec
from pipeline.engines.jobs import Job, Trajectory
from pipeline.engines.run_files import Point, RunFiles, RunLog, file_size, read_from
from pipeline.execution.threads import Executor
from pipeline.storage.store import digest
from pipeline.tracking.client import Client
from pipeline.tracking.entries import EntryBuilder, mlflow_name
from pipeline.tracking.recorder import Recorder
from pipeline.tracking.schema import Curves, Group, LiveUpdate, RunOutput
from tasks.atomic_write import write_atomically
from tasks.problem import Problem

_SECONDS_BEFORE_LIVE = 2.0
_SECONDS_BETWEEN_READS = 0.05  # of a user's loop, which may be waiting for its run's ID
# Every run of a program waits for its ID, and most begin when another ends. So reads are quicker for a while then.
_SECONDS_BETWEEN_QUICK_READS = 0.01
_SECONDS_OF_QUICK_READS = 0.25
_SECONDS_BETWEEN_UPDATES = 1.0
_SECONDS_BETWEEN_OUTPUT_UPLOADS = 30.0
_DISK_NOT_SHARED = "Dask's workers do not share the store's disk, so each run's folder stays on the worker that ran it"
_MLFLOW_NOT_REACHABLE = ", and mlflow.* calls in your loop are not recorded; give a server as tracking_uri= for those"


@dataclasses.dataclass(frozen=True)
class RunHome:
    """Where the runs of one study, or a single run, belong on disk and in MLflow."""

    folder: Path  # holds their `RunFiles`
    spec: RunSpec
    builder: EntryBuilder
    parent: Group | None  # the study in MLflow; None for a single run
    # Returns the key of the study's recorded trial that has these hyperparameters, if there is one.
    key_of_trial: Callable[[Params], str | None] = lambda _params: None

    @functools.cached_property
    def is_user_loop(self) -> bool:
        """Whether the runs use the user's own training loop, which may print, save files and ask for its MLflow ID."""
        return self.spec.engine_kind.delegates_training

    def files(self, params: Params, seed: int) -> RunFiles:
        """Return the paths at which the run with these hyperparameters and this seed writes its progress and output."""
        return RunFiles(self.folder / f"{self.prefix(params)}{seed}")

    def planned_repeat(self, params: Params) -> list["PlannedRun"]:
        """Return how MLflow is to show a repeat of the trial with these hyperparameters, or [] if there is no trial."""
        key = self.key_of_trial(params)
        return [PlannedRun(self, "trial", "", params, repeated_key=key)] if key else []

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
    repeated_key: str = ""  # of the recorded trial that it repeats, whose MLflow run then shows it

    def files(self, seed: int) -> RunFiles:
        """Return the paths of the run's progress files. Those of a repeat differ from those of its trial."""
        files = self.home.files(self.params, seed)
        return RunFiles(Path(f"{files.stem}-repeat")) if self.repeated_key else files


class LiveRuns:
    """A monitor that reads the progress files of a command's training runs, and passes their content on to MLflow.

    Args:
        store: the store's folder.
        recorder: makes the calls to MLflow in the background.
        say: shows a message to the user, once however often it is sent.
    """

    def __init__(self, store: Path, recorder: Recorder, say: Callable[[str], None]) -> None:
        self._store = store
        self._recorder = recorder
        self._say = say
        self._monitored: set[_FollowedRun] = set()
        self._lock = threading.Lock()  # guards `_monitored` and the state of the runs in it
        self._closed = threading.Event()
        self._thread: threading.Thread | None = None
        self._folders: set[Path] = set()  # that hold the runs' progress files
        self._event_files_to_delete: list[Path] = []
        self._quick_reads_until = 0.0

    def submit(
        self, executor: Executor, problem: Problem, job: Job, planned: Sequence[PlannedRun]
    ) -> Future[list[Trajectory]]:
        """Submit a job to the executor, show its runs in MLflow while they train, and return the job's future.

        A job trains one or more trials side by side, and `planned` describes each of them, in order. Each trial writes
        its progress to files, which a background thread reads. The first call starts that thread.
        """
        if problem.spec.command and not self._thread:
            # A program starts only once it has its MLflow run, and MLflow's start must not count towards its timeout.
            self._recorder.call(Client.ensure_experiment, problem.spec.name).result()
        with self._lock:
            runs = [self._start_monitoring(run, job.seed) for run in planned]
            if not self._thread:
                self._thread = threading.Thread(target=self._watch, args=(executor,), name="live runs", daemon=True)
                self._thread.start()
        job = dataclasses.replace(job, files=tuple(run.files for run in runs), tracking_uri=self._recorder.uri)
        return _MappedFuture(executor.submit(problem, job), functools.partial(self._finish, executor, runs))

    def close(self) -> None:
        """Stop monitoring, and delete the progress files that are no longer needed and any folders left empty."""
        self._closed.set()
        with self._lock:
            self._monitored.clear()
            for path in self._event_files_to_delete:
                path.unlink(missing_ok=True)
            for folder in self._folders:
                with contextlib.suppress(OSError):  # it is not empty
                    folder.rmdir()
                    folder.parent.rmdir()

    def _start_monitoring(self, planned: PlannedRun, seed: int) -> "_FollowedRun":
        """Add a run to those whose progress files the background thread reads, and return its state.

        `planned.home.folder` is where all the runs of its study write those files, and is created if need be. The
        caller must hold `self._lock`.
        """
        if planned.home.folder not in self._folders:
            planned.home.folder.mkdir(parents=True, exist_ok=True)
            self._folders.add(planned.home.folder)
        follower = _FollowedRepeat if planned.repeated_key else _FollowedRun
        run = follower(planned, seed, self._store, self._recorder, self._say)
        self._monitored.add(run)
        return run

    def _watch(self, executor: Executor) -> None:
        """Poll the progress files of the running trials until `close` is called. This is the background thread.

        MLflow is updated about once a second. The files of a user's own training loop are read more often, since the
        loop may be waiting to be given its MLflow run ID.
        """
        next_update = 0.0
        while not self._closed.wait(self._seconds_to_next_read):
            is_update_due = time.monotonic() >= next_update
            if is_update_due:
                next_update = time.monotonic() + _SECONDS_BETWEEN_UPDATES
                with self._lock:
                    runs = list(self._monitored)
                self._fetch_files(executor, runs)
            with self._lock, contextlib.suppress(OSError):  # a disk error also hits the runs, which report it
                for run in self._monitored:
                    if is_update_due or run.home.is_user_loop:
                        run.catch_up(is_update_due)

    @property
    def _seconds_to_next_read(self) -> float:
        return _SECONDS_BETWEEN_QUICK_READS if time.monotonic() < self._quick_reads_until else _SECONDS_BETWEEN_READS

    def _fetch_files(self, executor: Executor, runs: Sequence["_FollowedRun"]) -> None:
        """Copy the runs' progress files from any Dask workers that do not share this disk.

        If there are such workers and the runs use the user's own training loop, the user is told what is lost by that.
        """
        if runs and executor.fetch_files([run.files for run in runs]) and runs[0].home.is_user_loop:
            self._say(_DISK_NOT_SHARED + (_MLFLOW_NOT_REACHABLE if self._recorder.uri.startswith("sqlite:") else "."))

    def _finish(
        self, executor: Executor, runs: list["_FollowedRun"], job: Future[list[Trajectory]]
    ) -> list[Trajectory]:
        """Stop monitoring the runs of a job that is done, end their MLflow runs, and return the job's trajectories."""
        with self._lock:
            self._monitored.difference_update(runs)
        if runs[0].home.spec.task.command:
            self._quick_reads_until = time.monotonic() + _SECONDS_OF_QUICK_READS
        trajectories = job.result()
        if runs[0].home.is_user_loop or any(trajectory.failure for trajectory in trajectories):
            self._fetch_files(executor, runs)
        with self._lock:
            if self._closed.is_set():
                return trajectories
            finished = [run.finish(trajectory) for run, trajectory in zip(runs, trajectories, strict=True)]
            # Only a user's own loop needs its events file afterwards, since it can be resumed.
            self._event_files_to_delete += [
                run.files.events for run in runs if run.has_events and not run.home.is_user_loop
            ]
        return finished


class _FollowedRun:
    """One monitored training run, with a record of how much of its progress has been passed on to MLflow."""

    def __init__(
        self, planned: PlannedRun, seed: int, store: Path, recorder: Recorder, say: Callable[[str], None]
    ) -> None:
        """Read what earlier commands wrote to the run's files, so that only new output and warnings are shown.

        The files may hold earlier attempts at the same run, from commands that were stopped.
        """
        self.home = planned.home
        self.files = planned.files(seed)
        self._planned = planned
        self._seed = seed
        self._store = store
        self._recorder = recorder
        self._say = say
        self._log = RunLog()
        self._log.read_new_events(self.files.events)
        self._log.warnings.clear()
        self._earlier_attempts = self._log.attempts
        # A user's loop can ask for its MLflow run ID, which is written to the file `run_id` once for each attempt.
        self._last_attempt_given_id = self._log.attempts
        if self._earlier_attempts:
            self.files.run_id.unlink(missing_ok=True)
        self._output_bytes_shown = file_size(self.files.output) if self.home.is_user_loop else 0
        self._output_uploaded = (0, time.monotonic())  # the size and the time of the last upload to MLflow
        self._is_in_mlflow = False
        self._has_sent_folder = False

    @property
    def has_events(self) -> bool:
        """Whether the run has created its events file, in which it logs its start, its metric values and its end."""
        return self.files.events.exists()

    def catch_up(self, is_update_due: bool) -> None:
        """Read what the run has written to its progress files since the last call, and update MLflow if needed.

        If the user's training loop is waiting for its MLflow run ID, the MLflow run is created at once. Otherwise
        MLflow is updated only when `is_update_due`, and only for a run that is already there or has lasted a few
        seconds.
        """
        self._read()
        log = self._log
        if log.attempts == self._earlier_attempts or log.result or log.started is None:
            return  # the run has not started in this command yet, or it has ended and `finish` will handle it
        if log.wants_id and self._last_attempt_given_id < log.attempts:
            self._last_attempt_given_id = log.attempts
            self._send_everything(None).add_done_callback(self._hand_over_id)
        elif is_update_due and (self._is_in_mlflow or time.time() - log.started >= _SECONDS_BEFORE_LIVE):
            self._send_changes()

    def finish(self, trajectory: Trajectory) -> Trajectory:
        """Send a run's ending to MLflow, and return its trajectory with the `live_key` that names its MLflow run.

        A quick run that never appeared in MLflow, did not fail, and left no files or output is skipped. Its trajectory
        is returned unchanged, and it is recorded later together with many others.
        """
        self._read()
        has_files = self.home.is_user_loop and (self.files.folder.exists() or self._output_bytes_shown > 0)
        may_be_in_mlflow = self._is_in_mlflow or self._earlier_attempts
        if not (may_be_in_mlflow or has_files or trajectory.failure):
            return trajectory
        self._send_everything(trajectory)
        self.files.run_id.unlink(missing_ok=True)
        return dataclasses.replace(trajectory, live_key=self._key)

    @functools.cached_property
    def _key(self) -> str:
        """The run's path within the store, which identifies its MLflow run until the result is recorded."""
        return self.files.stem.relative_to(self._store).as_posix()

    def _read(self) -> None:
        """Read the new lines of the run's events file into `_log`, and show the user any new warnings and output."""
        self._log.read_new_events(self.files.events)
        while self._log.warnings:
            self._say(self._log.warnings.pop(0))
        if self.home.is_user_loop and (output := read_from(self.files.output, self._output_bytes_shown)):
            self._output_bytes_shown += len(output)
            with contextlib.suppress(OSError), open(2, "wb", closefd=False) as stderr:
                stderr.write(output)

    def _send_changes(self) -> None:
        """Send MLflow what has changed in a running run since the last update.

        Usually that is just the new metric values. The whole state is sent if the run is not in MLflow yet, if earlier
        values no longer count (`log.withdrawn`), if the run has just created its folder, or if output is due for
        upload.
        """
        log = self._log
        uploaded_size, uploaded_at = self._output_uploaded
        is_upload_due = time.monotonic() - uploaded_at >= _SECONDS_BETWEEN_OUTPUT_UPLOADS
        has_new_folder = self.home.is_user_loop and not self._has_sent_folder and self.files.folder.exists()
        has_new_output = is_upload_due and self._output_bytes_shown > uploaded_size
        if not self._is_in_mlflow or log.withdrawn or has_new_folder or has_new_output:
            self._send_everything(None)
        elif log.new_steps:
            curves = _as_curves((step, log.points[step]) for step in sorted(log.new_steps))
            self._recorder.call(Client.append_live_points, self._key, curves)
            log.new_steps.clear()

    def _send_everything(self, result: Trajectory | None) -> Future[Any]:
        """Send the run's whole state to MLflow, and return the future of its MLflow run ID.

        The MLflow run is created if need be. It is ended if `result` is given, and otherwise shown as RUNNING.
        """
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
        # Output before the offset `output_from` is from abandoned attempts at this run.
        has_output = self._output_bytes_shown > log.output_from
        update = LiveUpdate(
            experiment=self.home.spec.task.name,
            parent=self.home.parent,
            entry=dataclasses.replace(entry, metrics=_as_curves(log.points.items())),
            withdrawn=tuple(_as_curves([point]) for point in log.withdrawn),
            output=RunOutput(self.files.output, log.output_from) if has_output else None,
        )
        log.new_steps.clear()
        log.withdrawn.clear()
        self._is_in_mlflow = True
        self._output_uploaded = (self._output_bytes_shown, time.monotonic())
        return self._recorder.call(Client.update_live, update)

    def _hand_over_id(self, created: Future[str]) -> None:
        """Write the MLflow run's ID to the file that the user's training loop is waiting for.

        If the MLflow run could not be created, the file is written empty, so that the loop stops waiting. The command
        reports the error.
        """
        run_id = "" if created.cancelled() or created.exception() else created.result()
        write_atomically(self.files.run_id, run_id.encode())


class _FollowedRepeat(_FollowedRun):
    """A monitored run that repeats a recorded trial. It adds to that trial's MLflow run, and never gets its own."""

    def _send_changes(self) -> None:
        if not self._is_in_mlflow or self._log.new_steps:
            self._send_everything(None)

    def _send_everything(self, result: Trajectory | None) -> Future[Any]:
        """Show the trial as RUNNING with the points so far, or as FINISHED again once there is a `result`."""
        study = self.home.parent
        assert study
        if result:
            return self._recorder.call(Client.end_repeat, study, self._planned.repeated_key)
        curves = _as_curves(self._log.points.items())
        curves.pop("seconds", None)  # it comes with the model, so that it is never a mix of two attempts
        self._log.new_steps.clear()
        self._is_in_mlflow = True
        return self._recorder.call(Client.update_repeat, study, self._planned.repeated_key, curves)


def _as_curves(points: Iterable[tuple[int, Point]]) -> Curves:
    """Turn pairs of a step and its metrics into values by metric and step."""
    curves: Curves = defaultdict(dict)
    for step, point in points:
        for name, value in point.items():
            curves[mlflow_name(name)][step] = value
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
        """Resolve this future once `job` is done: with the value of `finish(job)`, its error, or the cancellation."""
        try:
            self.set_result(self._finish(job))
        except BaseException as error:
            if job.cancelled():
                super().cancel()
                self.set_running_or_notify_cancel()  # wakes anyone who waits for this future
            else:
                self.set_exception(error)
