"""The files through which a run in progress is followed, and from which an interrupted one goes on.

A run that has the stem `STEM` may have these:

    STEM/          its folder, which a user's loop knows as `run.dir`
    STEM.events    what has happened in it, as lines of JSON; see `RunLog`
    STEM.log       what it printed
    STEM.id        the ID of its MLflow run, which the command writes when the run asks for it

The process that computes the run appends to the events and the output, and the command reads them. So it makes no
difference whether that is a thread, a worker process or a Dask worker, and nothing is lost if either side is killed.
"""

import contextlib
import hashlib
import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NotRequired, TypedDict

from tasks.cache import cache_dir

EVENTS_FORMAT = 1
Point = dict[str, float]  # the metrics at one step, by name


class Event(TypedDict):
    """One line of a run's events. It has the keys of one of these groups."""

    # An attempt begins, at this Unix time. If it `resumes`, the points of earlier attempts still count.
    start: NotRequired[float]
    resumes: NotRequired[bool]
    output_from: NotRequired[int]  # the size of the output file at that time
    format: NotRequired[int]
    # Metrics were measured.
    step: NotRequired[int]
    point: NotRequired[Point]
    # Any one of these.
    wants_id: NotRequired[bool]  # the run waits for STEM.id
    warning: NotRequired[str]  # the user's code gave this warning
    end: NotRequired[dict[str, Any]]  # the run has ended, with this trajectory as JSON


@dataclass
class RunLog:
    """The state of a run, built up from its events."""

    started: float | None = None  # when its first attempt that still counts began
    attempts: int = 0
    output_from: int = 0  # where the output of the attempts that still count begins
    points: dict[int, Point] = field(default_factory=dict)  # by step, in order
    wants_id: bool = False
    result: dict[str, Any] | None = None  # the trajectory, once the latest attempt has ended
    # These three collect what is new, for a reader that follows the run and empties them.
    new_steps: set[int] = field(default_factory=set)
    withdrawn: list[tuple[int, Point]] = field(default_factory=list)  # points that no longer count
    warnings: list[str] = field(default_factory=list)
    _awaits_first_point: bool = False
    _bytes_read: int = 0

    def read_new_events(self, path: Path) -> None:
        """Apply the whole lines that were added to an events file since the last call."""
        content = read_from(path, self._bytes_read)
        whole_lines = content[: content.rfind(b"\n") + 1]
        self._bytes_read += len(whole_lines)
        for line in whole_lines.splitlines():
            with contextlib.suppress(ValueError):  # a kill can leave half a line
                self._apply(json.loads(line))

    def _apply(self, event: Event) -> None:
        """Update the state with one event."""
        if "start" in event:
            self._begin_attempt(event)
        elif "step" in event:
            self._add_point(event["step"], event["point"])
        elif "wants_id" in event:
            self.wants_id = True
        elif "warning" in event:
            self.warnings.append(event["warning"])
        elif "end" in event:
            self.result = event["end"]

    def _begin_attempt(self, event: Event) -> None:
        """Apply the event that starts an attempt at the run. Unless it resumes, earlier metrics no longer count."""
        self.attempts += 1
        self.result = None
        self.wants_id = False
        self._awaits_first_point = True
        if not event["resumes"]:
            self._withdraw_points_from(0)
            self.started = event["start"]
            self.output_from = event.get("output_from", 0)

    def _add_point(self, step: int, point: Point) -> None:
        """Merge the metrics that were reported at one step into `points`.

        A resumed attempt may repeat steps, so its first report discards the earlier attempts' metrics from that step
        on. Discarded and overwritten values go to `withdrawn`, which tells a reader that they no longer count.
        """
        if self._awaits_first_point:
            self._awaits_first_point = False
            self._withdraw_points_from(step)
        earlier = self.points.get(step, {})
        if replaced := {name: value for name, value in earlier.items() if point.get(name, value) != value}:
            self.withdrawn.append((step, replaced))
        self.points[step] = earlier | point
        self.new_steps.add(step)

    def _withdraw_points_from(self, first_step: int) -> None:
        """Move the metrics of this step and all later ones to `withdrawn`, the list of those that no longer count."""
        for step in [step for step in self.points if step >= first_step]:
            self.withdrawn.append((step, self.points.pop(step)))
            self.new_steps.discard(step)


@dataclass(frozen=True)
class RunFiles:
    """The paths of one run's files. The command makes the folder that holds them before it submits the run."""

    stem: Path

    @property
    def folder(self) -> Path:
        """The run's folder, which exists only once a loop has asked for `run.dir`."""
        return self.stem

    @property
    def events(self) -> Path:
        """The file of the run's events."""
        return Path(f"{self.stem}.events")

    @property
    def output(self) -> Path:
        """The file of the run's stdout and stderr."""
        return Path(f"{self.stem}.log")

    @property
    def run_id(self) -> Path:
        """The file to which the main process writes the ID of the MLflow run, for the worker to read."""
        return Path(f"{self.stem}.id")

    @property
    def is_shared(self) -> bool:
        """Whether this machine sees the folder that the main process made for these files. A Dask worker may not."""
        return self.stem.parent.is_dir()

    @property
    def private(self) -> "RunFiles":
        """The place for these files on a Dask worker that does not share the main process's disk."""
        return RunFiles(cache_dir() / "runs" / hashlib.sha256(os.fsencode(self.stem)).hexdigest()[:24])

    def on_this_machine(self) -> "RunFiles":
        """Return these paths if this machine shares the main process's disk, and otherwise paths in its own cache."""
        if self.is_shared:
            return self
        self.private.stem.parent.mkdir(parents=True, exist_ok=True)
        return self.private

    def read_log(self) -> RunLog:
        """Return the run's state after all of its events so far."""
        log = RunLog()
        log.read_new_events(self.events)
        return log

    def append(self, *events: Event) -> None:
        """Add events to the run's file. They survive a kill of this process as soon as this returns."""
        # Each begins with a line break too, in case a killed writer has left half a line.
        append_bytes(self.events, "".join(f"\n{json.dumps(event)}\n" for event in events).encode())

    def start_event(self, now: float, resumes: bool = False) -> Event:
        """Return the event that marks the start of an attempt at the run, at the Unix time `now`.

        `resumes` says that the attempt continues an interrupted one. `output_from` is where its printed output begins.
        """
        return {"start": now, "resumes": resumes, "output_from": file_size(self.output), "format": EVENTS_FORMAT}


def file_size(path: Path) -> int:
    """Return a file's size in bytes, or 0 if it does not exist."""
    try:
        return path.stat().st_size
    except FileNotFoundError:
        return 0


def read_from(path: Path, offset: int) -> bytes:
    """Return a file's content from this offset on, which is empty if the file does not exist."""
    if file_size(path) <= offset:
        return b""
    with path.open("rb") as file:
        file.seek(offset)
        return file.read()


def append_bytes(path: Path, content: bytes) -> None:
    """Add bytes to the end of a file, which is created if need be."""
    with path.open("ab", buffering=0) as file:
        file.write(content)
