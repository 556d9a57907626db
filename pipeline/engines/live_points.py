"""The passing on of a slow job's points while it runs on one of the built-in engines."""

import math
import threading
import time
from collections.abc import Container, Mapping
from typing import Self

import numpy as np

from pipeline.engines.budget import Budget
from pipeline.engines.jobs import Job
from pipeline.engines.run_files import Event, RunFiles

_SECONDS_BEFORE_WRITING = 2.0


class LivePoints:
    """A context in which a job's points are written to its runs' events, once the job has lasted some seconds.

    A quick job, as most are, writes nothing. A job that raises writes what it has, so that a failed run keeps it.
    """

    def __init__(self, job: Job, budget: Budget) -> None:
        self._job = job
        self._budget = budget
        self._started = time.time()
        self._lock = threading.Lock()
        self._files: list[RunFiles] = []  # each trial's files; empty until writing has begun
        # For each point that is not yet written: its index, its metrics, and the trials that were still running.
        self._unwritten: list[tuple[int, Mapping[str, np.ndarray], list[int]]] = []
        # A timer begins the writing, because on large data the next point may come long after the delay has passed.
        self._timer = threading.Timer(_SECONDS_BEFORE_WRITING, self._begin_writing)
        self._timer.daemon = True

    def __enter__(self) -> Self:
        """Start the delay after which metrics are written to the runs' events files, if the job has such files."""
        if self._job.files:
            self._timer.start()
        return self

    def __exit__(self, error: object, *_: object) -> None:
        """Cancel the delay. After an error, write the metrics so far, so that the failed run keeps them."""
        self._timer.cancel()
        if error and self._job.files:
            self._begin_writing()

    @property
    def is_writing(self) -> bool:
        """Whether metrics are being written out for live display, in which case evaluations should not be put off."""
        return bool(self._files)

    def add(self, point: int, metrics: Mapping[str, np.ndarray], stopped_lanes: Container[int]) -> None:
        """Queue the metrics at the evaluation point with this index, and write them if writing has begun.

        Each metric has an entry for every trial (lane) of the job. The trials in `stopped_lanes` are left out.
        """
        if not self._job.files:
            return
        lanes = [lane for lane in range(len(self._job.lanes)) if lane not in stopped_lanes]
        with self._lock:
            self._unwritten.append((point, metrics, lanes))
            self._write_points()

    def _begin_writing(self) -> None:
        """Write a start event and the queued metrics to each run's events file, unless writing has already begun."""
        with self._lock:
            if self._files:
                return
            self._files = [files.on_this_machine() for files in self._job.files]
            for files in self._files:
                files.append(files.start_event(self._started))
            self._write_points()

    def _write_points(self) -> None:
        """Append the queued metrics to each run's events file, if writing has begun. The caller holds the lock."""
        if not self._files:
            return
        for lane, files in enumerate(self._files):
            files.append(
                *(self._event(point, metrics, lane) for point, metrics, lanes in self._unwritten if lane in lanes)
            )
        self._unwritten.clear()

    def _event(self, point: int, metrics: Mapping[str, np.ndarray], lane: int) -> Event:
        """Return the event for one trial's finite metrics at an evaluation point."""
        values = {name: float(by_lane[lane]) for name, by_lane in metrics.items()}
        values |= {axis: float(positions[point]) for axis, positions in self._budget.axes.items()}
        if not self._job.validation_curves:
            values.pop("validation_accuracy", None)  # the finished run has only its last value
        finite = {name: value for name, value in values.items() if math.isfinite(value)}
        return {"step": self._budget.metric_steps[point], "point": finite}
