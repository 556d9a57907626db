"""What is said to MLflow and heard from it, as plain data that can pass between processes."""

import uuid
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

KEY = "pipeline.key"  # the same whenever the same work is recorded, so that nothing is recorded twice
COMPUTATION = "pipeline.computation"  # tells apart the records of work that was computed more than once
KIND = "pipeline.kind"
ABOUT, OUTCOME = "pipeline.about", "pipeline.outcome"  # for lists: what sets a result apart, and how it ended
NOTE = "mlflow.note.content"  # the description
PARENT = "mlflow.parentRunId"
GROUP = "pipeline.group"  # the top run of one that is nested deeper than a child
LONGEST_NAME = 240


@dataclass(frozen=True)
class ModelParts:
    data: dict[str, bytes]  # by file name: the weights and the predictor's description
    code: dict[str, bytes]
    loader: str  # the module among those that MLflow imports
    requirements: list[str]
    input_names: list[str] | None
    output_type: str | None  # NumPy's name for it
    name: str = ""  # in the Models tab; without one, it is only among its run's files
    has_classes: bool = False


@dataclass(frozen=True)
class View:
    name: str
    state: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Entry:
    """What a run is to hold."""

    name: str = ""
    tags: dict[str, str] = field(default_factory=dict)
    params: dict[str, str] = field(default_factory=dict)
    metrics: dict[str, dict[int, float]] = field(default_factory=dict)  # by step; finite
    files: Path | ModelParts | None = None  # a folder, or a model
    under: str | None = None  # the key of the child that it is nested under
    note: str = ""  # its description, in Markdown
    view: View | None = None
    status: str = "FINISHED"

    @property
    def key(self) -> str:
        return self.tags[KEY]


@dataclass(frozen=True)
class Group:
    """A run with its children. MLflow is asked what it has of them once for each of these objects."""

    experiment: str
    parent: Entry
    token: uuid.UUID = field(default_factory=uuid.uuid4)


@dataclass(frozen=True)
class Written:
    experiment_id: str
    run_id: str  # of the parent
    tags: dict[str, str]  # that it had before
    children: dict[str, str]  # run IDs by key, of those that were to be written
