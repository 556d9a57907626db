"""Gradient evaluations until ‖∇f‖² ≤ ε, as n grows: GD, SGD and Algorithm 2 on synthetic data."""

import dataclasses
import math
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pipeline.analysis.outcomes import RunResult
from pipeline.config import limits
from pipeline.config.composition import compose
from pipeline.config.parsing import without_defaults
from pipeline.config.specs import RunSpec, parse_run
from pipeline.engines.jobs import Job
from pipeline.engines.sampling import row_smoothness
from pipeline.experiments.paper.options import PaperOptions
from pipeline.methods.snapshots.base import tail_length
from pipeline.storage.store import derived_json, digest, locked
from pipeline.tracking.entries import EntryBuilder, parent_entry
from pipeline.tracking.groups import record_group
from pipeline.tracking.schema import Entry
from pipeline.workflows import checking
from pipeline.workflows.saved_runs import load_saved, start_saved
from pipeline.workflows.seeds import seeds_for
from pipeline.workflows.session import Session
from tasks.load import load
from tasks.losses.sigmoid import STEEPNESS
from tasks.problem import Problem

# By name: the optimizer's overrides, and the settings other than α.
METHODS: dict[str, tuple[list[str], dict[str, float]]] = {
    "gd": ([], {}),
    "sgd": ([], {"beta": 0.0, "batch_size": 1}),
    "svrg2": (["optimizer.snapshot=sample"], {"beta": 0.0, "batch_size": 1, "epoch_length": 1.0}),
}
STEPS = ("theory", "tuned")
FEATURES = 20
DENSITY = 0.5
L2 = 1e-2  # with less, one huge step onto the flat part of the loss makes the gradient small
_CANDIDATES = 2.0 ** np.arange(-10, 11)  # times 1/L, for every method
_BUDGETS = (8, 64, 512, math.inf)  # passes
_FINALISTS = 3
_FURTHER_SEEDS = 3
_SPACING = 1.05  # between the points at which the gradient is looked at
_MOST_PASSES = 5000
_MOST_SAMPLES = 200_000_000


@dataclass(frozen=True, eq=False)
class TheoryResult:
    rows: tuple[int, ...]
    epsilon: float
    evaluations: dict[tuple[str, str], np.ndarray]  # by (steps, method): [seed, n], infinite if not reached
    computation: str = ""

    def exponents(self, steps: str, method: str) -> np.ndarray:
        """Per seed, the slope of log evaluations against log n."""
        logs = np.log(self.evaluations[steps, method])
        x = np.log(self.rows) - np.log(self.rows).mean()
        with np.errstate(invalid="ignore"):
            return logs @ x / (x @ x)


def run_theory(session: Session, options: PaperOptions) -> TheoryResult:
    sizes = options.theory.rows
    epsilon = options.theory.epsilon
    task = ["task=synthetic", f"task.features={FEATURES}", f"task.density={DENSITY}", f"task.l2={L2}"]
    specs = {
        method: parse_run(compose("train", [*task, f"optimizer={method}", *overrides]))
        for method, (overrides, _) in METHODS.items()
    }
    each_size = [_OneSize(session, specs, rows, options) for rows in sizes]
    by_size = session.together(_OneSize.measure, each_size)
    evaluations = {key: np.array([each[key] for each in by_size]).T for key in by_size[0]}
    return TheoryResult(sizes, epsilon, evaluations, "".join(each.computation for each in each_size))


