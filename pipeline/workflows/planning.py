"""The studies and runs that a command will need, laid out once before any of them starts."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

from pipeline.analysis.pairs import interim_schedule
from pipeline.analysis.rank_sum import tunings_needed, usual_tunings
from pipeline.config.comparison import CompareOptions
from pipeline.config.specs import RunSpec, StudySpec
from pipeline.search import confirmation
from pipeline.search.proposals import total_trials
from pipeline.search.space import Space, space_for
from pipeline.workflows.identity import Identity, identify
from pipeline.workflows.seeds import seeds_for
from tasks.errors import InputError
from tasks.problem import Problem

# For a study that stands alone.
_TRIALS_PER_FRESH_SEED = 4
_MOST_FRESH_SEEDS = 10
# For one of several tunings in a comparison. The median of three outlasts one bad seed.
_FRESH_SEEDS_PER_TUNING = 3


@dataclass(frozen=True, eq=False)
class StudyPlan:
    """One study, with the runs that select its hyperparameters and the runs of those on fresh seeds."""

    problem: Problem
    spec: StudySpec
    space: Space
    identity: Identity
    fresh_seeds: int | None  # how many the selected hyperparameters run on; None: in proportion to the trials
    # False for an optimizer's further tunings in a comparison, which need no model or extra curves of their best trial.
    is_main: bool

    @property
    def trials(self) -> int:
        """The number of trials to expect, which is below `allowed_trials` if the space has fewer points."""
        if self.spec.search.sampler == "grid":
            return self.allowed_trials
        return int(min(self.allowed_trials, self.space.size))

    @property
    def allowed_trials(self) -> int:
        """The number of trials that the config asks for."""
        return total_trials(self.spec, self.space)

    @property
    def runs(self) -> int:
        """The number of planned runs, not counting further confirmation rounds, or 0 if a timeout makes it unknown."""
        if self.spec.search.timeout:
            return 0
        best_trial_runs = self.model_runs if self.is_main else 0
        return self.trials + self.finalist_runs + self.fresh_seeds_after(self.trials) + best_trial_runs

    @property
    def finalist_runs(self) -> int:
        """The number of runs in the first confirmation round, if enough trials complete."""
        finalists = len(confirmation.finalists(range(self.trials), self.trials, self.spec.search))
        return finalists if finalists > 1 else 0

    @property
    def model_runs(self) -> int:
        """The number of further runs that it takes to get a trial's weights and all of its curves.

        It is 0 for a user's loop, whose trials have all their curves already, and no weights.
        """
        return 1 if self.spec.run.engine_kind.returns_weights else 0

    def fresh_seeds_after(self, trials: int) -> int:
        """Return on how many fresh seeds the selected hyperparameters run, after a study of so many trials."""
        if self.fresh_seeds is not None:
            return self.fresh_seeds
        if self.spec.search.finalists == 0:
            return 0
        return min(max(2, trials // _TRIALS_PER_FRESH_SEED), _MOST_FRESH_SEEDS)

    def cut_to(self, trials: int) -> "StudyPlan":
        """Return the plan of the same study with so many trials and no timeout."""
        return dataclasses.replace(self, spec=_replace_in_search(self.spec, trials=trials, timeout=None))


@dataclass(frozen=True, eq=False)
class ContestantPlan:
    """The work for one optimizer in a comparison."""

    tunings: tuple[StudyPlan, ...]  # the first is the study that `tune` would run
    seeds: int  # the number of fresh seeds for the hyperparameters that are selected in the end
    default_runs: int = 0  # the number of fresh seeds for the default hyperparameters, to show what tuning gains

    @property
    def main(self) -> StudyPlan:
        """The first tuning, which runs on the user's seed."""
        return self.tunings[0]

    @property
    def optimizer_name(self) -> str:
        return self.main.spec.run.optimizer.name

    @property
    def runs(self) -> int:
        """The number of planned runs, or 0 if a timeout makes it unknown."""
        if not self.main.runs:
            return 0
        runs_after_tuning = self.seeds + self.main.model_runs + self.default_runs
        return sum(study.runs for study in self.tunings) + runs_after_tuning

    def cut_to(self, trials: int) -> "ContestantPlan":
        """Return this plan with so many trials in each tuning, and no timeout."""
        return dataclasses.replace(self, tunings=tuple(study.cut_to(trials) for study in self.tunings))


