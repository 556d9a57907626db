"""What is said to MLflow and heard from it, as plain data that can pass between processes."""

from dataclasses import dataclass, field
from pathlib import Path

KEY = "pipeline.key"  # the same whenever the same work is recorded, so that nothing is recorded twice
PARENT = "mlflow.parentRunId"
GROUP = "pipeline.group"  # the top run of one that is nested deeper than a child


@dataclass(frozen=True, eq=False)
class Entry:
    name: str
    tags: dict[str, str]
    params: dict[str, str] = field(default_factory=dict)
    metrics: dict[str, dict[int, float]] = field(default_factory=dict)  # by step; finite

    @property
    def key(self) -> str:
        return self.tags[KEY]


@dataclass(frozen=True)
class Experiment:
    id: str
    artifacts: str  # the address under which its runs keep their files


@dataclass
class Group:
    """A parent run, and what MLflow has of its children."""

    experiment: Experiment
    run_id: str
    tags: dict[str, str]
    finished: bool
    children: dict[str, str] = field(default_factory=dict)  # key: run ID
    unfinished: set[str] = field(default_factory=set)  # keys of the children that a crash cut short

    def lacks(self, key: str) -> bool:
        return key not in self.children or key in self.unfinished


@dataclass(frozen=True)
class ModelParts:
    data: Path  # a folder with the weights and the predictor's description
    code: Path  # a folder
    loader: str  # the module in it that MLflow imports
    requirements: list[str]
    input_names: list[str] | None
    output_type: str | None  # NumPy's name for it
