"""The names of the main tags, and the plain data that workflows exchange with the MLflow client.

These records can be pickled without MLflow, so that they can pass to and from the recorder's process.
"""

import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

KEY = "pipeline.key"  # the same whenever the same work is recorded, so that nothing is recorded twice
COMPUTATION = "pipeline.computation"  # an ID that tells apart the records of work that was computed more than once
KIND = "pipeline.kind"  # what a run stands for: "study", "trial", "comparison" and so on
ABOUT = "pipeline.about"  # for lists: what sets a result apart from others, such as "λ=0.01, seed=0"
OUTCOME = "pipeline.outcome"  # for lists: the result in one line
VERDICT = "pipeline.verdict"  # of a comparison or a summary, in full
TASK = "pipeline.task"  # its name; on a summary, the names of all its tasks, separated by commas
TASKS = "pipeline.tasks"  # on a summary, those names as JSON
OPTIMIZER = "pipeline.optimizer"  # its name; on a comparison or a summary, all their names, separated by commas
COMPARISONS = "pipeline.comparisons"  # on a summary, the keys of its comparisons as JSON
NOTE = "mlflow.note.content"  # the description that the UI shows
PARENT = "mlflow.parentRunId"
GROUP = "pipeline.group"  # on a run that is nested deeper than a child, the ID of the top run
LIVE = "pipeline.live"  # "true" on a run that was shown while it ran, until its result is recorded
FOLDER = "pipeline.dir"  # the folder that a run of a user's loop knew as `run.dir`
MAX_NAME_LENGTH = 240  # of a run, an experiment or a view
MAX_VERDICT_LENGTH = 5000

Curves = dict[str, dict[int, float]]  # by metric and step


def is_unfinished(status: str, tags: Mapping[str, str]) -> bool:
    """Return whether an MLflow run with this status and these tags is still waiting for its result.

    Running the same command again completes such a run. The LIVE tag marks a run that only shows training in progress.
    FAILED is a final result for most runs, but for a study it means that the command ended with an error.
    """
    return status in ("RUNNING", "KILLED") or LIVE in tags or (status == "FAILED" and tags.get(KIND) == "study")


def distinct_name(name: str, key: str) -> str:
    """Return a name that is short enough for a run. One that has to be cut ends in `key`, so that it stays distinct."""
    ending = f"… {key}"
    return name if len(name) <= MAX_NAME_LENGTH else name[: MAX_NAME_LENGTH - len(ending)] + ending


@dataclass(frozen=True)
class ModelParts:
    """Everything needed to save a trained predictor as an MLflow model."""

    data: dict[str, bytes]  # by file name: the weights and the predictor's description
    code: dict[str, bytes]  # by file name: the code that the model carries
    loader: str  # the module in `code` that MLflow imports
    requirements: list[str]  # for pip
    input_names: list[str] | None  # the columns in the model's signature, if they are named
    output_type: str | None  # the NumPy dtype of its predictions, if that is known
    name: str = ""  # in the Models tab; without one, the model is only among its run's artifacts
    has_classes: bool = False  # whether it is a classifier


@dataclass(frozen=True)
class View:
    """A saved view of the MLflow UI: a filter, an order and charts."""

    name: str
    state: dict[str, Any]  # in the UI's format; see `dashboard.py`


@dataclass(frozen=True, eq=False)
class Entry:
    """The content of an MLflow run, or what is to be added to one."""

    name: str = ""
    tags: dict[str, str] = field(default_factory=dict)
    params: dict[str, str] = field(default_factory=dict)
    metrics: Curves = field(default_factory=dict)  # finite values
    files: Path | ModelParts | None = None  # its artifacts: a folder, or a model
    parent_key: str | None = None  # the key of the child that it is nested under; None: under the group's parent
    note: str = ""  # its description, in Markdown
    view: View | None = None  # saved in the experiment, under the run's ID
    status: str = "FINISHED"  # with which the run ends
    start_ms: int | None = None  # since 1970; None: when it is written
    end_ms: int | None = None  # likewise
    live_key: str = ""  # the key of the live run, if there is one, that is to become this run

    @property
    def key(self) -> str:
        """The tag that identifies the run's work, by which an existing MLflow run for it is found."""
        return self.tags[KEY]


@dataclass(frozen=True)
class Group:
    """A parent run, under which child runs are written."""

    experiment: str  # its name
    parent: Entry
    # Identifies this object across processes. The client asks MLflow once for each token which of the runs exist.
    token: uuid.UUID = field(default_factory=uuid.uuid4)


class RunOutput(NamedTuple):
    """Where a run's stdout and stderr are."""

    path: Path
    start: int  # the offset in that file; what comes before it is from attempts that were given up


@dataclass(frozen=True)
class LiveUpdate:
    """All that is known so far of a run whose result is not yet recorded."""

    experiment: str  # its name
    parent: Group | None  # the study under which the run is shown, if any
    entry: Entry
    withdrawn: tuple[Curves, ...] = ()  # points of an interrupted attempt that no longer count
    output: RunOutput | None = None


@dataclass(frozen=True)
class WrittenGroup:
    """The answer of `Client.write`, which says where a group's runs are in MLflow."""

    experiment_id: str
    run_id: str  # of the parent
    tags: dict[str, str]  # of the parent, as they were when the group was first written or found
    children: dict[str, str]  # run IDs by key, of the entries in this call
