"""The studies and runs that a command will need, laid out once before any of them starts."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from pipeline.analysis.pairs import interim_schedule
from pipeline.analysis.rank_sum import tunings_needed, usual_tunings
from pipeline.config.comparison import CompareOptions
from pipeline.config.contestants import naming_variant
from pipeline.config.specs import RunSpec, StudySpec
from pipeline.search import confirmation
from pipeline.search.proposals import Proposer, total_trials
from pipeline.search.pruning import LEAST_TRIALS
from pipeline.search.space import Space, space_for
from pipeline.workflows.comparability import check_comparable
from pipeline.workflows.identity import Identity, identify
from pipeline.workflows.seeds import seeds_for
from tasks.errors import InputError
from tasks.messages import counted
from tasks.problem import Problem
from tasks.spec import TaskSpec

# For a study that stands alone.
_TRIALS_PER_FRESH_SEED = 4
_MOST_FRESH_SEEDS = 10
# For one of several tunings in a comparison. The median of three outlasts one bad seed.
_FRESH_SEEDS_PER_TUNING = 3
# In each round of successive halving: among a study's finalists, and among an optimizer's tunings.
SEEDS_PER_CONFIRMATION_ROUND = 4
SEEDS_PER_FINAL_ROUND = 8


class Extent(NamedTuple):
    """How far each stage of the work goes under a time limit, which is the same for all optimizers.

    None means that the stage is complete, so `WHOLE`, in which every field is None, leaves nothing out.
    """

    trials: int | None = None  # of each study
    rounds: int | None = None  # of confirmation among each study's finalists
    study_seeds: int | None = None  # the fresh seeds of each study
    final_rounds: int | None = None  # of confirmation among each optimizer's tunings
    seeds: int | None = None  # the fresh seeds of each optimizer


WHOLE = Extent()


class RunRange(NamedTuple):
    """The least and the most runs that some work takes from an empty store.

    It takes fewer only if so many trials diverge or fail that too few are left to confirm.
    """

    least: int
    most: int

    def announcement(self, is_timed: bool) -> str:
        """Return the line that tells the user how many runs are planned, with no lower bound under a time limit."""
        if is_timed:
            return f"Planned: up to {counted(self.most, 'run')}, as far as time allows."
        if self.least == self.most:
            return f"Planned: {counted(self.most, 'run')}, less any that are stored."
        return f"Planned: {self.least:,} to {self.most:,} runs, less any that are stored. Noisy results take the most."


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
    most_rounds: int | None = None  # of confirmation; None: as many as it takes
    is_cut_short: bool = False  # whether a time limit has left out some trials or confirmation rounds
    variant: str = ""  # in a comparison, the name of the variant whose study it is

    @property
    def contestant(self) -> str:
        """The name under which the study takes part in a comparison: a variant's, or else its optimizer's."""
        return self.variant or self.spec.run.optimizer.name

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
        """The number of planned runs, not counting any confirmation rounds after the first."""
        best_trial_runs = self.model_runs if self.is_main else 0
        return self.trials + self.finalist_runs + self.fresh_seeds_after(self.trials) + best_trial_runs

    @property
    def run_range(self) -> RunRange:
        """The least and the most runs that the study can take.

        The least allows for trials that repeat earlier hyperparameters and so are not run, and for pruning that leaves
        few complete trials to confirm. The most includes every confirmation round.
        """
        trials = Proposer(self.spec, self.space).fewest_distinct_trials()
        complete_trials = trials if self.spec.search.pruner == "none" else min(trials, LEAST_TRIALS)
        finalist_runs = min(self.finalist_runs, complete_trials) if complete_trials > 1 else 0
        least = self.runs - (self.trials - trials) - (self.finalist_runs - finalist_runs)
        return RunRange(least, self.runs + sum(confirmation_round_sizes(self.finalist_runs)[1:]))

    @property
    def finalist_runs(self) -> int:
        """The number of runs in the first confirmation round, where each of the best trials gets one further seed.

        It assumes that enough trials complete, and is 0 if there is only one candidate.
        """
        finalists = len(confirmation.finalists(range(self.trials), self.trials, self.spec.search))
        return finalists if finalists > 1 else 0

    @property
    def model_runs(self) -> int:
        """The number of further runs that it takes to get a trial's weights and all of its curves.

        It is 0 for a user's loop, whose trials have all their curves already, and no weights.
        """
        return 1 if self.spec.run.engine_kind.returns_weights else 0

    def fresh_seeds_after(self, trials: int) -> int:
        """Return the number of fresh seeds on which the selected hyperparameters run, given the number of `trials`."""
        if self.fresh_seeds is not None:
            return self.fresh_seeds
        if self.spec.search.finalists == 0:
            return 0
        return min(max(2, trials // _TRIALS_PER_FRESH_SEED), _MOST_FRESH_SEEDS)

    def cut_to(self, extent: Extent) -> "StudyPlan":
        """Return this plan, limited to the numbers of trials, confirmation rounds and fresh seeds in `extent`."""
        plan = (
            self if extent.rounds is None else dataclasses.replace(self, most_rounds=extent.rounds, is_cut_short=True)
        )
        if extent.trials is not None and extent.trials < self.trials:
            plan = dataclasses.replace(
                plan, spec=_replace_in_search(self.spec, trials=extent.trials), is_cut_short=True
            )
        if extent.study_seeds is not None:
            plan = dataclasses.replace(plan, fresh_seeds=min(extent.study_seeds, plan.fresh_seeds_after(plan.trials)))
        return plan


@dataclass(frozen=True, eq=False)
class ContestantPlan:
    """The work for one contestant in a comparison: an optimizer, or a variant."""

    tunings: tuple[StudyPlan, ...]  # the first is the study that `tune` would run
    seeds: int  # the number of fresh seeds for the hyperparameters that are selected in the end
    default_runs: int = 0  # the number of fresh seeds for the default hyperparameters, to show what tuning gains
    most_final_rounds: int | None = None  # of confirmation among the tunings; None: as many as it takes

    @property
    def main(self) -> StudyPlan:
        """The first tuning, which runs on the user's seed."""
        return self.tunings[0]

    @property
    def name(self) -> str:
        return self.main.contestant

    @property
    def runs(self) -> int:
        """The number of planned runs, not counting confirmation rounds that run only if results depend on the seed."""
        return sum(study.runs for study in self.tunings) + self.runs_after_tuning

    @property
    def runs_after_tuning(self) -> int:
        """The number of runs after the tunings: of the selected and the default hyperparameters, and for the model."""
        return self.seeds + self.main.model_runs + self.default_runs

    def run_range(self, most_tunings: int) -> RunRange:
        """Return the least and the most runs that this optimizer can take, with up to `most_tunings` tunings."""
        # The model needs no run of its own if it is the first tuning's best trial.
        least = sum(study.run_range.least for study in self.tunings) + self.runs_after_tuning - self.main.model_runs
        first = dataclasses.replace(self.main, fresh_seeds=_fresh_seeds_per_tuning(most_tunings))
        further = dataclasses.replace(first, is_main=False)
        most = first.run_range.most + (most_tunings - 1) * further.run_range.most + self.runs_after_tuning
        if (
            first.finalist_runs
        ):  # rounds among the tunings run only if a study's own rounds showed that the seed matters
            most += sum(confirmation.halving_round_sizes(most_tunings, SEEDS_PER_FINAL_ROUND))
        return RunRange(least, most)

    def cut_to(self, extent: Extent) -> "ContestantPlan":
        """Return this plan, limited to the numbers of trials, confirmation rounds and fresh seeds in `extent`."""
        tunings = tuple(study.cut_to(extent) for study in self.tunings)
        seeds = self.seeds if extent.seeds is None else extent.seeds
        return ContestantPlan(tunings, seeds, min(self.default_runs, seeds), extent.final_rounds)


