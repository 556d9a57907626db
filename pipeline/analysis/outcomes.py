"""Finished work, as commands, reports and records see it."""

from dataclasses import dataclass
from typing import Any

from pipeline.engines.jobs import Trajectory


@dataclass(frozen=True, eq=False)
class Run:
    """One trajectory. `params` holds the settings that apply to its optimizer, by config name, and `l2`."""

    params: dict[str, Any]
    seed: int
    trajectory: Trajectory
    run_id: str = ""  # in MLflow; empty until it is recorded


@dataclass(frozen=True)
class Edge:
    """A winner's setting at the end of its range."""

    param: str
    side: str  # "low" or "high"
    override: str  # the command-line override that widens the range


@dataclass(frozen=True, eq=False)
class Study:
    key: str  # changes with anything that alters results
    optimizer: str
    searched: tuple[str, ...]  # the params that were not pinned
    trials: tuple[Run, ...]  # by trial number; these have only the `objective` curve
    ranking: tuple[int, ...]  # numbers of the complete trials, best first by the study's criterion
    best: Run | None  # the winner, with every curve and its weights; None if no trial completed
    edges: tuple[Edge, ...] = ()
    run_id: str = ""  # of the parent run in MLflow


@dataclass(frozen=True, eq=False)
class Contender:
    study: Study
    reruns: tuple[Run, ...]  # the winner on each fresh seed, with every curve; empty if there is no winner


@dataclass(frozen=True, eq=False)
class Comparison:
    task: str  # the user's text
    source: str  # what the data really is; shown wherever the task's name is
    objective: str  # such as "sigmoid loss, λ = 0.0001"
    notes: tuple[str, ...]
    passes: int
    cost: str
    criterion: str  # what chose the winners: objective, auc, passes_to_target or validation_accuracy
    target: float | None  # the objective that counts as reached; None lets the report choose and state one
    level: float  # the chance of calling any pair of equal optimizers different
    resolution: float  # objectives that differ by less than this share are equal to rounding
    contenders: dict[str, Contender]
    run_id: str = ""
