"""The records of finished work that commands, reports and MLflow share, from one run up to a whole comparison."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from pipeline.analysis.search_ranges import SearchRange
from pipeline.config.specs import SearchSpec
from pipeline.config.variants import Variant, contestant_noun
from pipeline.engines.budget import Budget
from pipeline.engines.jobs import Trajectory
from pipeline.engines.metric_names import Direction
from tasks.messages import Remark

# What a verdict is about: the optimizers themselves, or only the hyperparameters that one tuning of each selected.
Scope = Literal["optimizers", "settings"]


@dataclass(frozen=True, eq=False)
class RunResult:
    """One finished run: its hyperparameters, its seed and its curves."""

    params: dict[str, Any]  # the hyperparameters that apply to its optimizer, by config name, and `l2`
    seed: int
    trajectory: Trajectory
    run_id: str = ""  # in MLflow; empty until it is recorded
    folder: str | None = None  # its `run.dir`, if a user's loop has used that; None until it is recorded

    def __post_init__(self) -> None:
        """Mark a run that ended above its start as diverged. Doing so here covers stored runs too."""
        object.__setattr__(self, "trajectory", self.trajectory.checked_for_divergence())


def all_unsuccessful(runs: Sequence[RunResult]) -> bool:
    """Return whether there are runs, and every one of them diverged or failed."""
    return bool(runs) and all(run.trajectory.is_unsuccessful for run in runs)


@dataclass(frozen=True)
class Edge:
    """A hyperparameter whose best value lies at an end of its search range."""

    param: str
    side: str  # "low" or "high"
    override: str  # the command-line override that widens the range
    unit: str = "1"  # of the number in `override`, such as "1/L"

    @property
    def unit_note(self) -> str:
        """The words to put after the hyperparameter's range if its numbers have a unit, or else ""."""
        return "" if self.unit == "1" else f" (in units of {self.unit})"


@dataclass(frozen=True, eq=False)
class Selection:
    """The hyperparameters that a study selects, after confirmation rounds have rerun its best trials on more seeds."""

    number: int  # of the selected trial
    average: RunResult  # the mean of the runs that selected it; the trial itself if there was no confirmation round
    seeds: tuple[int, ...]  # of those runs, apart from the study's seed
    was_erratic: bool = False  # whether some finalist's result depended much on the seed
    edges: tuple[Edge, ...] = ()

    @property
    def params(self) -> dict[str, Any]:
        """The selected hyperparameters."""
        return self.average.params


@dataclass(frozen=True, eq=False)
class Study:
    """A finished hyperparameter search for one optimizer on one seed."""

    key: str  # its name in the store
    optimizer: str
    searched: tuple[str, ...]  # the hyperparameters that were not pinned
    trials: tuple[RunResult, ...]  # by trial number; their only curves are the objective and any that was tuned on
    ranking: tuple[int, ...]  # numbers of the complete trials, best first by the study's metric
    best: RunResult | None  # the best single trial, with every curve and its weights if those were asked for
    edges: tuple[Edge, ...] = ()  # of `best`
    selection: Selection | None = None  # like `best`, None if no trial completed
    run_id: str = ""  # of the parent run in MLflow
    experiment_id: str = ""
    computation: str = ""  # an id that differs if a study of this name is computed again, here or by someone else
    ranges: dict[str, SearchRange] = field(default_factory=dict)  # of the searched hyperparameters

    @property
    def selected_folder(self) -> str | None:
        """The folder in which a user's training loop saved the files of the selected trial, or None."""
        return self.trials[self.selection.number].folder if self.selection and self.trials else None


@dataclass(frozen=True, eq=False)
class Tuning:
    """A study, and the runs of its selected hyperparameters on fresh seeds, which had no part in the selection."""

    seed: int  # of the study
    study: Study
    reruns: tuple[RunResult, ...]  # the fresh runs, with every curve; empty if nothing was selected
    # The selected hyperparameters run on the study's seed, with weights. Only a tuning that is recommended has this.
    model: RunResult | None = None

    @property
    def recommended(self) -> Selection | None:
        """The selected hyperparameters, or None if there are none or they diverged or failed on every fresh seed."""
        return None if all_unsuccessful(self.reruns) else self.study.selection