@dataclass(frozen=True, eq=False)
class ComparisonPlan:
    """The work for a comparison on one task."""

    contestants: tuple[ContestantPlan, ...]
    options: CompareOptions
    # The number of tunings at each interim analysis that tunings=auto would make, whether or not it was asked for.
    interim_counts: tuple[int, ...]
    studies: tuple[StudyPlan, ...]  # each optimizer's study as `tune` would plan it, from which the rest follows

    @property
    def specs(self) -> dict[str, RunSpec]:
        """The spec of each contestant's runs, by its name."""
        return {contestant.name: contestant.main.spec.run for contestant in self.contestants}

    @property
    def problems(self) -> dict[str, Problem]:
        """Each contestant's problem, by its name. Contestants with the same task share one object."""
        return {contestant.name: contestant.main.problem for contestant in self.contestants}

    @property
    def runs(self) -> int:
        """The number of planned runs, not counting the confirmation rounds and tunings that only some results need."""
        return sum(contestant.runs for contestant in self.contestants)

    @property
    def run_range(self) -> RunRange:
        """The range of the number of runs, with all confirmation rounds and all that `tunings=auto` may add."""
        is_auto = self.options.tunings == "auto"
        most_tunings = self.interim_counts[-1] if is_auto else len(self.contestants[0].tunings)
        return total_range([contestant.run_range(most_tunings) for contestant in self.contestants])

    @property
    def timeout(self) -> float | None:
        """The value of `search.timeout`."""
        return self.studies[0].spec.search.timeout

    @property
    def warm_start(self) -> str | None:
        """The value of `search.warm_start`."""
        return self.studies[0].spec.search.warm_start

    def with_studies(self, studies: Sequence[StudyPlan]) -> "ComparisonPlan":
        """Return this comparison planned anew, with `studies`, one for each optimizer, in place of its own."""
        with_defaults = any(contestant.default_runs for contestant in self.contestants)
        return _plan_comparison_of(studies, self.options, with_defaults)


def total_range(ranges: Sequence[RunRange]) -> RunRange:
    return RunRange(sum(part.least for part in ranges), sum(part.most for part in ranges))


