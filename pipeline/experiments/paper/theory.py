"""Gradient evaluations until ‖∇f‖² ≤ ε, as n grows: GD, SGD and Algorithm 2 on synthetic data."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pipeline.analysis.outcomes import Run
from pipeline.config import limits
from pipeline.config.composition import compose
from pipeline.config.parsing import as_plain
from pipeline.config.specs import RunSpec, parse_run
from pipeline.engines.sampling import row_smoothness
from pipeline.experiments.paper.options import PaperOptions
from pipeline.methods.snapshots.base import tail_length
from pipeline.storage.store import digest, locked
from pipeline.tracking.entries import EntryBuilder, parent_entry
from pipeline.tracking.groups import add_children
from pipeline.tracking.schema import Entry
from pipeline.workflows.saved_runs import start_saved
from pipeline.workflows.seeds import seeds_for
from pipeline.workflows.session import Session
from tasks.load import load
from tasks.losses.sigmoid import STEEPNESS
from tasks.problem import Problem

if TYPE_CHECKING:
    from pipeline.tracking.client import Client

# By name: the optimizer's overrides, and the settings other than α.
METHODS: dict[str, tuple[list[str], dict[str, float]]] = {
    "gd": ([], {}),
    "sgd": ([], {"beta": 0.0, "batch_size": 1}),
    "svrg2": (["optimizer.snapshot=sample"], {"beta": 0.0, "batch_size": 1, "epoch_length": 1.0}),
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
    sizes, epsilon = options.theory.rows, options.theory.epsilon
    task = ["task=synthetic", f"task.features={FEATURES}", f"task.density={DENSITY}", f"task.l2={L2}"]
    specs = {
        method: parse_run(compose("train", [*task, f"optimizer={method}", *overrides]))
        for method, (overrides, _) in METHODS.items()
    }
    by_size = session.together(lambda rows: _OneSize(session, specs, rows, options).measure(), sizes)
    evaluations = {key: np.array([each[key] for each in by_size]).T for key in by_size[0]}
    return TheoryResult(sizes, epsilon, evaluations)


class _OneSize:
    """The runs for one n. Each seed has its own data."""

    def __init__(self, session: Session, specs: dict[str, RunSpec], rows: int, options: PaperOptions) -> None:
        self._session, self._specs, self._rows, self._epsilon = session, specs, rows, options.theory.epsilon
        self._tuning_seed, self._fresh = options.seed, seeds_for("fresh", options.seed, options.seeds)
        self._further = seeds_for("confirmation", options.seed, _FURTHER_SEEDS)
        self._problems = {
            seed: load(dataclasses.replace(specs["gd"].task, rows=rows, seed=seed))
            for seed in (options.seed, *self._further, *self._fresh)
        }
        self._config = {"rows": rows, "epsilon": self._epsilon, "seed": options.seed}
        sources = [self._config, list(map(as_plain, specs.values())), specs["gd"].engine_kind.revision]
        self._key = f"theory-{digest(sources)[:12]}"
        self._folder = session.store / "paper" / self._key
        self._entries: dict[str, Entry] = {}

    def measure(self) -> dict[tuple[str, str], list[float]]:
        """By (steps, method), the evaluations on each fresh seed."""
        with locked(self._folder):
            pending = {}
            for method in METHODS:
                steps = {seed: _theory_step(problem, method, self._epsilon) for seed, problem in self._problems.items()}
                pending["theory", method] = [self._start("theory", method, seed, steps[seed]) for seed in self._fresh]
                best = self._fastest(method, steps[self._tuning_seed])
                pending["tuned", method] = [self._start("tuned", method, seed, best) for seed in self._fresh]
            found = {key: [wait() for wait in waits] for key, waits in pending.items()}
            self._session.tracking.call(self._record).result()
        return found

    def _fastest(self, method: str, theory_step: float) -> float:
        """The budget grows until a step gets there, so that hopeless ones are not run for long. The best then race."""
        candidates = [theory_step, *_CANDIDATES / row_smoothness(self._problems[self._tuning_seed]).mean()]
        for passes in (8, 64, 512, math.inf):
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

    def _start(self, role: str, method: str, seed: int, alpha: float, most: float = math.inf) -> Callable[[], float]:
        """Returns what waits for the evaluations that it needs, which are infinite if `most` passes are too few."""
        problem, params = self._problems[seed], {"alpha": float(alpha), **METHODS[method][1], "l2": L2}
        passes = math.ceil(min(most, _MOST_SAMPLES / self._rows if method == "sgd" else _MOST_PASSES))
        spec = dataclasses.replace(
            self._specs[method], task=problem.spec, seed=seed, passes=min(passes, limits.MOST_PASSES)
        )
        changes = {"marks": _marks(spec.passes * self._rows), "until": self._epsilon}
        job, name = spec.job([params], detailed=True, **changes), digest([role, method, seed, params, passes])[:12]
        saved = start_saved(self._session, problem, job, self._folder / f"{name}.npz")

        def wait() -> float:
            run, kind = Run(params, seed, saved()), "rerun" if role in STEPS else role
            title = f"{method} at the {role} step" if role in STEPS else f"{method} {role}"
            self._entries[name] = EntryBuilder(problem, spec, changes).entry(kind, f"{self._key}/{name}", title, run)
            reached = np.flatnonzero(run.trajectory.curves["grad_norm_sq"] <= job.until)
            return max(1, job.marks[reached[0]]) if len(reached) else math.inf

        return wait

    def _record(self, client: "Client") -> None:
        parent = parent_entry("theory", self._key, f"the theorem at n = {self._rows:,}", self._config)
        group = client.open_group("paper", parent)
        add_children(client, group, list(self._entries.values()))
        client.finish(group.run_id, {})


def _theory_step(problem: Problem, method: str, epsilon: float) -> float:
    """1/L for GD, ε/(Lσ²) for SGD, and 1/(m₀L) with m = n for Algorithm 2. L bounds every row's smoothness."""
    smoothness = row_smoothness(problem)
    variance = (STEEPNESS / 4) ** 2 * smoothness.mean()  # the steepest slope, on the mean squared row
    share = {"gd": 1, "sgd": min(1, epsilon / variance), "svrg2": 1 / tail_length(problem.rows)}
    return float(share[method] / (smoothness.max() + L2))


def _marks(budget: int) -> tuple[int, ...]:
    count = math.ceil(math.log(budget / 10) / math.log(_SPACING)) + 1
    return (0, *np.unique(np.geomspace(10, budget, count).round().astype(int)).tolist())
