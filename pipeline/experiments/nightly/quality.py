"""Tune an optimizer several times over, and run each winner on a fresh seed.

A repeat is a whole tuning. Reruns of a single winner would all share its luck, and two clean nights would differ.
"""

import dataclasses
import json
import math
import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pipeline.analysis import measures
from pipeline.analysis.outcomes import RunResult
from pipeline.config.optimizer import Params
from pipeline.config.specs import StudySpec
from pipeline.experiments.nightly import baseline, speed
from pipeline.experiments.nightly.baseline import OptimizerResults
from pipeline.experiments.nightly.suite import NightOptions
from pipeline.search.coordinator import missing_trials
from pipeline.search.ranking import rank
from pipeline.search.space import Space
from pipeline.storage.store import derived_json
from pipeline.workflows import checking
from pipeline.workflows.planning import StudyPlan
from pipeline.workflows.saved_runs import any_saved_run, detailed_runs
from pipeline.workflows.seeds import seeds_for
from pipeline.workflows.session import Session
from tasks.errors import InputError
from tasks.problem import Problem


@dataclass(frozen=True)
class Measured:
    results: OptimizerResults
    winners: list[RunResult]
    fixed: list[RunResult]
    tuning_seeds: list[int]


def why_outdated(session: Session, plan: StudyPlan, folder: Path) -> str | None:
    """Of what an interrupted night left in `folder`."""
    winners = [json.loads(path.read_bytes())["winner"][0] for path in folder.glob("tuning-*.json")]
    if not (saved := any_saved_run(winners, folder)):
        shutil.rmtree(folder, ignore_errors=True)  # there is nothing to check them by
        return None
    job = checking.job_of(plan.spec.run, saved)
    return checking.why_outdated(session, plan.problem, {"a run": (job, saved.trajectory)})


def measure(
    session: Session, plan: StudyPlan, options: NightOptions, before: OptimizerResults | None, folder: Path
) -> Measured:
    """`folder` is this night's own, and keeps what is done for a resume."""
    problem = plan.problem
    spec = plan.spec
    space = plan.space
    repeats = options.suite.repeats
    seeds = seeds_for("fresh", options.seed, 3 * repeats, spec.run.task)
    tuning_seeds, winner_seeds, fixed_seeds = (seeds[start::3] for start in range(3))

    def repeat(index: int) -> tuple[RunResult, float]:
        seeded = dataclasses.replace(spec, run=dataclasses.replace(spec.run, seed=tuning_seeds[index]))
        path = folder / f"tuning-{index}.json"
        if path.exists():
            session.progress.spare(plan.trials)
        params, diverged = derived_json(path, "winner", lambda: _tune(session, problem, seeded, space))
        return detailed_runs(session, problem, spec.run, params, [winner_seeds[index]], folder)[0], diverged

    winners, diverged = map(list, zip(*session.together(repeat, range(repeats)), strict=True))
    if before:
        settings = before.settings
        target = before.target
    else:
        settings, target = _references(spec, winners, options.suite.effects.objective)
    fixed = detailed_runs(session, problem, spec.run, settings, fixed_seeds, folder)

    def sample(read: measures.Measure, runs: list[RunResult]) -> baseline.Sample:
        return [float(f"{value:.8g}") if math.isfinite(value) else None for value in read.values(runs)]

    is_tested = problem.data.test or measures.is_known(measures.TEST_ACCURACY, winners)
    results = OptimizerResults(
        config_hash=baseline.config_hash(spec),
        settings=settings,
        target=target,
        objective=sample(measures.OBJECTIVE, winners),
        passes_to_target=sample(measures.Target(target).cost(), winners),
        test_accuracy=sample(measures.TEST_ACCURACY, winners) if is_tested else [],
        fixed_objective=sample(measures.OBJECTIVE, fixed),
        diverged_trials=[round(share, 4) for share in diverged],
        budget_used=0 if spec.run.task.loop else round(speed.budget_used(problem, spec.run.job([settings])), 4),
    )
    return Measured(results, winners, fixed, tuning_seeds)


def _tune(session: Session, problem: Problem, spec: StudySpec, space: Space) -> tuple[Params, float]:
    """The winner's params, and the share of trials that were stopped as diverged, which is what baselines count."""
    found = missing_trials(problem, spec, space, [], session.submit)
    trials = [trial for ready in found for trial in ready]
    winner = trials[rank(trials, spec.search, problem.resolution)[0]]
    stopped = sum(each.trajectory.is_lost and not each.trajectory.has_risen for each in trials)
    return winner.params, stopped / len(trials)


def _references(spec: StudySpec, winners: list[RunResult], slack: float) -> tuple[Params, float]:
    """The settings and the target that later nights are held to."""
    sound = [run for run in winners if run.trajectory.state == "complete"]
    if not all(len(run.trajectory.known()) for run in sound):
        raise InputError("a night holds the objective to its baseline, so the loop must report one")
    sound.sort(key=lambda run: run.trajectory.known()[-1])
    if not sound:
        raise InputError(f"every winner of {spec.run.optimizer.name} diverged, which makes no baseline")
    curves = [run.trajectory.known() for run in sound]
    halfway = np.median([curve[: (len(curve) + 1) // 2].min() for curve in curves])
    return sound[len(sound) // 2].params, float(f"{halfway + slack * abs(halfway):.8g}")
