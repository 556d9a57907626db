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
_SECONDS_BETWEEN_POLLS = 0.01


class Attempt:
    """The surroundings of one call of a user's loop.

    A job without files, such as a check run or a replay, is a scratch run. Its folder is deleted at the end, and
    nothing of it is recorded.

    Attributes:
        earlier_points: by step, those of the interrupted attempts from which this one goes on.
        tracking_uri: where the run's MLflow run is, or None if it has none that this process can reach.
    """

    def __init__(self, job: Job) -> None:
        self._files = job.files[0].on_this_machine() if job.files else None
        self._log = self._files.read_log() if self._files else RunLog()
        self._scratch = contextlib.ExitStack()
        self._started = time.time()
        self.earlier_points: dict[int, Point] = {}
        self.tracking_uri = job.tracking_uri if job.files else None
        if job.files and job.tracking_uri.startswith("sqlite:") and not job.files[0].is_shared:
            self.tracking_uri = None

    def finished_result(self) -> Trajectory | None:
        """Return the result of an earlier attempt that got to its end, if it did not fail.

        There is one if a command was stopped while this run's result waited for that of another.
        """
        if not self._log.result or self._log.result["state"] == "failed":
            return None
        return Trajectory.from_json(self._log.result)

    def begin(self) -> None:
        """Note the start. An interrupted run that saved any file keeps its points, and a failed one starts anew."""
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
        """The run's folder, which is made when it is first asked for."""
        if not self._files:
            scratch = tempfile.TemporaryDirectory(prefix="svrg-pipeline-", ignore_cleanup_errors=True)
            return Path(self._scratch.enter_context(scratch))
        self._files.folder.mkdir(exist_ok=True)
        return self._files.folder

    @functools.cached_property
    def run_id(self) -> str:
        """The ID of the run's MLflow run. The command is asked to create that now, if it has not yet done so."""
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
        """Pass on a reported point, which from now on outlasts a kill."""
        if self._files:
            self._files.append({"step": step, "point": point})

    @property
    def timing(self) -> Timing:
        """The time from the start of the first attempt that counts until now."""
        return Timing(self._started, time.time())

    def save_result(self, trajectory: Trajectory) -> None:
        """Note the run's result, so that it is never computed again."""
        if self._files:
            self._files.append({"end": trajectory.as_json()})

    def close(self) -> None:
        """Delete a scratch folder."""
        self._scratch.close()