@dataclass(frozen=True, eq=False)
class ComparisonPlan:
    """The work for a comparison on one task."""

    problem: Problem
    contestants: tuple[ContestantPlan, ...]
    options: CompareOptions
    # The number of tunings at each interim analysis that tunings=auto would make, whether or not it was asked for.
    interim_counts: tuple[int, ...]

    @property
    def specs(self) -> dict[str, RunSpec]:
        """The spec of each optimizer's runs, by its name."""
        return {contestant.optimizer_name: contestant.main.spec.run for contestant in self.contestants}

    @property
    def runs(self) -> int:
        """The number of planned runs, or 0 if a timeout makes it unknown."""
        return sum(contestant.runs for contestant in self.contestants)


def plan_study(problem: Problem, spec: StudySpec) -> StudyPlan:
    """Plan a study that stands alone: build its search space, and work out its key in the store."""
    space = space_for(problem, spec.run, spec.search)
    return StudyPlan(problem, spec, space, identify(problem, spec, space), fresh_seeds=None, is_main=True)


def plan_contestant(main: StudyPlan, seeds: int, tunings: int = 1, with_defaults: bool = False) -> ContestantPlan:
    """Plan one optimizer's part in a comparison.

    All optimizers get the same seeds, so that the variance between seeds affects them alike as far as possible.

    Args:
        main: the first tuning. The others differ from it only in their seed.
        seeds: the number of fresh seeds for the selected hyperparameters.
        tunings: the number of tunings.
        with_defaults: also run the default hyperparameters, if anything is searched.
    """
    main = dataclasses.replace(main, fresh_seeds=_FRESH_SEEDS_PER_TUNING if tunings > 1 else 0)
    run = main.spec.run
    studies = [main]
    for seed in seeds_for("tuning", run.seed, tunings - 1, run.task):
        spec = dataclasses.replace(main.spec, run=dataclasses.replace(run, seed=seed))
        identity = identify(main.problem, spec, main.space)
        studies.append(dataclasses.replace(main, spec=spec, identity=identity, is_main=False))
    default_runs = min(seeds, _FRESH_SEEDS_PER_TUNING) if with_defaults and main.space.axes else 0
    return ContestantPlan(tuple(studies), seeds, default_runs)


def plan_comparison(
    problem: Problem, specs: Sequence[StudySpec], options: CompareOptions, with_defaults: bool = True
) -> ComparisonPlan:
    """Plan a comparison of studies that differ only in their optimizer, with the same number of trials for all.

    That number is the largest that any of them would have alone, so a smaller grid gets finer in the step length.
    """
    tunings = _planned_tunings(specs, options)
    studies = [plan_study(problem, spec) for spec in specs]
    trials = max(total_trials(study.spec, study.space, is_one_of_several=tunings > 1) for study in studies)
    studies = [dataclasses.replace(study, spec=_replace_in_search(study.spec, trials=trials)) for study in studies]
    contestants = tuple(plan_contestant(study, options.seeds, tunings, with_defaults) for study in studies)
    first_count = _tunings_for_a_verdict(specs, options)
    interim_counts = interim_schedule(first_count, max(first_count, options.max_tunings))
    return ComparisonPlan(problem, contestants, options, interim_counts)


def _planned_tunings(specs: Sequence[StudySpec], options: CompareOptions) -> int:
    """Return how often each optimizer is tuned, or with `tunings=auto` how often before the first interim analysis.

    Unless the user says otherwise, it is once if any steps are taken in Python, which is too slow to repeat unasked.
    It is also once if there are few `seeds`, as that user wants a quick answer.
    """
    pairs = math.comb(len(specs), 2)
    usual = _tunings_for_a_verdict(specs, options)
    if options.tunings == "auto":
        if options.max_tunings < usual:
            raise InputError(
                f"tunings=auto begins with {usual} tunings here; raise max_tunings, or give tunings a number"
            )
        return usual
    if options.tunings:
        return options.tunings
    is_compiled = all(spec.run.is_compiled for spec in specs)
    if pairs and is_compiled and options.seeds >= tunings_needed(pairs, options.level):
        return usual
    return 1


def _tunings_for_a_verdict(specs: Sequence[StudySpec], options: CompareOptions) -> int:
    """Return the usual number of tunings for testing all pairs of optimizers, capped at `seeds` if those suffice."""
    pairs = math.comb(len(specs), 2)
    usual = usual_tunings(pairs, options.level)
    if options.seeds >= tunings_needed(pairs, options.level):
        return min(usual, options.seeds)
    return usual


def _replace_in_search(spec: StudySpec, **changes: int | None) -> StudySpec:
    """Return a copy of `spec` with these fields of its `search` replaced."""
    return dataclasses.replace(spec, search=dataclasses.replace(spec.search, **changes))  # type: ignore[arg-type]
