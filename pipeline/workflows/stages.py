"""The stages of tuning and comparing, computed ahead as far as `time_limit` and `search.timeout` allow.

They are the trials, the confirmation rounds, each study's fresh seeds, the rounds among an optimizer's tunings, and the
fresh seeds that all optimizers share. In each, all studies go in step and are cut to the shortest, so that no optimizer
gets more than another. The runs are those of an unlimited command, and are kept in the store for the next one.
"""

import math
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

from pipeline.analysis.outcomes import RunResult
from pipeline.engines.jobs import Trajectory
from pipeline.execution.threads import available_cores
from pipeline.search.proposals import Proposer
from pipeline.search.ranking import rank
from pipeline.workflows import finishing, studying
from pipeline.workflows.finishing import TunedOptimizer
from pipeline.workflows.planning import WHOLE, ContestantPlan, Extent, StudyPlan, confirmation_round_sizes
from pipeline.workflows.saved_runs import detailed_runs
from pipeline.workflows.schedule import Jobs, Needs, Schedule, Stage, forecast
from pipeline.workflows.session import Session

_BEST_TRIALS_TIMED = 3  # later runs are of the best hyperparameters, and so take as long as the best trials
_NO_NEEDS = Needs()

Item = TypeVar("Item")
RunCounts = Iterable[tuple[StudyPlan, int]]  # pairs of a study and a number of runs of its optimizer


