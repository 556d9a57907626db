"""Finished work, as commands, reports and records see it."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal

from pipeline.engines.budget import Budget
from pipeline.engines.jobs import Trajectory

Scope = Literal["optimizers", "settings"]


@dataclass(frozen=True, eq=False)
class RunResult:
    """One trajectory. `params` holds the settings that apply to its optimizer, by config name, and `l2`."""

    params: dict[str, Any]
    seed: int
    trajectory: Trajectory
    run_id: str = ""  # in MLflow; empty until it is recorded

    def __post_init__(self) -> None:
        """Here, so that it holds for stored runs too."""
        object.__setattr__(self, "trajectory", self.trajectory.judged())


@dataclass(frozen=True)
class Edge:
    """A setting at the end of its range."""

    param: str
    side: str  # "low" or "high"
    override: str  # the command-line override that widens the range


@dataclass(frozen=True, eq=False)
class Selection:
    """The setting that a study recommends."""

    number: int  # of its trial
    average: RunResult  # of the runs that chose it, with their mean curve; the trial itself if there was no race
    seeds: tuple[int, ...]  # of those runs, beyond the study's own
    was_erratic: bool = False  # whether some finalist's result depended much on the seed
    edges: tuple[Edge, ...] = ()

    @property
    def params(self) -> dict[str, Any]:
        return self.average.params


@dataclass(frozen=True, eq=False)
class Study:
    key: str  # its name in the store
    optimizer: str
    searched: tuple[str, ...]  # the params that were not pinned
    trials: tuple[
        RunResult, ...
    ]  # by trial number; these have only the objective, and any curve that they are tuned on
    ranking: tuple[int, ...]  # numbers of the complete trials, best first by the study's criterion
    best: RunResult | None  # the best single trial, with every curve and its weights if those were asked for
    edges: tuple[Edge, ...] = ()  # of `best`
    selection: Selection | None = None  # like `best`, None if no trial completed
    run_id: str = ""  # of the parent run in MLflow
    experiment_id: str = ""
    computation: str = ""  # differs if a study of this name is computed again, here or by someone else


@dataclass(frozen=True, eq=False)
class Tuning:
    """A study, and its choice on seeds that had no part in it."""

    seed: int
    study: Study
    reruns: tuple[RunResult, ...]  # with every curve; empty if there is no choice
    model: RunResult | None = None  # the choice on the study's own seed, with its weights, if it is a setting to use


@dataclass(frozen=True, eq=False)
class Contestant:
    tunings: tuple[Tuning, ...]  # the first is on the root seed
    chosen: Tuning  # the one whose choice is the setting to use
    reruns: tuple[RunResult, ...]  # that setting on the seeds that all contestants share; a single tuning's own
    importances: dict[str, float] = field(default_factory=dict)  # of the searched params; they add up to 1
    final_race: tuple[RunResult, ...] = ()  # the runs that chose among the tunings, if their own races could not
    at_defaults: tuple[RunResult, ...] = ()  # untuned, on fresh seeds

    def with_reruns(self, reruns: tuple[RunResult, ...]) -> "Contestant":
        if len(self.tunings) > 1:
            return replace(self, reruns=reruns)
        only = replace(self.chosen, reruns=reruns)
        return replace(self, tunings=(only,), chosen=only, reruns=reruns)

    @property
    def study(self) -> Study:
        return self.tunings[0].study

    @property
    def params(self) -> dict[str, Any] | None:
        return choice.params if (choice := self.chosen.study.selection) else None

    @property
    def edges(self) -> tuple[Edge, ...]:
        return choice.edges if (choice := self.chosen.study.selection) else ()

    @property
    def fresh_runs(self) -> list[RunResult]:
        """Of all its tunings, and of its setting to use."""
        return [*self.reruns, *(run for tuning in self.tunings if len(self.tunings) > 1 for run in tuning.reruns)]

    @property
    def trials(self) -> list[RunResult]:
        return [trial for tuning in self.tunings for trial in tuning.study.trials]


@dataclass(frozen=True, eq=False)
class Comparison:
    task: str  # the user's text
    source: str  # what the data really is; shown wherever the task's name is
    objective: str  # such as "sigmoid loss, λ = 0.0001"
    notes: tuple[str, ...]  # on the data
    budget: Budget
    cost: str
    criterion: str  # what chose the settings: objective, auc, passes_to_target, validation_accuracy or validation_loss
    target: float | None  # the value that counts as reached; None lets the report choose and state one
    level: float  # the chance of calling any pair of equal optimizers different
    resolution: float  # objectives that differ by less than this share are equal to rounding
    contestants: dict[str, Contestant]
    largest_class_share: float | None = None  # of the test rows
    test_rows: int = 0
    caveats: tuple[str, ...] = ()  # sentences on what made the contest unequal
    advice: str = ""  # a sentence, where an optimizer mostly learned nothing
    command: tuple[str, ...] = ()  # the words that were typed, for suggesting another; empty from Python
    run_id: str = ""
    target_measure: str = "objective"  # of which `target` is a value
    sampling: dict[str, str] = field(default_factory=dict)  # the way of each optimizer that draws rows
    objective_rows: int | None = None  # the size of the fixed sample on which the objective was measured, if it was
    labels: dict[str, str] = field(default_factory=dict)  # by name, where reports use other words
    names: dict[str, str] = field(default_factory=dict)  # the reverse, once it is `labelled`
    margin: float | None = None  # a difference that does not matter
    looks: tuple[int, ...] = ()  # with tunings=auto, the tunings at each look so far
    first_look: int = 0  # the tunings that tunings=auto begins with, or would
    hints: tuple[str, ...] = ()  # sentences on keys, which say nothing of the result
    seconds_compare: bool = True  # not if some optimizers ran compiled and others did not

    def labelled(self) -> "Comparison":
        """With each optimizer under the words that reports use for it."""

        def by_label(by_name: dict[str, Any]) -> dict[str, Any]:
            return {self.labels.get(name, name): value for name, value in by_name.items()}

        names = by_label({name: self.name_of(name) for name in self.contestants})
        return replace(
            self, contestants=by_label(self.contestants), sampling=by_label(self.sampling), labels={}, names=names
        )

    def name_of(self, optimizer: str) -> str:
        return self.names.get(optimizer, optimizer)

    @property
    def tunings(self) -> int:
        return max(len(contestant.tunings) for contestant in self.contestants.values())

    @property
    def scope(self) -> Scope:
        """What a verdict can be about. Only several tunings show how much of a lead is the luck of one."""
        return "optimizers" if self.tunings > 1 else "settings"