def confirmation_round_sizes(finalists: int) -> list[int]:
    """Return the number of runs in each confirmation round among a study's `finalists` best trials.

    The first round runs each of them once. The others are successive halving, and happen only if the first shows that
    results depend much on the seed.
    """
    if finalists < 2:
        return []
    return [finalists, *confirmation.halving_round_sizes(finalists, SEEDS_PER_CONFIRMATION_ROUND)]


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
    main = dataclasses.replace(main, fresh_seeds=_fresh_seeds_per_tuning(tunings))
    run = main.spec.run
    studies = [main]
    for seed in seeds_for("tuning", run.seed, tunings - 1, run.task):
        spec = dataclasses.replace(main.spec, run=dataclasses.replace(run, seed=seed))
        identity = identify(main.problem, spec, main.space)
        studies.append(dataclasses.replace(main, spec=spec, identity=identity, is_main=False))
    default_runs = min(seeds, _FRESH_SEEDS_PER_TUNING) if with_defaults and main.space.axes else 0
    return ContestantPlan(tuple(studies), seeds, default_runs)


def load_and_plan(
    load: Callable[[TaskSpec], Problem], specs: Sequence[StudySpec], options: CompareOptions, with_defaults: bool = True
) -> ComparisonPlan:
    """Load each contestant's task with `load`, and plan a comparison with the same number of trials for all.

    That number is the largest that any of the studies would have alone. A smaller grid is filled up to it with further
    step lengths.

    Raises:
        InputError: if variants cannot be judged on the same rows, or not by the same metric.
    """
    tasks: list[TaskSpec] = []  # a list, as a spec that holds a dict has no hash
    problems = []
    studies = []
    for name, spec in zip(options.names or [""] * len(specs), specs, strict=True):
        variant = name if name in options.variants else ""
        with naming_variant(variant):
            if spec.run.task not in tasks:
                tasks.append(spec.run.task)
                problems.append(load(spec.run.task))
            study = plan_study(problems[tasks.index(spec.run.task)], spec)
        studies.append(dataclasses.replace(study, variant=variant))
    check_comparable({study.contestant: study.problem for study in studies}, specs[0].search, options.judge_by)
    return _plan_comparison_of(studies, options, with_defaults)


def plan_comparison(
    problem: Problem, specs: Sequence[StudySpec], options: CompareOptions, with_defaults: bool = True
) -> ComparisonPlan:
    """Plan a comparison as `load_and_plan` does, for contestants that share one task, which is loaded already."""
    assert all(spec.run.task == specs[0].run.task for spec in specs), "variants of the task need load_and_plan"
    return load_and_plan(lambda _: problem, specs, options, with_defaults)


def _plan_comparison_of(studies: Sequence[StudyPlan], options: CompareOptions, with_defaults: bool) -> ComparisonPlan:
    """Plan a comparison, given each optimizer's study as it would be alone."""
    specs = [study.spec for study in studies]
    tunings = _planned_tunings(specs, options)
    trials = max(total_trials(study.spec, study.space, is_one_of_several=tunings > 1) for study in studies)
    equal = [dataclasses.replace(study, spec=_replace_in_search(study.spec, trials=trials)) for study in studies]
    contestants = tuple(plan_contestant(study, options.seeds, tunings, with_defaults) for study in equal)
    first_count = _tunings_for_a_verdict(specs, options)
    interim_counts = interim_schedule(first_count, max(first_count, options.max_tunings))
    return ComparisonPlan(contestants, options, interim_counts, tuple(studies))


def _fresh_seeds_per_tuning(tunings: int) -> int:
    """Return the number of fresh seeds for each of an optimizer's tunings.

    A single tuning needs none, as it is judged on the fresh seeds that all optimizers share.
    """
    # The median of three runs is not spoiled by one bad seed.
    return _FRESH_SEEDS_PER_TUNING if tunings > 1 else 0


def _planned_tunings(specs: Sequence[StudySpec], options: CompareOptions) -> int:
    """Return how often each optimizer is tuned, or with `tunings=auto` how often before the first interim analysis.

    Unless the user sets `tunings`, it is the usual number for a verdict, with three exceptions in which it is once:
    there is only one optimizer; some optimizer is not compiled, and so is too slow to tune repeatedly by default; or
    `seeds` is too low for a significant result, which suggests that the user wants a quick answer.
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
    if pairs and options.budget_count > 1:  # the speed-ups' intervals need tunings, however slow they are
        return usual_tunings(pairs, options.level)
    is_compiled = all(spec.run.is_compiled for spec in specs)
    if pairs and is_compiled and options.seeds >= tunings_needed(pairs, options.level):
        return usual
    return 1


def _tunings_for_a_verdict(specs: Sequence[StudySpec], options: CompareOptions) -> int:
    """Return the default number of tunings for testing all pairs of optimizers against each other.

    A lower `seeds` reduces it to that number, provided that so few tunings can still give a significant result.
    """
    pairs = math.comb(len(specs), 2)
    usual = usual_tunings(pairs, options.level)
    if options.seeds >= tunings_needed(pairs, options.level):
        return min(usual, options.seeds)
    return usual


def _replace_in_search(spec: StudySpec, **changes: int | None) -> StudySpec:
    """Return a copy of `spec` with these fields of its `search` replaced."""
    return dataclasses.replace(spec, search=dataclasses.replace(spec.search, **changes))  # type: ignore[arg-type]
