"""The work of a command, laid out once before any of it starts."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

from pipeline.analysis.rank_sum import tunings_needed, usual_tunings
from pipeline.config.comparison import CompareOptions
from pipeline.config.specs import RunSpec, StudySpec
from pipeline.search import confirmation
from pipeline.search.proposals import total_trials
from pipeline.search.space import Space, space_for
from pipeline.workflows.identity import Identity, identify
from pipeline.workflows.seeds import seeds_for
from tasks.problem import Problem

_TRIALS_PER_CHECK, _MOST_CHECKS = 4, 10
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
        finalists = len(confirmation.finalists(range(self.trials), self.trials, self.spec.search))
        runs = (
            self.trials + finalists * (finalists > 1) + self.checks_after(self.trials) + self.model_runs * self.is_main
        )
        return 0 if self.spec.search.timeout else runs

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
class ContenderPlan:
    tunings: tuple[StudyPlan, ...]  # the first is the study that `tune` makes
    seeds: int  # fresh ones, for the setting to use

    @property
    def main(self) -> StudyPlan:
        return self.tunings[0]

    @property
    def runs(self) -> int:
        return self.main.runs and sum(each.runs for each in self.tunings) + self.seeds + self.main.model_runs


@dataclass(frozen=True, eq=False)
class ComparisonPlan:
    problem: Problem
    contenders: tuple[ContenderPlan, ...]
    options: CompareOptions

    @property
    def specs(self) -> dict[str, RunSpec]:
        return {each.main.spec.run.optimizer.name: each.main.spec.run for each in self.contenders}

    @property
    def runs(self) -> int:
        return sum(each.runs for each in self.contenders)


def plan_study(problem: Problem, spec: StudySpec) -> StudyPlan:
    space = space_for(problem, spec.run, spec.search)
    return StudyPlan(problem, spec, space, identify(problem, spec, space), checks=None, is_main=True)


def plan_contender(main: StudyPlan, seeds: int, tunings: int = 1) -> ContenderPlan:
    """All optimizers get the same seeds, so that they have the same luck as far as that is possible."""
    plans = [main := dataclasses.replace(main, checks=_SEEDS_PER_TUNING if tunings > 1 else 0)]
    for seed in seeds_for("tuning", main.spec.run.seed, tunings - 1, main.spec.run.task.loop):
        spec = dataclasses.replace(main.spec, run=dataclasses.replace(main.spec.run, seed=seed))
        identity = identify(main.problem, spec, main.space)
        plans.append(dataclasses.replace(main, spec=spec, identity=identity, is_main=False))
    return ContenderPlan(tuple(plans), seeds)


def plan_comparison(problem: Problem, specs: Sequence[StudySpec], options: CompareOptions) -> ComparisonPlan:
    """The specs differ only in their optimizer. Smaller grids get finer in α until they match the largest."""
    tunings, mains = _tunings(specs, options), [plan_study(problem, spec) for spec in specs]
    trials = max(total_trials(main.spec, main.space, is_one_of_several=tunings > 1) for main in mains)
    mains = [dataclasses.replace(main, spec=_with_search(main.spec, trials=trials)) for main in mains]
    return ComparisonPlan(problem, tuple(plan_contender(main, options.seeds, tunings) for main in mains), options)


def _tunings(specs: Sequence[StudySpec], options: CompareOptions) -> int:
    """Steps in Python are too slow to repeat a tuning unasked, and a user who asks for few seeds wants a quick look."""
    if options.tunings:
        return options.tunings
    pairs = math.comb(len(specs), 2)
    is_compiled = all(spec.run.is_compiled for spec in specs)
    if not (pairs and is_compiled) or options.seeds < tunings_needed(pairs, options.level):
        return 1
    return min(usual_tunings(pairs, options.level), options.seeds)


def _with_search(spec: StudySpec, **changes: int | None) -> StudySpec:
    return dataclasses.replace(spec, search=dataclasses.replace(spec.search, **changes))  # type: ignore[arg-type]