@dataclass(frozen=True, eq=False)
class Contestant:
    """One optimizer in a comparison, with all of its tunings."""

    tunings: tuple[Tuning, ...]  # the first is on the root seed
    chosen: Tuning  # the best tuning, whose selected hyperparameters are the ones recommended
    # Those hyperparameters on the fresh seeds that all contestants share. With one tuning, these are its `reruns`.
    reruns: tuple[RunResult, ...]
    importances: dict[str, float] = field(default_factory=dict)  # as in `Importances.shares`
    # The runs that chose among the tunings, if the tunings' confirmation rounds could not.
    final_confirmation: tuple[RunResult, ...] = ()
    at_defaults: tuple[RunResult, ...] = ()  # the default hyperparameters on fresh seeds

    def with_reruns(self, reruns: tuple[RunResult, ...]) -> "Contestant":
        """Return a copy with these runs as `reruns`, the recommended hyperparameters' runs on fresh seeds.

        If the optimizer was tuned only once, they also replace the `reruns` of that tuning, which are the same runs.
        """
        if len(self.tunings) > 1:
            return replace(self, reruns=reruns)
        only_tuning = replace(self.chosen, reruns=reruns)
        return replace(self, tunings=(only_tuning,), chosen=only_tuning, reruns=reruns)

    @property
    def study(self) -> Study:
        """The study of the first tuning."""
        return self.tunings[0].study

    @property
    def recommended(self) -> Selection | None:
        """The hyperparameters that the best tuning selected, or None if there are none or they never ran successfully.

        They are judged by their runs on the fresh seeds that all optimizers share.
        """
        return None if all_unsuccessful(self.reruns) else self.chosen.study.selection

    @property
    def params(self) -> dict[str, Any] | None:
        """The recommended hyperparameters, or None if there are none."""
        return self.recommended.params if self.recommended else None

    @property
    def edges(self) -> tuple[Edge, ...]:
        """The recommended hyperparameters that lie at an end of their search range."""
        return self.recommended.edges if self.recommended else ()

    @property
    def has_result(self) -> bool:
        """Whether any run on a fresh seed ended without an error.

        A run that diverged counts as a result, since that says something about the optimizer. An error may not.
        """
        return any(run.trajectory.state != "failed" for run in self.fresh_runs)

    @property
    def fresh_runs(self) -> list[RunResult]:
        """All runs on seeds that had no part in tuning: the seeds that all optimizers share, and each tuning's own."""
        runs = list(self.reruns)
        if len(self.tunings) > 1:  # a single tuning's runs are `self.reruns` themselves
            for tuning in self.tunings:
                runs += tuning.reruns
        return runs

    @property
    def trials(self) -> list[RunResult]:
        """The trials of all tunings."""
        return [trial for tuning in self.tunings for trial in tuning.study.trials]


@dataclass(frozen=True, eq=False)
class Comparison:
    """Several tuned optimizers on one task, with all that the verdict and the report need to know."""

    task: str  # its name, which is the user's text
    source: str  # what the data really is; shown wherever the task's name is
    objective: str  # in words, such as "sigmoid loss, λ = 0.0001"
    notes: tuple[str, ...]  # sentences on the data
    budget: Budget  # of each run
    cost: str  # how gradients are charged to the budget: the value of the `cost` key
    search: SearchSpec  # what the optimizers were tuned for, and any target
    level: float  # the family-wise error rate: the chance of calling any pair of equal optimizers different
    resolution: float  # objectives that differ by less than this share are equal up to rounding
    contestants: dict[str, Contestant]  # by optimizer
    largest_class_share: float | None = None  # of the test rows, which is the majority-class baseline
    test_rows: int = 0
    caveats: tuple[Remark | str, ...] = ()  # sentences on what made the comparison unequal
    advice: str = ""  # what to change, if an optimizer mostly learned nothing
    command: tuple[str, ...] = ()  # the words that were typed, for suggesting another command; empty from Python
    run_id: str = ""  # in MLflow
    judge_by: str | None = None  # the name of the verdict's metric, if the user chose it
    judge_direction: Direction | None = None  # of that metric, if the user gave it
    sampling: dict[str, str] = field(default_factory=dict)  # how each optimizer that draws rows draws them
    objective_rows: int | None = None  # the size of the fixed sample on which the objective was measured, if it was
    labels: dict[str, str] = field(default_factory=dict)  # {name: label}, where reports call an optimizer otherwise
    names: dict[str, str] = field(default_factory=dict)  # {label: name}, in the copy that `labelled` returns
    margin: float | None = None  # the equivalence margin: a difference smaller than this does not matter
    looks: tuple[int, ...] = ()  # with tunings=auto, the number of tunings at each interim analysis so far
    first_analysis_size: int = 0  # the number of tunings that tunings=auto begins with, or would
    hints: tuple[str, ...] = ()  # sentences on config keys, which say nothing about the result
    budget_count: int = 1  # with budgets=[...], their number; `level` is then this budget's share of the user's
    seconds_are_comparable: bool = True  # False if some optimizers ran compiled and others did not
    variants: dict[str, Variant] = field(default_factory=dict)  # by name, the contestants that are variants
    tasks_differ: bool = False  # whether some variants have another model or loss, and so another lowest objective

    @property
    def noun(self) -> str:
        """The word for a contestant in sentences and headings: "optimizer" or "variant"."""
        return contestant_noun(self.variants)

    def varies(self, key: str) -> bool:
        """Return whether this dotted config key is one of those that set the variants apart."""
        return any(key in variant.keys for variant in self.variants.values())

    def labelled(self) -> "Comparison":
        """Return a copy in which each optimizer is keyed by its label, as reports show it."""

        def by_label(by_name: dict[str, Any]) -> dict[str, Any]:
            return {self.labels.get(name, name): value for name, value in by_name.items()}

        names = by_label({name: self.name_of(name) for name in self.contestants})
        return replace(
            self, contestants=by_label(self.contestants), sampling=by_label(self.sampling), labels={}, names=names
        )

    def name_of(self, optimizer: str) -> str:
        """Return the config name of a key of `contestants`, which may be a label."""
        return self.names.get(optimizer, optimizer)

    @property
    def criterion(self) -> str:
        """The name of what the optimizers were tuned for, as it is recorded. `auc` may be the mean objective."""
        return self.search.metric_name if self.search.criterion in ("objective", "two_stage") else self.search.criterion

    @property
    def target(self) -> float | None:
        """The value that counts as reached, or None if the report is to choose and state one."""
        return self.search.target

    @property
    def tunings(self) -> int:
        """The largest number of tunings that any optimizer has."""
        return max(len(contestant.tunings) for contestant in self.contestants.values())

    @property
    def scope(self) -> Scope:
        """What the verdict is about: the "optimizers" themselves, or only their selected "settings".

        A verdict on the optimizers must allow for variance between tunings, so it needs several of each.
        """
        return "optimizers" if self.tunings > 1 else "settings"
