"""One attempt at a run of a user's loop: its folder, its MLflow run, and what an interrupted attempt has left."""

import contextlib
import functools
import shutil
import tempfile
import time
import uuid
from pathlib import Path

from pipeline.engines.jobs import Job, Timing, Trajectory
from pipeline.engines.run_files import Point, RunLog
from tasks.errors import CodeFailed

_SECONDS_TO_WAIT_FOR_ID = 300
_SECONDS_BETWEEN_POLLS = 0.005


class Attempt:
    """The surroundings of one call of a user's loop.

    A job without files, such as a check run or a replay, is a scratch run. Its folder is deleted at the end, and
    nothing of it is recorded.

    Attributes:
        earlier_points: by step, those of the interrupted attempts from which this one goes on.
        tracking_uri: where the run's MLflow run is, or None if it has none that this process can reach.
    """

    def __init__(self, job: Job) -> None:
        """Prepare to run `job`, and read what earlier attempts at the same run have logged.

        `job.files` has an entry for each trial, and a loop's job has only one trial, so `files[0]` is this run's. There
        is no entry for a run that is not recorded, which has no MLflow run and so gets no `tracking_uri`.
        """
        self._files = job.files[0].on_this_machine() if job.files else None
        self._log = self._files.read_log() if self._files else RunLog()
        self._scratch = contextlib.ExitStack()  # owns the temporary folder of a run that is not recorded
        self._started = time.time()
        self.earlier_points: dict[int, Point] = {}
        self.tracking_uri = job.tracking_uri if job.files else None
        # A Dask worker that does not share the main process's disk cannot open MLflow's SQLite file there either.
        if job.files and job.tracking_uri.startswith("sqlite:") and not job.files[0].is_shared:
            self.tracking_uri = None

    def finished_result(self) -> Trajectory | None:
        """Return the result of an earlier attempt at this run that finished without failing, or None.

        Such a result exists if the command was stopped before recording it, while it waited for another run.
        """
        if not self._log.result or self._log.result["state"] == "failed":
            return None
        return Trajectory.from_json(self._log.result)

    def begin(self) -> None:
        """Write the start of this attempt to the run's events file, and decide whether it resumes an earlier one.

        It resumes, and keeps the metrics reported so far, if an earlier attempt was interrupted after saving any file
        in the run's folder. An earlier attempt that has a result must have failed, and its folder is deleted. A run
        that is not recorded has no files, and nothing to do here.
        """
        if not self._files:
            return
        folder = self._files.folder
        if self._log.result:
            shutil.rmtree(folder, ignore_errors=True)  # a damaged checkpoint may be why it failed
        resumes = self._log.started is not None and folder.is_dir() and any(folder.iterdir())
        self._files.run_id.unlink(missing_ok=True)
        self._files.append(self._files.start_event(self._started, resumes))
        if resumes:
            self.earlier_points = self._log.points
            self._started = self._log.started or self._started

    @functools.cached_property
    def folder(self) -> Path:
        """The run's folder, which is made on first use. It is temporary for a run that is not recorded."""
        if not self._files:
            return self.new_temporary_folder()
        self._files.folder.mkdir(exist_ok=True)
        return self._files.folder

    def new_temporary_folder(self) -> Path:
        """Make a folder that is deleted when this attempt is closed."""
        scratch = tempfile.TemporaryDirectory(prefix="svrg-pipeline-", ignore_cleanup_errors=True)
        return Path(self._scratch.enter_context(scratch))

    @functools.cached_property
    def run_id(self) -> str:
        """The ID of this run in MLflow, or a made-up ID for a run that is not recorded.

        The main process creates the MLflow run. It is asked to do so through the events file, and answers by writing
        the ID to a file, for which this property waits.
        """
        if not self._files:
            return uuid.uuid4().hex
        self._files.append({"wants_id": True})
        deadline = time.monotonic() + _SECONDS_TO_WAIT_FOR_ID
        while not self._files.run_id.exists():
            if time.monotonic() > deadline:
                raise CodeFailed(f"MLflow did not create the run within {_SECONDS_TO_WAIT_FOR_ID} seconds")
            time.sleep(_SECONDS_BETWEEN_POLLS)
        return self._files.run_id.read_text()

    def add_point(self, step: int, point: Point) -> None:
        """Write the metrics at one step to the run's events file, where they survive if this process is killed."""
        if self._files:
            self._files.append({"step": step, "point": point})

    @property
    def timing(self) -> Timing:
        """The run's start time and the present time. A resumed run keeps the start of the attempt that it resumes."""
        return Timing(self._started, time.time())

    def save_result(self, trajectory: Trajectory) -> None:
        """Write the run's result to its events file, so that a later command need not compute it again."""
        if self._files:
            self._files.append({"end": trajectory.as_json()})

    def close(self) -> None:
        """Delete the temporary folders, such as that of a run that is not recorded."""
        self._scratch.close()
