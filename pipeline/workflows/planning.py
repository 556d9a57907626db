"""The work of a command, laid out once before any of it starts."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

from pipeline.analysis.pairs import looks_up_to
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

_TRIALS_PER_CHECK = 4
_MOST_CHECKS = 10
_SEEDS_PER_TUNING = 3  # their median outlasts one bad seed


@dataclass(frozen=True, eq=False)
class StudyPlan:
    problem: Problem
    spec: StudySpec
    space: Space
    identity: Identity
    checks: int | None  # the fresh seeds for the chosen setting; None: in proportion to the trials
    is_main: bool  # a comparison's further tunings are not, and need neither a model nor the best trial's other curves

    @property
    def trials(self) -> int:
        """A small space ends a study early."""
        return int(min(self.allowed_trials, self.space.size if self.spec.search.sampler != "grid" else math.inf))

    @property
    def allowed_trials(self) -> int:
        return total_trials(self.spec, self.space)

    @property
    def runs(self) -> int:
        """Short of races. With a timeout, none can be promised."""
        runs = self.trials + self.finalist_runs + self.checks_after(self.trials) + self.model_runs * self.is_main
        return 0 if self.spec.search.timeout else runs

    @property
    def finalist_runs(self) -> int:
        """If enough trials complete."""
        finalists = len(confirmation.finalists(range(self.trials), self.trials, self.spec.search))
        return finalists if finalists > 1 else 0

    @property
    def model_runs(self) -> int:
        """A trial of a loop has all its curves already, and no weights."""
        return 0 if self.spec.run.task.loop else 1

    def checks_after(self, trials: int) -> int:
        if self.checks is not None:
            return self.checks
        return 0 if self.spec.search.finalists == 0 else min(max(2, trials // _TRIALS_PER_CHECK), _MOST_CHECKS)

    def cut_to(self, trials: int) -> "StudyPlan":
        return dataclasses.replace(self, spec=_with_search(self.spec, trials=trials, timeout=None))


@dataclass(frozen=True, eq=False)
class ContestantPlan:
    tunings: tuple[StudyPlan, ...]  # the first is the study that `tune` makes
    seeds: int  # fresh ones, for the setting to use
    default_runs: int = 0  # on fresh seeds, to show what tuning buys

    @property
    def main(self) -> StudyPlan:
        return self.tunings[0]

    @property
    def runs(self) -> int:
        own = self.seeds + self.main.model_runs + self.default_runs
        return self.main.runs and sum(each.runs for each in self.tunings) + own


@dataclass(frozen=True, eq=False)
class ComparisonPlan:
    problem: Problem
    contestants: tuple[ContestantPlan, ...]
    options: CompareOptions
    looks: tuple[int, ...]  # those of tunings=auto, whether or not that was asked for

    @property
    def specs(self) -> dict[str, RunSpec]:
        return {each.main.spec.run.optimizer.name: each.main.spec.run for each in self.contestants}

    @property
    def runs(self) -> int:
        return sum(each.runs for each in self.contestants)


def plan_study(problem: Problem, spec: StudySpec) -> StudyPlan:
    space = space_for(problem, spec.run, spec.search)
    return StudyPlan(problem, spec, space, identify(problem, spec, space), checks=None, is_main=True)


def plan_contestant(main: StudyPlan, seeds: int, tunings: int = 1, with_defaults: bool = False) -> ContestantPlan:
    """All optimizers get the same seeds, so that they have the same luck as far as that is possible."""
    plans = [main := dataclasses.replace(main, checks=_SEEDS_PER_TUNING if tunings > 1 else 0)]
    for seed in seeds_for("tuning", main.spec.run.seed, tunings - 1, main.spec.run.task):
        spec = dataclasses.replace(main.spec, run=dataclasses.replace(main.spec.run, seed=seed))
        identity = identify(main.problem, spec, main.space)
        plans.append(dataclasses.replace(main, spec=spec, identity=identity, is_main=False))
    return ContestantPlan(
        tuple(plans), seeds, min(seeds, _SEEDS_PER_TUNING) if with_defaults and main.space.axes else 0
    )


def plan_comparison(
    problem: Problem, specs: Sequence[StudySpec], options: CompareOptions, with_defaults: bool = True
) -> ComparisonPlan:
    """The specs differ only in their optimizer. Smaller grids get finer in α until they match the largest."""
    tunings = _tunings(specs, options)
    mains = [plan_study(problem, spec) for spec in specs]
    trials = max(total_trials(main.spec, main.space, is_one_of_several=tunings > 1) for main in mains)
    mains = [dataclasses.replace(main, spec=_with_search(main.spec, trials=trials)) for main in mains]
    contestants = tuple(plan_contestant(main, options.seeds, tunings, with_defaults) for main in mains)
    first = _usual_tunings(specs, options)
    return ComparisonPlan(problem, contestants, options, looks_up_to(first, max(first, options.max_tunings)))


def _tunings(specs: Sequence[StudySpec], options: CompareOptions) -> int:
    """Steps in Python are too slow to repeat a tuning unasked, and a user who asks for few seeds wants a quick look."""
    pairs = math.comb(len(specs), 2)
    usual = _usual_tunings(specs, options)
    if options.tunings == "auto" and options.max_tunings < usual:
        raise InputError(f"tunings=auto begins with {usual} tunings here; raise max_tunings, or give tunings a number")
    if options.tunings:
        return usual if options.tunings == "auto" else options.tunings
    is_compiled = all(spec.run.is_compiled for spec in specs)
    return usual if pairs and is_compiled and options.seeds >= tunings_needed(pairs, options.level) else 1


def _usual_tunings(specs: Sequence[StudySpec], options: CompareOptions) -> int:
    pairs = math.comb(len(specs), 2)
    usual = usual_tunings(pairs, options.level)
    return min(usual, options.seeds) if options.seeds >= tunings_needed(pairs, options.level) else usual


def _with_search(spec: StudySpec, **changes: int | None) -> StudySpec:
    return dataclasses.replace(spec, search=dataclasses.replace(spec.search, **changes))  # type: ignore[arg-type]
