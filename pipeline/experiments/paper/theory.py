"""Gradient evaluations until ‖∇f‖² ≤ ε, as n grows: GD, SGD and Algorithm 2 on synthetic data."""

import math
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass

import numpy as np

from pipeline.engines.jobs import Job, Trajectory
from pipeline.engines.linear import LINEAR
from pipeline.engines.sampling import row_smoothness
from pipeline.experiments.paper.options import PaperOptions
from pipeline.methods.method import Method
from pipeline.methods.settings import Settings
from pipeline.methods.snapshots.base import tail_length
from pipeline.storage.store import derived_json, digest
from pipeline.workflows.seeds import seeds_for
from pipeline.workflows.session import Session
from tasks.load import load
from tasks.losses.sigmoid import STEEPNESS
from tasks.problem import Problem
from tasks.spec import TaskSpec

METHODS = {
    "gd": Method(gradient="full"),
    "sgd": Method(),
    "svrg2": Method(gradient="variance_reduced", snapshot="sample"),
}
STEPS = ("theory", "tuned")
FEATURES, DENSITY = 20, 0.5
L2 = 1e-2  # with less, one huge step onto the flat part of the loss makes the gradient small
_CANDIDATES = 2.0 ** np.arange(-10, 11)  # times 1/L, for every method
_FINALISTS, _FURTHER_SEEDS = 3, 3
_SPACING = 1.05  # between the points at which the gradient is looked at
_MOST_PASSES, _MOST_SAMPLES = 5000, 200_000_000


@dataclass(frozen=True, eq=False)
class TheoryResult:
    rows: tuple[int, ...]
    epsilon: float
    evaluations: dict[tuple[str, str], np.ndarray]  # by (steps, method): [seed, n], infinite if not reached

    def exponents(self, steps: str, method: str) -> np.ndarray:
        """Per seed, the slope of log evaluations against log n."""
        logs, x = np.log(self.evaluations[steps, method]), np.log(self.rows) - np.log(self.rows).mean()
        with np.errstate(invalid="ignore"):
            return logs @ x / (x @ x)


def run_theory(session: Session, options: PaperOptions) -> TheoryResult:
    rows, epsilon, seeds = (
        options.theory.rows,
        options.theory.epsilon,
        seeds_for("fresh", options.seed, options.seeds),
    )

    def stored(n: int) -> dict[str, dict[str, list[float | None]]]:
        path = (
            session.store
            / "paper"
            / f"theory-{digest([n, epsilon, options.seed, seeds, _FINALISTS, *LINEAR.corrections])[:12]}.json"
        )
        return derived_json(path, "evaluations", lambda: _measure(session, n, epsilon, options.seed, seeds))

    by_n = session.together(stored, rows)
    evaluations = {
        (steps, method): np.array([[value or math.inf for value in each[steps][method]] for each in by_n]).T
        for steps in STEPS
        for method in METHODS
    }
    return TheoryResult(rows, epsilon, evaluations)


def _measure(
    session: Session, rows: int, epsilon: float, tuning_seed: int, seeds: list[int]
) -> dict[str, dict[str, list[float | None]]]:
    """Each seed has its own data. The steps that are fastest on the tuning seed's race on further seeds."""

    def start(seed: int, method: str, alpha: float, most: float = math.inf) -> Callable[[], float | None]:
        budget = min(most, _MOST_SAMPLES if method == "sgd" else _MOST_PASSES * rows)
        job = _job(METHODS[method], alpha, seed, math.ceil(budget / rows), rows, epsilon)
        future = session.submit(problems[seed], job)
        return lambda: _evaluations(job, future)

    def fastest(method: str, candidates: list[float]) -> float:
        """The budget grows until one gets there, so that hopeless steps are not run for long."""
        for passes in (8, 64, 512, math.inf):
            waits = [start(tuning_seed, method, alpha, passes * rows) for alpha in candidates]
            needs = [wait() or math.inf for wait in waits]
            if min(needs) < math.inf:
                break
        finalists = [candidates[at] for at in np.argsort(needs, kind="stable")[:_FINALISTS]]
        races = [[start(seed, method, alpha, 8 * passes * rows) for seed in further] for alpha in finalists]
        totals = [sum(wait() or math.inf for wait in waits) for waits in races]
        return finalists[totals.index(min(totals))]

    further = seeds_for("confirmation", tuning_seed, _FURTHER_SEEDS)
    spec = {"name": "synthetic", "data": "synthetic", "rows": rows, "features": FEATURES, "density": DENSITY}
    problems = {seed: load(TaskSpec(**spec, seed=seed)) for seed in (tuning_seed, *further, *seeds)}  # type: ignore[arg-type]
    unit = 1 / row_smoothness(problems[tuning_seed]).mean()
    pending: dict[str, dict[str, list[Callable[[], float | None]]]] = {steps: {} for steps in STEPS}
    for method in METHODS:
        steps = {seed: _theory_step(problem, method, epsilon) for seed, problem in problems.items()}
        pending["theory"][method] = [start(seed, method, steps[seed]) for seed in seeds]
        best = fastest(method, [steps[tuning_seed], *unit * _CANDIDATES])
        pending["tuned"][method] = [start(seed, method, best) for seed in seeds]
    return {
        steps: {method: [wait() for wait in waits] for method, waits in each.items()} for steps, each in pending.items()
    }


def _theory_step(problem: Problem, method: str, epsilon: float) -> float:
    """1/L for GD, ε/(Lσ²) for SGD, and 1/(m₀L) with m = n for Algorithm 2. L bounds every row's smoothness."""
    smoothness = row_smoothness(problem)
    variance = (STEEPNESS / 4) ** 2 * smoothness.mean()  # the steepest slope, on the mean squared row
    share = {"gd": 1, "sgd": min(1, epsilon / variance), "svrg2": 1 / tail_length(problem.rows)}
    return float(share[method] / (smoothness.max() + L2))


def _job(method: Method, alpha: float, seed: int, passes: int, rows: int, epsilon: float) -> Job:
    budget = passes * rows
    count = math.ceil(math.log(budget / 10) / math.log(_SPACING)) + 1
    marks = (0, *np.unique(np.geomspace(10, budget, count).round().astype(int)).tolist())
    lane = Settings(float(alpha), L2, epoch_length=1)
    return Job(method, (lane,), seed, passes, detailed=True, marks=marks, until=epsilon)


def _evaluations(job: Job, future: Future[list[Trajectory]]) -> float | None:
    reached = np.flatnonzero(future.result()[0].curves["grad_norm_sq"] <= job.until)
    return max(1, job.marks[reached[0]]) if len(reached) else None
