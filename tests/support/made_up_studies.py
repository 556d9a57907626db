"""Studies whose trials follow a formula, for testing what is said and drawn about them without training anything."""

import numpy as np

from pipeline.analysis.importance import estimate_importances
from pipeline.analysis.metrics import OBJECTIVE
from pipeline.analysis.outcomes import RunResult, Selection, Study, Tuning
from pipeline.analysis.search_ranges import SearchRange
from pipeline.engines.jobs import Failure, Timing, Trajectory
from pipeline.engines.metric_names import Goal
from pipeline.report.study_findings import StudyFindings

UNIT = SearchRange(0.0, 1.0)


def trial(params, outcome, seed=0, seconds=1.0):
    """Return a run of a loop that ends at the number `outcome`, or is "diverged" or "pruned", or raises that error."""
    timing = Timing(1.7e9, 1.7e9 + seconds)
    if isinstance(outcome, Exception):
        failure = Failure(f"{type(outcome).__name__}: {outcome}", "Traceback (most recent call last): ...")
        return RunResult(params, seed, Trajectory("failed", {"objective": np.empty(0)}, failure=failure, timing=timing))
    state, final, points = (outcome, 5.0, 3) if isinstance(outcome, str) else ("complete", outcome, 10)
    steps = np.arange(1.0, points + 1)
    curves = {"objective": final + 1 / steps - 1 / points, "steps": steps}
    curves["objective"][-1] = final
    return RunResult(params, seed, Trajectory(state, curves, is_reported=True, timing=timing))


def sample(ranges, count, seed=0):
    """Return hyperparameters drawn at random."""
    random = np.random.default_rng(seed)

    def draw(span):
        if span.choices:
            return span.choices[random.integers(len(span.choices))]
        if span.is_log:
            return float(f"{np.exp(random.uniform(np.log(span.low), np.log(span.high))):.4g}")
        value = random.uniform(span.low, span.high)
        return round(value) if span.is_integer else round(value, 4)

    return [{name: draw(span) for name, span in ranges.items()} for _ in range(count)]


def findings_of(trials, ranges, fresh=(), score=OBJECTIVE, edges=(), **changes):
    """Return the findings of a study that selects its best trial, which has the outcomes `fresh` on fresh seeds."""
    complete = [number for number, run in enumerate(trials) if run.trajectory.state == "complete"]
    ranking = sorted(complete, key=lambda number: score.sign * score.read(trials[number]))
    best = trials[ranking[0]] if ranking else None
    selection = Selection(ranking[0], best, (), edges=edges) if best else None
    study = Study("made-up", "mine", tuple(ranges), tuple(trials), tuple(ranking), best, (), selection, ranges=ranges)
    reruns = tuple(trial(best.params, outcome, seed=100 + index) for index, outcome in enumerate(fresh))
    context = {
        "task": "made up",
        "description": ("The trials follow a formula.",),
        "goal": Goal(score.name, score.direction),
        "curve": score,
        "importances": estimate_importances(trials, tuple(ranges), score),
        "budget_axis": "steps",
        "planned_trials": len(trials),
        "more_trials": f"search.trials={2 * len(trials)}",
    }
    return StudyFindings(Tuning(0, study, reruns), score=score, **context | changes)