class _OneSize:
    """The runs for one n. Each seed has its own data."""

    def __init__(self, session: Session, specs: dict[str, RunSpec], rows: int, options: PaperOptions) -> None:
        self._session = session
        self._specs = specs
        self._rows = rows
        self._epsilon = options.theory.epsilon
        self._tuning_seed = options.seed
        self._fresh = seeds_for("fresh", options.seed, options.seeds)
        self._further = seeds_for("confirmation", options.seed, _FURTHER_SEEDS)
        self._problems = {
            seed: load(dataclasses.replace(specs["gd"].task, rows=rows, seed=seed))
            for seed in (options.seed, *self._further, *self._fresh)
        }
        self._config = {"rows": rows, "epsilon": self._epsilon, "seed": options.seed}
        self._key = f"theory-{digest([self._config, *map(without_defaults, specs.values())])[:12]}"
        self._folder = session.store / "paper" / self._key
        self._entries: dict[str, Entry] = {}
        self.computation = ""

    def measure(self) -> dict[tuple[str, str], list[float]]:
        """By (steps, method), the evaluations on each fresh seed."""
        with locked(self._folder):
            self.computation = self._take_up_or_begin()
            pending = {}
            for method in METHODS:
                steps = {seed: _theory_step(problem, method, self._epsilon) for seed, problem in self._problems.items()}
                pending["theory", method] = [self._start("theory", method, seed, steps[seed]) for seed in self._fresh]
                best = self._fastest(method, steps[self._tuning_seed])
                pending["tuned", method] = [self._start("tuned", method, seed, best) for seed in self._fresh]
            found = {key: [wait() for wait in waits] for key, waits in pending.items()}
            name = f"the theorem at n = {self._rows:,}"
            parent = parent_entry("theory", self._key, name, self._config, self.computation)
            record_group(self._session.recorder, "paper", parent, list(self._entries.values()))
        return found

    def _take_up_or_begin(self) -> str:
        """Saved runs stay if each method's first trial is still the result. MLflow keeps them in any case."""
        problem = self._problems[self._tuning_seed]
        witnesses = {}
        marker = self._folder / "computation.json"
        for method in METHODS:
            alpha = _theory_step(problem, method, self._epsilon)
            *_, job, path = self._planned("trial", method, self._tuning_seed, alpha, _BUDGETS[0])
            if saved := load_saved(path):
                witnesses[f"a run of {method}"] = job, saved
        is_anew = self._session.options.recompute or not witnesses
        if not is_anew and (why := checking.why_outdated(self._session, problem, witnesses)):
            self._session.progress.say(f"The theorem's runs at n = {self._rows:,} are out of date: {why}")
            is_anew = True
        if is_anew:
            for path in [*self._folder.glob("*.npz"), marker]:
                path.unlink(missing_ok=True)
        return str(derived_json(marker, "id", lambda: uuid.uuid4().hex[:8]))

    def _fastest(self, method: str, theory_step: float) -> float:
        """The budget grows until a step gets there, so that hopeless ones are not run for long. The best then race."""
        candidates = [theory_step, *_CANDIDATES / row_smoothness(self._problems[self._tuning_seed]).mean()]
        for passes in _BUDGETS:
            waits = [self._start("trial", method, self._tuning_seed, alpha, passes) for alpha in candidates]
            needs = [wait() for wait in waits]
            if min(needs) < math.inf:
                break
        finalists = [candidates[at] for at in np.argsort(needs, kind="stable")[:_FINALISTS]]
        races = [
            [self._start("confirmation", method, seed, alpha, 8 * passes) for seed in self._further]
            for alpha in finalists
        ]
        totals = [sum(wait() for wait in waits) for waits in races]
        return finalists[totals.index(min(totals))]

    def _planned(
        self, role: str, method: str, seed: int, alpha: float, most: float
    ) -> tuple[RunSpec, dict[str, float], Job, Path]:
        params = {"alpha": float(alpha), **METHODS[method][1], "l2": L2}
        passes = math.ceil(min(most, _MOST_SAMPLES / self._rows if method == "sgd" else _MOST_PASSES))
        spec = dataclasses.replace(
            self._specs[method], task=self._problems[seed].spec, seed=seed, passes=min(passes, limits.MOST_PASSES)
        )
        job = spec.job([params], detailed=True, marks=_marks(int(spec.passes) * self._rows), until=self._epsilon)
        return spec, params, job, self._folder / f"{digest([role, method, seed, params, passes])[:12]}.npz"

    def _start(self, role: str, method: str, seed: int, alpha: float, most: float = math.inf) -> Callable[[], float]:
        """Returns what waits for the evaluations that it needs, which are infinite if `most` passes are too few."""
        problem = self._problems[seed]
        (spec, params, job, path) = self._planned(role, method, seed, alpha, most)
        changes = {"marks": job.marks, "until": job.until}
        name = path.stem
        saved = start_saved(self._session, problem, job, path)

        def wait() -> float:
            run = RunResult(params, seed, saved())
            kind = "rerun" if role in STEPS else role
            title = f"{method} at the {role} step" if role in STEPS else f"{method} {role}"
            self._entries[name] = EntryBuilder(problem, spec, changes).entry(kind, f"{self._key}/{name}", title, run)
            reached = np.flatnonzero(run.trajectory.curves["grad_norm_sq"] <= job.until)
            return max(1, job.marks[reached[0]]) if len(reached) else math.inf

        return wait


def _theory_step(problem: Problem, method: str, epsilon: float) -> float:
    """1/L for GD, ε/(Lσ²) for SGD, and 1/(m₀L) with m = n for Algorithm 2. L bounds every row's smoothness."""
    smoothness = row_smoothness(problem)
    variance = (STEEPNESS / 4) ** 2 * smoothness.mean()  # the steepest slope, on the mean squared row
    share = {"gd": 1, "sgd": min(1, epsilon / variance), "svrg2": 1 / tail_length(problem.rows)}
    return float(share[method] / (smoothness.max() + L2))


def _marks(budget: int) -> tuple[int, ...]:
    count = math.ceil(math.log(budget / 10) / math.log(_SPACING)) + 1
    return (0, *np.unique(np.geomspace(10, budget, count).round().astype(int)).tolist())
