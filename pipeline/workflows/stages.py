"""The stages of tuning and comparing, computed ahead as far as `time_limit` and `search.timeout` allow.

The stages are the trials, the confirmation rounds, each study's fresh seeds, the final rounds that select one of an
optimizer's tunings, and the fresh seeds that all optimizers share. Within a stage, all studies advance together and are
cut to the shortest, so that no optimizer gets more than another. The runs are the same ones that a command without a
limit would compute, and they are kept in the store for the next command.

A stage's level is how far it has got, in trials, rounds or seeds. A level of None means that the stage is complete.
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
    """A runner that computes the stages of the work on one task, as far as the time allows.

    Args:
        session: where the work is done.
        schedule: the time that `time_limit` leaves.
        timeout: the value of `search.timeout`, which counts from now.

    Attributes:
        cause: the config key to name if trials or tunings are left out. Only `time_limit` cuts the other stages.
    """

    def __init__(self, session: Session, schedule: Schedule, timeout: float | None) -> None:
        self.is_timed = schedule.is_limited or bool(timeout)
        self.cause = "time_limit" if schedule.is_limited else "search.timeout"
        self._session = session
        self._schedule = schedule
        self._trial_deadline = time.monotonic() + (timeout or math.inf)  # no trial starts after this time
        self._started_at = time.time()  # by the wall clock, to compare with the start times of stored runs
        self._workers = session.options.workers or available_cores()
        # For the forecasts, by contestant: the mean seconds of a trial, pruned ones included, and the mean seconds of a
        # run to the end with its best hyperparameters.
        self._trial_seconds: dict[str, float] = {}
        self._run_seconds: dict[str, float] = {}

    def fit_studies(
        self, studies: Sequence[StudyPlan], contestants: Sequence[ContestantPlan] = (), is_optional: bool = False
    ) -> Extent:
        """Compute and store as much of these studies as fits in the time, and return how far each stage got.

        Time is kept back for the runs that the `contestants`, the optimizers of a comparison, need after their tunings.
        Without a time limit, nothing is computed here, and the result is `WHOLE`, which leaves nothing out.

        `is_optional` marks the extra tunings of `tunings=auto`. They are of use only if they are complete, so the work
        on them ends at the first stage that is cut short.
        """
        if not self.is_timed:
            return WHOLE
        if is_optional and time.monotonic() >= self._trial_deadline:
            return Extent(trials=0)
        self._session.progress.advise("")  # no advice on saving time, as the user has already set a limit
        extent = Extent(trials=self._run_trials_in_time(studies, contestants, is_optional))
        if not self._schedule.is_limited or (is_optional and extent != WHOLE):
            return extent
        extent = extent._replace(rounds=self._run_confirmation_in_time(_cut_all(studies, extent), contestants))
        if is_optional and extent != WHOLE:
            return extent
        self._train_models_in_time(_cut_all(studies, extent), is_alone=not contestants)
        return extent._replace(
            study_seeds=self._run_study_seeds_in_time(_cut_all(studies, extent), contestants, is_optional)
        )

    def fit_finish(self, optimizers: Sequence[TunedOptimizer], extent: Extent) -> Extent:
        """Compute and store as much of the work after the tunings as fits in the time, and return the updated `extent`.

        That work is the final rounds, which select one tuning of each optimizer, and the runs on the fresh seeds that
        all optimizers share. `extent` says how many trials, rounds and seeds of each stage there was time for.
        """
        if not self._schedule.is_limited:
            return extent
        extent = extent._replace(final_rounds=self._run_final_rounds_in_time(optimizers, extent))
        return extent._replace(seeds=self._run_shared_seeds_in_time(optimizers, extent))

    def _run_trials_in_time(
        self, studies: Sequence[StudyPlan], contestants: Sequence[ContestantPlan], is_optional: bool
    ) -> int | None:
        """Run the trials of all studies side by side while there is time, and return how many each study got.

        The result is None if every study got all of its trials. `Schedule.grow` decides how far to go, with the help of
        the three functions defined here. Unless the studies are optional, it raises if there is no time for any trial.
        """
        most_trials = max(study.trials for study in studies)
        proposers = [Proposer(study.spec, study.space) for study in studies]
        parallel_jobs = min(self._workers, sum(proposer.in_flight for proposer in proposers))

        def run_to(goal: int, deadline: float) -> int:
            """Bring every study up to `goal` trials, and return the number of trials that all of them now have."""

            def run_trials(study: StudyPlan) -> int:
                """Run one study up to the goal, and return its number of trials, or `most_trials` if it has all."""
                trials = studying.run_trials_until(self._session, study, goal, min(deadline, self._trial_deadline))
                self._update_run_times(study, trials)
                # A study that has exhausted a small search space must not cap the trials of the others.
                return len(trials) if len(trials) < study.trials else most_trials

            # An optimizer's stored first tuning is checked first, so that its other tunings can rely on that check.
            to_check_first = [study for study in studies if study.is_main and self._is_unchecked(study)]
            self._session.map_concurrently(lambda study: studying.check_study(self._session, study), to_check_first)
            return min(self._session.map_concurrently(run_trials, studies))

        def forecast_step(level: int, goal: int) -> float:
            """Forecast the seconds that it takes to bring every study from `level` trials to `goal` trials."""
            work = []
            for study, proposer in zip(studies, proposers, strict=True):
                bundles = math.ceil((min(goal, study.trials) - level) / proposer.bundle_size)
                work.append(Jobs(bundles, self._trial_seconds.get(study.contestant, 0.0)))
            return forecast(work, parallel_jobs)

        def needs_of_later_stages(goal: int) -> Needs:
            """Forecast the seconds that the later stages need if the studies end at `goal` trials.

            The first confirmation round is certain to run. The others run only if results depend much on the seed.
            """
            cut_studies = _cut_all(studies, Extent(trials=goal))
            needs = self._needs_after_rounds(cut_studies, contestants)
            rounds = [(study, confirmation_round_sizes(study.finalist_runs)) for study in cut_studies]
            return needs._replace(
                planned=needs.planned + self._forecast_rounds(rounds, 0, 1),
                uncertain=self._forecast_rounds(rounds, 1, _most_rounds(rounds)),
            )

        trials_per_job = max(proposer.bundle_size for proposer in proposers)
        trials_to_fill_workers = math.ceil(parallel_jobs / len(studies)) * trials_per_job
        level = self._schedule.grow(
            Stage(run_to, forecast_step, most_trials, not is_optional, trials_to_fill_workers, needs_of_later_stages)
        )
        if time.monotonic() >= self._trial_deadline and level is not None:
            self.cause = "search.timeout"
        return level

    def _run_confirmation_in_time(
        self, studies: Sequence[StudyPlan], contestants: Sequence[ContestantPlan]
    ) -> int | None:
        """Run the confirmation rounds of all studies while there is time, and return how many rounds each study got.

        In these rounds, a study's best trials run again on further seeds. The result is None if no round was left out.
        """
        round_sizes = {study: confirmation_round_sizes(study.finalist_runs) for study in studies}

        def run_to(goal: int, _deadline: float) -> int:
            """Run every study's rounds up to `goal`, and return `goal`, or `most_rounds` if no study needs any more."""

            def confirm(plan: StudyPlan) -> None:
                """Run one study's rounds up to the goal, and correct its entry in `round_sizes`.

                A study needs rounds beyond the first only if it is erratic, meaning that its results depend much on the
                seed.
                """
                study = studying.advance_study(self._session, plan.cut_to(Extent(rounds=goal, study_seeds=0)))
                is_erratic = study.selection and study.selection.was_erratic
                round_sizes[plan] = (
                    confirmation_round_sizes(len(studying.finalists_of(plan, study))) if is_erratic else []
                )

            self._session.map_concurrently(confirm, studies)
            return goal if goal < _most_rounds(round_sizes.items()) else most_rounds

        def forecast_step(level: int, goal: int) -> float:
            return self._forecast_rounds(list(round_sizes.items()), level, goal)

        most_rounds = _most_rounds(round_sizes.items())
        needs = self._needs_after_rounds
        return self._schedule.grow(
            Stage(run_to, forecast_step, most_rounds, later=lambda _: needs(studies, contestants))
        )

    def _train_models_in_time(self, studies: Sequence[StudyPlan], is_alone: bool) -> None:
        """Train the best trial of each optimizer's first tuning again, to get the weights that a trial does not keep.

        `is_alone` says that the study is not part of a comparison. Its selected hyperparameters are then trained too.
        There is no result without these runs, so this raises `OutOfTimeError` if the time limit stops them.
        """
        with_models = [study for study in studies if study.is_main and study.model_runs]

        def train(plan: StudyPlan) -> None:
            """Compute one study up to, but not including, its fresh seeds, and then any model of its selection."""
            study = studying.advance_study(self._session, plan.cut_to(Extent(study_seeds=0)))
            if is_alone and study.selection:
                spec = plan.spec.run
                folder = self._session.study_folder(study.key)
                detailed_runs(self._session, plan.problem, spec, study.selection.params, [spec.seed], folder)

        self._run_stage(with_models, lambda plan, _: train(plan), lambda plan, _: (plan, 1), most=1, is_required=True)

    def _run_study_seeds_in_time(
        self, studies: Sequence[StudyPlan], contestants: Sequence[ContestantPlan], is_optional: bool
    ) -> int | None:
        """Run each study's selected hyperparameters on fresh seeds while there is time.

        The result is the number of seeds that each study got, or None if no seed was left out.
        """

        def cut(plan: StudyPlan, seeds: int) -> StudyPlan:
            return plan.cut_to(Extent(study_seeds=seeds))

        return self._run_stage(
            studies,
            run=lambda plan, seeds: studying.advance_study(self._session, cut(plan, seeds)),
            count=lambda plan, seeds: (plan, min(seeds, plan.fresh_seeds_after(plan.trials))),
            most=max(study.fresh_seeds_after(study.trials) for study in studies),
            is_required=bool(contestants) and not is_optional,  # a comparison's verdict needs these runs
            later=self._needs_after_rounds((), contestants),
        )

    def _run_final_rounds_in_time(self, optimizers: Sequence[TunedOptimizer], extent: Extent) -> int | None:
        """Run the confirmation rounds that select one tuning of each optimizer, while there is time.

        `extent` says how far the earlier stages got. The result is the number of rounds that each optimizer got, or
        None if no round was left out.
        """

        def select(optimizer: TunedOptimizer, rounds: int) -> None:
            plan = optimizer.plan.cut_to(extent._replace(final_rounds=rounds))
            finishing.select_tuning(self._session, optimizer._replace(plan=plan))

        return self._run_stage(
            optimizers,
            run=select,
            count=lambda each, rounds: (each.plan.main, sum(finishing.final_round_sizes(each.tunings)[:rounds])),
            most=max(len(finishing.final_round_sizes(tunings)) for _, tunings in optimizers),
            later=self._needs_after_rounds((), [plan for plan, _ in optimizers]),
        )

    def _run_shared_seeds_in_time(self, optimizers: Sequence[TunedOptimizer], extent: Extent) -> int | None:
        """Run each optimizer's selected hyperparameters on the fresh seeds that all share, while there is time.

        `extent` says how far the earlier stages got. The result is the number of seeds that each optimizer got, or None
        if no seed was left out.
        """

        def cut(optimizer: TunedOptimizer, seeds: int) -> TunedOptimizer:
            return optimizer._replace(plan=optimizer.plan.cut_to(extent._replace(seeds=seeds)))

        return self._run_stage(
            optimizers,
            run=lambda each, seeds: finishing.compute_fresh_runs(self._session, cut(each, seeds)),
            count=lambda each, seeds: (each.plan.main, cut(each, seeds).plan.runs_after_tuning),
            most=max(plan.seeds for plan, _ in optimizers),
            is_required=True,
        )

    def _run_stage(
        self,
        items: Sequence[Item],
        run: Callable[[Item, int], object],
        count: Callable[[Item, int], tuple[StudyPlan, int]],
        most: int,
        is_required: bool = False,
        later: Needs = _NO_NEEDS,
    ) -> int | None:
        """Advance all `items` together while there is time, and return the level reached, or None if that is `most`.

        Args:
            items: the studies or optimizers to advance.
            run: computes an item up to a level, which is a number of rounds or seeds.
            count: returns a study of an item's optimizer, and the number of runs that the item needs up to a level.
            most: the level at which the stage is complete.
            is_required: whether to raise `OutOfTimeError` if the first level is not reached.
            later: the seconds to keep back for later stages.
        """
        if not items:
            return None

        def run_to(goal: int, _deadline: float) -> int:
            self._session.map_concurrently(lambda item: run(item, goal), items)
            return goal

        def forecast_step(level: int, goal: int) -> float:
            """Forecast the seconds that it takes to bring every item from `level` to `goal`."""
            runs_done = [count(item, level)[1] if level else 0 for item in items]
            wanted = [count(item, goal) for item in items]
            return self._forecast_runs(
                (study, runs - done) for (study, runs), done in zip(wanted, runs_done, strict=True)
            )

        levels_to_fill_workers = math.ceil(self._workers / max(1, sum(count(item, 1)[1] for item in items)))
        return self._schedule.grow(
            Stage(run_to, forecast_step, most, is_required, levels_to_fill_workers, lambda _: later)
        )

    def _needs_after_rounds(self, studies: Sequence[StudyPlan], contestants: Sequence[ContestantPlan]) -> Needs:
        """Forecast the seconds for all runs that follow the confirmation rounds.

        Those runs train the studies' models, and try the studies' and the contestants' selected hyperparameters on
        fresh seeds. The required part of them is the models and, in a comparison, one fresh seed for each study and
        contestant.
        """
        models = self._forecast_runs((study, study.model_runs) for study in studies if study.is_main)
        seeds = [(study, study.fresh_seeds_after(study.trials)) for study in studies]
        planned = models + self._forecast_runs(seeds)
        planned += self._forecast_runs((plan.main, plan.runs_after_tuning) for plan in contestants)
        if not contestants:
            return Needs(models, planned)
        required = models + self._forecast_runs((study, min(1, runs)) for study, runs in seeds)
        required += self._forecast_runs(
            (plan.main, plan.cut_to(Extent(seeds=1)).runs_after_tuning) for plan in contestants
        )
        return Needs(required, planned)

    def _forecast_rounds(self, sizes: Sequence[tuple[StudyPlan, list[int]]], done: int, goal: int) -> float:
        """Forecast the seconds for the confirmation rounds that follow the first `done`, up to round `goal`.

        `sizes` pairs each study with the number of runs in each of its rounds.
        """
        return sum(
            self._forecast_runs((study, runs[index]) for study, runs in sizes if index < len(runs))
            for index in range(done, goal)
        )

    def _forecast_runs(self, runs: RunCounts) -> float:
        """Forecast the seconds for unpruned runs that do not depend on each other, given their number for each study.

        The runs of an optimizer that has not been timed yet count as 0 seconds.
        """
        work = (Jobs(count, self._run_seconds.get(study.contestant, 0.0)) for study, count in runs)
        return forecast(work, self._workers)

    def _update_run_times(self, plan: StudyPlan, trials: Sequence[RunResult]) -> None:
        """Update the forecast length of an optimizer's runs from the trials of one study, ignoring failed trials.

        A trial is expected to take the mean time of all trials. A later run, which is never pruned, is expected to take
        the mean time of the best complete trials, or the longest time if none is complete.
        """
        best_first = [trials[number].trajectory for number in rank(trials, plan.spec.search, plan.problem.resolution)]
        durations = [self._duration(trajectory) for trajectory in best_first if trajectory.state != "failed"]
        known = [seconds for seconds in durations if seconds is not None]
        if known:
            complete_count = sum(trajectory.state == "complete" for trajectory in best_first)
            of_full_runs = known[: min(complete_count, _BEST_TRIALS_TIMED)] or [max(known)]
            self._trial_seconds[plan.contestant] = statistics.fmean(known)
            self._run_seconds[plan.contestant] = statistics.fmean(of_full_runs)

    def _duration(self, trajectory: Trajectory) -> float | None:
        """Return the seconds that a trial took, or None if an earlier release stored it without its times.

        A trial that began in an earlier command may have been interrupted and resumed, so the time from its start to
        its end may include a pause. Its own curve of seconds is then used, if it has one.
        """
        timing = trajectory.timing
        may_include_pause = timing is None or timing.started < self._started_at
        seconds = trajectory.measured_values("seconds")
        if may_include_pause and len(seconds):
            return float(seconds[-1])
        return timing.ended - timing.started if timing else None

    def _is_unchecked(self, plan: StudyPlan) -> bool:
        """Return whether the study has a folder in the store, and this command has not yet opened and checked it."""
        key = plan.identity.key
        return key not in self._session.opened_studies and self._session.study_folder(key).exists()


def _cut_all(studies: Sequence[StudyPlan], extent: Extent) -> list[StudyPlan]:
    return [study.cut_to(extent) for study in studies]


def _most_rounds(sizes: Iterable[tuple[StudyPlan, list[int]]]) -> int:
    """Return the largest number of rounds that any study has, given the number of runs in each study's rounds."""
    return max(len(runs) for _, runs in sizes)