class Stages:
    """The stages of the work on one task.

    Args:
        session: where the work is done.
        schedule: the time that `time_limit` leaves.
        timeout: the value of `search.timeout`, which counts from now.

    Attributes:
        cause: the config key to name if work is left out.
    """

    def __init__(self, session: Session, schedule: Schedule, timeout: float | None) -> None:
        self.is_timed = schedule.is_limited or bool(timeout)
        self.cause = "time_limit" if schedule.is_limited else "search.timeout"
        self._session = session
        self._schedule = schedule
        self._last_start = time.monotonic() + (timeout or math.inf)  # of a trial
        self._started_at = time.time()
        self._workers = session.options.workers or available_cores()
        # By optimizer: the mean seconds of a trial, which may be pruned, and of a whole run of its best trials.
        self._trial_seconds: dict[str, float] = {}
        self._run_seconds: dict[str, float] = {}

    def fit_studies(
        self, studies: Sequence[StudyPlan], contestants: Sequence[ContestantPlan] = (), is_optional: bool = False
    ) -> Extent:
        """Compute as much of these studies as leaves time to finish the `contestants`, and return how much that is.

        Studies that are `is_optional` are of use only if they are whole, so nothing follows a stage that is cut short.
        """
        if not self.is_timed:
            return WHOLE
        if is_optional and time.monotonic() >= self._last_start:
            return Extent(trials=0)
        self._session.progress.advise("")  # the user has limited the time already
        extent = Extent(trials=self._fit_trials(studies, contestants, is_optional))
        if not self._schedule.is_limited or (is_optional and extent != WHOLE):
            return extent
        extent = extent._replace(rounds=self._fit_rounds(_cut(studies, extent), contestants))
        if is_optional and extent != WHOLE:
            return extent
        self._fit_models(_cut(studies, extent), is_alone=not contestants)
        return extent._replace(study_seeds=self._fit_study_seeds(_cut(studies, extent), contestants, is_optional))

    def fit_finish(self, optimizers: Sequence[TunedOptimizer], extent: Extent) -> Extent:
        """Compute as much as there is time for of what follows the tunings, and return `extent` with that added."""
        if not self._schedule.is_limited:
            return extent
        extent = extent._replace(final_rounds=self._fit_final_rounds(optimizers, extent))
        return extent._replace(seeds=self._fit_seeds(optimizers, extent))

    def _fit_trials(
        self, studies: Sequence[StudyPlan], contestants: Sequence[ContestantPlan], is_optional: bool
    ) -> int | None:
        most = max(study.trials for study in studies)
        proposers = [Proposer(study.spec, study.space) for study in studies]
        width = min(self._workers, sum(proposer.in_flight for proposer in proposers))

        def run_to(goal: int, deadline: float) -> int:
            def run_trials(study: StudyPlan) -> int:
                trials = studying.run_trials_until(self._session, study, goal, min(deadline, self._last_start))
                self._learn_pace(study, trials)
                return len(trials) if len(trials) < study.trials else most  # a small space holds nobody back

            # The check of a stored first tuning holds for the others, if it comes before them.
            first = [study for study in studies if study.is_main and self._is_unchecked(study)]
            self._session.map_concurrently(lambda study: studying.check_study(self._session, study), first)
            return min(self._session.map_concurrently(run_trials, studies))

        def seconds(level: int, goal: int) -> float:
            work = []
            for study, proposer in zip(studies, proposers, strict=True):
                bundles = math.ceil((min(goal, study.trials) - level) / proposer.bundle_size)
                work.append(Jobs(bundles, self._trial_seconds.get(_optimizer(study), 0.0)))
            return forecast(work, width)

        def later(goal: int) -> Needs:
            cut = _cut(studies, Extent(trials=goal))
            needs = self._needs_after_rounds(cut, contestants)
            rounds = [(study, confirmation_round_sizes(study.finalist_runs)) for study in cut]
            return needs._replace(
                planned=needs.planned + self._seconds_of_rounds(rounds, 0, 1),
                uncertain=self._seconds_of_rounds(rounds, 1, _most_rounds(rounds)),
            )

        wave = math.ceil(width / len(studies)) * max(proposer.bundle_size for proposer in proposers)
        level = self._schedule.grow(Stage(run_to, seconds, most, not is_optional, wave, later))
        if time.monotonic() >= self._last_start and level is not None:
            self.cause = "search.timeout"
        return level

    def _fit_rounds(self, studies: Sequence[StudyPlan], contestants: Sequence[ContestantPlan]) -> int | None:
        sizes = {study: confirmation_round_sizes(study.finalist_runs) for study in studies}

        def run_to(goal: int, _deadline: float) -> int:
            def confirm(plan: StudyPlan) -> None:
                study = studying.advance_study(self._session, plan.cut_to(Extent(rounds=goal, study_seeds=0)))
                is_erratic = study.selection and study.selection.was_erratic
                sizes[plan] = confirmation_round_sizes(len(studying.finalists_of(plan, study))) if is_erratic else []

            self._session.map_concurrently(confirm, studies)
            return goal if goal < _most_rounds(sizes.items()) else most

        def seconds(level: int, goal: int) -> float:
            return self._seconds_of_rounds(list(sizes.items()), level, goal)

        most = _most_rounds(sizes.items())
        needs = self._needs_after_rounds
        return self._schedule.grow(Stage(run_to, seconds, most, later=lambda _: needs(studies, contestants)))

    def _fit_models(self, studies: Sequence[StudyPlan], is_alone: bool) -> None:
        """Compute the weights of each first tuning's best trial, and of its selection if the study `is_alone`."""
        with_models = [study for study in studies if study.is_main and study.model_runs]

        def train(plan: StudyPlan) -> None:
            study = studying.advance_study(self._session, plan.cut_to(Extent(study_seeds=0)))
            if is_alone and study.selection:
                spec = plan.spec.run
                folder = self._session.study_folder(study.key)
                detailed_runs(self._session, plan.problem, spec, study.selection.params, [spec.seed], folder)

        self._grow(with_models, lambda plan, _: train(plan), lambda plan, _: (plan, 1), most=1, is_required=True)

    def _fit_study_seeds(
        self, studies: Sequence[StudyPlan], contestants: Sequence[ContestantPlan], is_optional: bool
    ) -> int | None:
        def cut(plan: StudyPlan, seeds: int) -> StudyPlan:
            return plan.cut_to(Extent(study_seeds=seeds))

        return self._grow(
            studies,
            run=lambda plan, seeds: studying.advance_study(self._session, cut(plan, seeds)),
            count=lambda plan, seeds: (plan, min(seeds, plan.fresh_seeds_after(plan.trials))),
            most=max(study.fresh_seeds_after(study.trials) for study in studies),
            is_required=bool(contestants) and not is_optional,  # a verdict rests on them
            later=self._needs_after_rounds((), contestants),
        )

    def _fit_final_rounds(self, optimizers: Sequence[TunedOptimizer], extent: Extent) -> int | None:
        def select(optimizer: TunedOptimizer, rounds: int) -> None:
            plan = optimizer.plan.cut_to(extent._replace(final_rounds=rounds))
            finishing.select_tuning(self._session, optimizer._replace(plan=plan))

        return self._grow(
            optimizers,
            run=select,
            count=lambda each, rounds: (each.plan.main, sum(finishing.final_round_sizes(each.tunings)[:rounds])),
            most=max(len(finishing.final_round_sizes(tunings)) for _, tunings in optimizers),
            later=self._needs_after_rounds((), [plan for plan, _ in optimizers]),
        )

    def _fit_seeds(self, optimizers: Sequence[TunedOptimizer], extent: Extent) -> int | None:
        def cut(optimizer: TunedOptimizer, seeds: int) -> TunedOptimizer:
            return optimizer._replace(plan=optimizer.plan.cut_to(extent._replace(seeds=seeds)))

        return self._grow(
            optimizers,
            run=lambda each, seeds: finishing.compute_fresh_runs(self._session, cut(each, seeds)),
            count=lambda each, seeds: (each.plan.main, cut(each, seeds).plan.runs_after_tuning),
            most=max(plan.seeds for plan, _ in optimizers),
            is_required=True,
        )

    def _grow(
        self,
        items: Sequence[Item],
        run: Callable[[Item, int], object],
        count: Callable[[Item, int], tuple[StudyPlan, int]],
        most: int,
        is_required: bool = False,
        later: Needs = _NO_NEEDS,
    ) -> int | None:
        """Grow a stage in which `run` takes an item to a level, and `count` gives its runs up to that level."""
        if not items:
            return None

        def run_to(goal: int, _deadline: float) -> int:
            self._session.map_concurrently(lambda item: run(item, goal), items)
            return goal

        def seconds(level: int, goal: int) -> float:
            done = [count(item, level)[1] if level else 0 for item in items]
            wanted = [count(item, goal) for item in items]
            return self._seconds((study, runs - before) for (study, runs), before in zip(wanted, done, strict=True))

        wave = math.ceil(self._workers / max(1, sum(count(item, 1)[1] for item in items)))
        return self._schedule.grow(Stage(run_to, seconds, most, is_required, wave, lambda _: later))

    def _needs_after_rounds(self, studies: Sequence[StudyPlan], contestants: Sequence[ContestantPlan]) -> Needs:
        """Forecast the runs for these studies' models and fresh seeds, and for the contestants' fresh seeds."""
        models = self._seconds((study, study.model_runs) for study in studies if study.is_main)
        seeds = [(study, study.fresh_seeds_after(study.trials)) for study in studies]
        planned = models + self._seconds(seeds)
        planned += self._seconds((plan.main, plan.runs_after_tuning) for plan in contestants)
        if not contestants:
            return Needs(models, planned)
        required = models + self._seconds((study, min(1, runs)) for study, runs in seeds)
        required += self._seconds((plan.main, plan.cut_to(Extent(seeds=1)).runs_after_tuning) for plan in contestants)
        return Needs(required, planned)

    def _seconds_of_rounds(self, sizes: Sequence[tuple[StudyPlan, list[int]]], done: int, goal: int) -> float:
        """Forecast the confirmation rounds after the first `done`, up to `goal`, given the runs in each."""
        return sum(
            self._seconds((study, runs[index]) for study, runs in sizes if index < len(runs))
            for index in range(done, goal)
        )

    def _seconds(self, runs: RunCounts) -> float:
        """Forecast whole runs that can all start at once."""
        work = (Jobs(count, self._run_seconds.get(_optimizer(study), 0.0)) for study, count in runs)
        return forecast(work, self._workers)

    def _learn_pace(self, plan: StudyPlan, trials: Sequence[RunResult]) -> None:
        """Note how long an optimizer's runs take, from one study's trials. Failed ones tell nothing."""
        best_first = [trials[number].trajectory for number in rank(trials, plan.spec.search, plan.problem.resolution)]
        durations = [self._duration(trajectory) for trajectory in best_first if trajectory.state != "failed"]
        known = [seconds for seconds in durations if seconds is not None]
        if known:
            complete_count = sum(trajectory.state == "complete" for trajectory in best_first)
            whole = known[: min(complete_count, _BEST_TRIALS_TIMED)] or [max(known)]
            self._trial_seconds[_optimizer(plan)] = statistics.fmean(known)
            self._run_seconds[_optimizer(plan)] = statistics.fmean(whole)

    def _duration(self, trajectory: Trajectory) -> float | None:
        """Return the seconds that a trial took, or None if an earlier release stored it without them."""
        timing = trajectory.timing
        may_include_pause = timing is None or timing.started < self._started_at
        seconds = trajectory.measured_values("seconds")
        if may_include_pause and len(seconds):
            return float(seconds[-1])
        return timing.ended - timing.started if timing else None

    def _is_unchecked(self, plan: StudyPlan) -> bool:
        """Return whether the store may have this study, and this command has not opened it yet."""
        key = plan.identity.key
        return key not in self._session.opened_studies and self._session.study_folder(key).exists()


def _optimizer(study: StudyPlan) -> str:
    return study.spec.run.optimizer.name


def _cut(studies: Sequence[StudyPlan], extent: Extent) -> list[StudyPlan]:
    return [study.cut_to(extent) for study in studies]


def _most_rounds(sizes: Iterable[tuple[StudyPlan, list[int]]]) -> int:
    return max(len(runs) for _, runs in sizes)
