"""Whether stored runs are still the result, found by computing them again.

Hashes see neither an environment variable, nor a library, nor this package's own code.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from pipeline.analysis.agreement import Distance, distance
from pipeline.analysis.outcomes import RunResult
from pipeline.config.specs import RunSpec
from pipeline.engines.jobs import Job, Trajectory
from pipeline.releases import records
from pipeline.search.ranking import rank
from pipeline.tracking.entries import metrics_of
from pipeline.workflows.planning import StudyPlan
from pipeline.workflows.saved_runs import any_saved_run
from pipeline.workflows.session import Session
from tasks.problem import Problem

Witnesses = Mapping[str, tuple[Job, Trajectory]]  # by what the user is to call them
_ROUNDING = 10  # times the problem's resolution
_SPREAD = 10  # times the distance between two runs of the same code, which is one draw of it
_MOST_HIDDEN = 0.05  # of a curve's height. Where noise could hide a larger change, nothing is reused


def witnesses_of(plan: StudyPlan, trials: Sequence[RunResult], folder: Path, is_thorough: bool) -> Witnesses:
    """The runs of a study by which it is checked.

    The first is a saved run with all its measures, or else the best trial. The second has a short step, which
    amplifies no rounding, and many epochs. Others add each choice, and if `is_thorough` each end of a range.
    """
    order = rank(trials, plan.spec.search, plan.problem.resolution)
    complete = [number for number in order if trials[number].trajectory.state == "complete"] or order
    saved = any_saved_run([trials[number].params for number in order], folder)

    def by(name: str) -> Callable[[int], float]:
        return lambda number: value if isinstance(value := trials[number].params.get(name), int | float) else 0

    calm = min(sorted(complete, key=by("alpha"))[: (len(complete) + 1) // 2], key=by("epoch_length"))
    chosen = [calm] if saved else [order[0], calm]
    for axis in plan.space.axes:
        if axis.range.choices:
            chosen += {repr(trials[number].params[axis.name]): number for number in [*complete, *chosen]}.values()
        elif is_thorough and axis.name != "alpha":
            chosen += [end(complete, key=by(axis.name)) for end in (min, max)]
    failed = [number for number, trial in enumerate(trials) if (how := trial.trajectory.failure) and not how.timeout]
    chosen += failed[:1]
    runs = {f"its run on seed {saved.seed}": saved} if saved else {}
    runs |= {f"trial {number}": trials[number] for number in chosen}
    return {name: (job_of(plan.spec.run, run), run.trajectory) for name, run in runs.items()}


def job_of(spec: RunSpec, run: RunResult) -> Job:
    """The one that computes a stored run again."""
    has_curves = spec.validation_curves and records.has_validation_curves(run.trajectory)
    measuring: dict[str, Any] = {"detailed": run.trajectory.is_detailed, "validation_curves": has_curves}
    measuring |= {} if has_curves or spec.task.loop else {"pruned_by": "objective"}
    job = spec.job([run.params], seed=run.seed, **measuring)
    return job.stopped_at(len(run.trajectory.curves["objective"]) - 1) if run.trajectory.state == "pruned" else job


def why_outdated(session: Session, problem: Problem, witnesses: Witnesses, rounds_alike: bool = True) -> str | None:
    """None if they all come out as stored, to rounding.

    One that does not is run once more, to see how far the same code can differ from itself. Unless this machine
    `rounds_alike`, that run is disturbed by as much as rounding would.
    """
    rounding = _ROUNDING * problem.resolution
    started = {name: session.executor.submit(problem, job) for name, (job, _) in witnesses.items()}
    noises = []
    for name, (job, stored) in witnesses.items():
        (now,) = started[name].result()
        noise = 0.0
        if (apart := _apart(problem, job, stored, now)).size > rounding:
            (again,) = session.executor.submit(problem, job if rounds_alike else _disturbed(problem, job)).result()
            noise = _apart(problem, job, now, again).size
            if apart.size > rounding + _SPREAD * noise:
                return f"{name} {apart.words}. Some code, library or variable has changed"
        noises.append(noise)
    hidden = _SPREAD * min(noises, default=0.0)
    cause = "its runs do not repeat exactly" if rounds_alike else "its runs come out otherwise here, as by rounding"
    if hidden > _MOST_HIDDEN:
        return f"{cause}, and differ too much to tell whether anything has changed"
    if hidden > rounding:
        session.progress.say(
            f"A stored result is reused, though {cause}. A change that is smaller than that noise would go "
            "unnoticed; recompute=true computes all anew"
        )
    return None


def scored_rows(problem: Problem) -> int:
    return min((len(split) for split in (problem.data.test, problem.data.validation) if split), default=1)


def _apart(problem: Problem, job: Job, one: Trajectory, other: Trajectory) -> Distance:
    one = one.judged()
    other = other.judged()
    if one.state != other.state:
        return Distance(math.inf, f"was {one.state}, and is now {other.state}")
    then, now = (metrics_of(each, job.budget(problem)) for each in (one, other))
    return distance(then, now, scored_rows(problem), job.budget(problem).metric_unit)


def _disturbed(problem: Problem, job: Job) -> Job:
    (lane,) = job.lanes
    factor = 1 + problem.resolution
    options = lane.options | {"alpha": lane.options["alpha"] * factor} if "alpha" in lane.options else lane.options
    lane = dataclasses.replace(lane, alpha=lane.alpha * factor, l2=lane.l2 * factor, options=options)
    return dataclasses.replace(job, lanes=(lane,))
