"""Our pruners against Optuna's TPE and MedianPruner at their defaults: steps spent, and the result.

The curves are formulas, so that each trial's value without noise is known. Steps are counted and nothing is timed.
"""

import math
import statistics
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from typing import Any, NamedTuple

import numpy as np
import optuna

from benchmarks.harness import Bench, Table
from pipeline.analysis.statistics import sign_test
from pipeline.config.composition import compose
from pipeline.config.optimizer import Params
from pipeline.config.specs import StudySpec, parse_study
from pipeline.engines.jobs import Job, Trajectory
from pipeline.engines.loops.reports import Reports
from pipeline.search.coordinator import missing_trials
from pipeline.search.proposals import distributions
from pipeline.search.space import space_for
from tasks.load import load
from tasks.problem import Problem

REPORTED_SEEDS = range(20)
CHOOSING_SEEDS = range(100, 200)  # the recommendation was chosen on these
MEDIAN = {"pruner": "median"}
RECOMMENDED = {"pruner": "leaders", "prune_share": 0.33, "prune_after": 0, "in_flight": 1}
_CONFIG = compose("tune", [])


class Case(NamedTuple):
    """A family of learning curves, whose best final value is 0."""

    curve: Callable[[Params, float], float]  # takes the hyperparameters, and the share of the run that is done
    space: dict[str, dict[str, Any]]
    trials: int
    steps: int
    noise: float = 0.0  # the standard deviation of each report


class Outcome(NamedTuple):
    """What one study spent and found."""

    steps: int
    pruned: int
    regret: float  # the final value of its best trial, without noise


def _bowl(params: Params, done: float) -> float:
    """Return a point of curves that never cross."""
    return sum((value - 0.3) ** 2 for value in params.values()) + 0.1 / done - 0.1


def _crossing(params: Params, done: float) -> float:
    """Return a point of curves like those of SGD, where a long step leads early and then stalls at a higher level."""
    rate = params["rate"]
    least = (1 + math.log(40)) / 40
    return math.exp(-40 * rate * done) + rate + (params["x"] - 0.3) ** 2 - least


_UNIT = {"low": 0.0, "high": 1.0}
CASES = {
    "bowl": Case(_bowl, {"x": _UNIT}, trials=20, steps=10),
    "noisy": Case(_bowl, {"x": _UNIT, "y": _UNIT}, trials=40, steps=20, noise=0.02),
    "crossing": Case(_crossing, {"rate": {"low": 0.001, "high": 1.0, "log": True}, "x": _UNIT}, trials=40, steps=20),
}


def _reports(case: Case, params: Params, seed: int, number: int) -> Iterator[tuple[int, float]]:
    """Yield each step of a trial with the value that it reports."""
    random = np.random.default_rng([seed, number])
    for step in range(1, case.steps + 1):
        yield step, case.curve(params, step / case.steps) + case.noise * random.normal()


def _spec(case: Case, search: Mapping[str, Any], seed: int) -> StudySpec:
    """Return the spec of a study of a loop with the case's ranges. The loop itself is never called."""
    config = _CONFIG | {
        "task": {"name": "curves", "loop": {"_target_": "benchmarks.pruning._reports"}},
        "optimizer": {"name": "curves", "space": case.space},
        "search": {"trials": case.trials, **search},
        "seed": seed,
    }
    return parse_study(config)


def ours(case: Case, search: Mapping[str, Any], seed: int) -> Outcome:
    """Run a study with these keys under `search`."""
    spec = _spec(case, search, seed)
    problem = load(spec.run.task)

    def run_job(_problem: Problem, job: Job, trials: dict[int, Params]) -> Future[list[Trajectory]]:
        ((number, params),) = trials.items()
        reports = Reports(job)
        for step, value in _reports(case, params, seed, number):
            reports.add(step, {"objective": value})
            if reports.state != "complete":
                break
        future: Future[list[Trajectory]] = Future()
        future.set_result([Trajectory(reports.state, reports.curves(), is_reported=True)])
        return future

    space = space_for(problem, spec.run, spec.search)
    trials = [trial for ready in missing_trials(problem, spec, space, [], run_job) for trial in ready]
    complete = [trial for trial in trials if trial.trajectory.state == "complete"]
    best = min(complete, key=lambda trial: trial.trajectory.curves["objective"][-1])
    steps = sum(len(trial.trajectory.curves["objective"]) for trial in trials)
    return Outcome(steps, len(trials) - len(complete), case.curve(best.params, 1))


def optunas(case: Case, seed: int) -> Outcome:
    """Run a study in Optuna, one trial at a time."""
    spec = _spec(case, {}, seed)
    ranges = distributions(space_for(load(spec.run.task), spec.run, spec.search))
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed), pruner=optuna.pruners.MedianPruner())
    steps = 0
    pruned = 0
    for number in range(case.trials):
        trial = study.ask(ranges)
        for step, value in _reports(case, trial.params, seed, number):
            steps += 1
            trial.report(value, step)
            if trial.should_prune():
                pruned += 1
                study.tell(trial, state=optuna.trial.TrialState.PRUNED)
                break
        else:
            study.tell(trial, value)
    return Outcome(steps, pruned, case.curve(study.best_params, 1))


def _row(name: str, label: str, outcomes: Sequence[Outcome], reference: Sequence[Outcome]) -> dict[str, str]:
    """Summarize one search's studies, and compare their results with Optuna's seed by seed."""
    case = CASES[name]
    regrets = [outcome.regret for outcome in outcomes]
    test = sign_test(regrets, [outcome.regret for outcome in reference], 0)
    return {
        "curves": name,
        "search": label,
        "trials pruned": f"{statistics.mean(outcome.pruned for outcome in outcomes) / case.trials:.0%}",
        "steps saved": f"{1 - statistics.mean(outcome.steps for outcome in outcomes) / case.trials / case.steps:.0%}",
        "median regret": f"{statistics.median(regrets):.1e}",
        "seeds won, lost": "" if outcomes is reference else f"{test.wins}, {test.losses}",
        "p": "" if outcomes is reference else f"{test.p_value:.2g}",
    }


def table(searches: Mapping[str, Mapping[str, Any]], seeds: Sequence[int]) -> Table:
    """Return, for each case, a row for Optuna and one for each of these searches."""
    rows = []
    for name, case in CASES.items():
        reference = [optunas(case, seed) for seed in seeds]
        rows.append(_row(name, "Optuna", reference, reference))
        for label, search in searches.items():
            rows.append(_row(name, label, [ours(case, search, seed) for seed in seeds], reference))
    return rows


def measure(_bench: Bench) -> Table:
    return table({"no pruner": {}, "median": MEDIAN, "recommended": RECOMMENDED}, REPORTED_SEEDS)


def of_other_choices(_bench: Bench) -> Table:
    """Return the table from which the recommendation was chosen."""
    choices = [("median", 0.5, 0, 1), ("median", 0.4, 0, 2), ("leaders", 0.35, 0, 1), ("leaders", 0.33, 0, 1)]
    choices += [("leaders", 0.3, 0, 1), ("leaders", 0.25, 0, 2)]
    keys = ("pruner", "prune_share", "prune_after", "in_flight")
    searches = {", ".join(map(str, choice)): dict(zip(keys, choice, strict=True)) for choice in choices}
    return table(searches, CHOOSING_SEEDS)
