"""The quality of an optimizer in a nightly sweep: tune it several times, and run each winner on a fresh seed.

A repeat is a whole tuning, and its winner is its best trial. Several runs of a single winner would leave out the
variance between tunings, so two sweeps of unchanged code would seem to differ.
"""

import dataclasses
import json
import math
import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pipeline.analysis import metrics
from pipeline.analysis.outcomes import RunResult
from pipeline.config.optimizer import Params
from pipeline.config.specs import StudySpec
from pipeline.experiments.nightly import baseline, speed
from pipeline.experiments.nightly.baseline import OptimizerResults
from pipeline.experiments.nightly.suite import NightlyOptions
from pipeline.search.coordinator import missing_trials
from pipeline.search.ranking import rank
from pipeline.search.space import Space
from pipeline.storage.store import cached_json
from pipeline.workflows import checking
from pipeline.workflows.planning import StudyPlan
from pipeline.workflows.saved_runs import detailed_runs, find_saved_run
from pipeline.workflows.seeds import seeds_for
from pipeline.workflows.session import Session
from tasks.errors import InputError
from tasks.problem import Problem


@dataclass(frozen=True)
class MeasuredQuality:
    """One optimizer's results on one case, with the runs that they came from."""

    results: OptimizerResults
    winner_runs: list[RunResult]  # each repeat's winner on a fresh seed
    fixed_runs: list[RunResult]  # at the baseline's hyperparameters, on other fresh seeds
    tuning_seeds: list[int]  # one per repeat


def why_not_resumable(session: Session, plan: StudyPlan, folder: Path) -> str | None:
    """Return why the work that an interrupted sweep left in `folder` is out of date, or None if nothing is.

    One saved run is computed again and compared with the saved result. If there is no saved run, the folder's contents
    cannot be verified, so it is removed and the answer is None.
    """
    # Each file holds one tuning's best hyperparameters, followed by its share of diverged trials.
    winners = [json.loads(path.read_bytes())["winner"][0] for path in folder.glob("tuning-*.json")]
    saved = find_saved_run(winners, folder)
    if not saved:
        shutil.rmtree(folder, ignore_errors=True)
        return None
    job = checking.job_to_recompute(plan.spec.run, saved)
    return checking.why_outdated(session, plan.problem, {"a run": (job, saved.trajectory)})


def measure_quality(
    session: Session, plan: StudyPlan, options: NightlyOptions, before: OptimizerResults | None, folder: Path
) -> MeasuredQuality:
    """Measure how well one optimizer does in a nightly sweep, by tuning it `suite.repeats` times.

    Each tuning's best trial, its winner, is run on a fresh seed. The hyperparameters that the baseline fixes are run on
    fresh seeds too, since tuning could otherwise compensate for a bug and hide it.

    `before` is the optimizer's entry in the baseline, or None if this sweep writes the baseline. Finished work is saved
    in `folder`, so that an interrupted sweep can be resumed.
    """
    problem = plan.problem
    spec = plan.spec
    repeats = options.suite.repeats
    seeds = seeds_for("fresh", options.seed, 3 * repeats, spec.run.task)
    tuning_seeds = seeds[0::3]
    winner_seeds = seeds[1::3]
    fixed_seeds = seeds[2::3]

    def run_repeat(index: int) -> tuple[RunResult, float]:
        """Tune once, and return the winner's run on a fresh seed and the share of trials that diverged."""
        seeded = dataclasses.replace(spec, run=dataclasses.replace(spec.run, seed=tuning_seeds[index]))
        path = folder / f"tuning-{index}.json"
        if path.exists():
            session.progress.skip_runs(plan.trials)
        params, diverged_share = cached_json(path, "winner", lambda: _tune(session, problem, seeded, plan.space))
        runs = detailed_runs(session, problem, spec.run, params, [winner_seeds[index]], folder)
        return runs[0], diverged_share

    finished = session.map_concurrently(run_repeat, range(repeats))
    winner_runs = [run for run, _ in finished]
    diverged_shares = [share for _, share in finished]
    metric = metrics.named_metric(before.metric if before else spec.search.tuned_curve, spec.search.goal)
    if before:
        fixed_params = before.settings
        target = before.target
    else:
        fixed_params, target = _choose_references(spec, metric, winner_runs, options.suite.effects.objective)
    fixed_runs = detailed_runs(session, problem, spec.run, fixed_params, fixed_seeds, folder)

    has_accuracy = problem.data.test or metrics.is_measured(metrics.TEST_ACCURACY, winner_runs)
    budget_used = 0.0
    if spec.run.engine_kind.enforces_budget:
        budget_used = round(speed.budget_used(problem, spec.run.job([fixed_params])), 4)
    results = OptimizerResults(
        config_hash=baseline.config_hash(spec),
        settings=fixed_params,
        target=target,
        objective=_stored_values(metric, winner_runs),
        passes_to_target=_stored_values(metrics.Target(target, metric).cost(), winner_runs),
        test_accuracy=_stored_values(metrics.TEST_ACCURACY, winner_runs) if has_accuracy else [],
        fixed_objective=_stored_values(metric, fixed_runs),
        diverged_trials=[round(share, 4) for share in diverged_shares],
        budget_used=budget_used,
        metric=metric.name,
        direction=metric.direction,
    )
    return MeasuredQuality(results, winner_runs, fixed_runs, tuning_seeds)


def _stored_values(metric: metrics.Metric, runs: list[RunResult]) -> baseline.Sample:
    """Return each run's value of a metric as a baseline stores it: to 8 digits, or None if it is not finite."""
    return [float(f"{value:.8g}") if math.isfinite(value) else None for value in metric.values(runs)]


def _tune(session: Session, problem: Problem, spec: StudySpec, space: Space) -> tuple[Params, float]:
    """Run a search without recording it, and return the best hyperparameters and the share of diverged trials.

    Only trials that failed or were stopped for diverging are counted. A trial that ran to its end and merely finished
    above its starting objective (`has_risen`) is not, because the stored baselines do not count those.
    """
    batches = missing_trials(problem, spec, space, [], lambda problem, job, _: session.submit(problem, job))
    trials = [trial for batch in batches for trial in batch]
    winner = trials[rank(trials, spec.search, problem.resolution)[0]]
    stopped = sum(trial.trajectory.is_unsuccessful and not trial.trajectory.has_risen for trial in trials)
    return winner.params, stopped / len(trials)


def _choose_references(
    spec: StudySpec, metric: metrics.Metric, winner_runs: list[RunResult], slack: float
) -> tuple[Params, float]:
    """Return the hyperparameters and the target value of `metric` that a new baseline fixes for later sweeps.

    `winner_runs` has a run of each tuning's best hyperparameters. The run with the median result supplies the
    hyperparameters. The target is the median of the best values that the runs reached in the first half of the budget,
    made worse by the fraction `slack`.
    """
    complete = [run for run in winner_runs if run.trajectory.state == "complete"]
    if not complete:
        raise InputError(
            f"no baseline can be written: the best trial of every tuning of {spec.run.optimizer.name} diverged "
            "on a fresh seed"
        )
    complete.sort(key=lambda run: metric.sign * metric.values([run])[0])
    median_winner = complete[len(complete) // 2]
    curves = [metric.sign * run.trajectory.measured_values(metric.curve) for run in complete]
    halfway = np.median([curve[: (len(curve) + 1) // 2].min() for curve in curves])
    target = metric.sign * (halfway + slack * abs(halfway))
    return median_winner.params, float(f"{target:.8g}")
