"""The experiment that checks the paper's theorem on synthetic data.

It counts the gradient evaluations that GD, SGD and SVRG (the paper's Algorithm 2) need until ‖∇f‖² ≤ ε, as the number
of rows n grows. Each method runs at the step length of its theory, and at a tuned one.
"""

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
from pipeline.storage.store import cached_json, digest, locked
from pipeline.tracking.entries import EntryBuilder, parent_entry
from pipeline.tracking.recorder import record_group
from pipeline.tracking.schema import Entry
from pipeline.workflows import checking
from pipeline.workflows.saved_runs import load_trajectory, start_unless_saved
from pipeline.workflows.seeds import seeds_for
from pipeline.workflows.session import Session
from tasks.load import load
from tasks.losses.sigmoid import STEEPNESS
from tasks.problem import Problem

# By method: its config overrides, and its hyperparameters other than the step length α.
METHODS: dict[str, tuple[list[str], dict[str, float]]] = {
    "gd": ([], {}),
    "sgd": ([], {"beta": 0.0, "batch_size": 1}),
    "svrg2": (["optimizer.snapshot=sample"], {"beta": 0.0, "batch_size": 1, "epoch_length": 1.0}),
}
STEP_CHOICES = ("theory", "tuned")  # how the step length is chosen
FEATURES = 20
DENSITY = 0.5
L2 = 1e-2  # with less, one huge step onto the flat part of the loss makes the gradient small
_CANDIDATE_STEPS = 2.0 ** np.arange(-10, 11)  # times 1/L, for every method
_TUNING_BUDGETS = (8, 64, 512, math.inf)  # in passes
_FINALISTS = 3
_CONFIRMATION_SEEDS = 3
_POINT_SPACING = 1.05  # the ratio between successive points at which the gradient's norm is evaluated
_MAX_PASSES = 5000  # for GD and SVRG
_MAX_SGD_SAMPLES = 200_000_000


@dataclass(frozen=True, eq=False)
class TheoryResult:
    """The gradient evaluations that each method needed until ‖∇f‖² ≤ ε, at each data size."""

    rows: tuple[int, ...]  # the data sizes n
    epsilon: float
    evaluations: dict[tuple[str, str], np.ndarray]  # by (step choice, method): [seed, n], infinite if not reached
    computation: str = ""  # an ID that changes when the runs are computed again

    def exponents(self, step_choice: str, method: str) -> np.ndarray:
        """Return for each seed the exponent p in "gradient evaluations grow like n^p", where n is the number of rows.

        It is the least-squares slope on log-log axes. `step_choice` is "theory" or "tuned".
        """
        log_evaluations = np.log(self.evaluations[step_choice, method])
        centred = np.log(self.rows) - np.log(self.rows).mean()
        with np.errstate(invalid="ignore"):
            return log_evaluations @ centred / (centred @ centred)


def run_theory(session: Session, options: PaperOptions) -> TheoryResult:
    """Test the paper's theorem: count the gradients that GD, SGD and SVRG need to reach ‖∇f‖² ≤ ε as the data grows.

    The data is synthetic. Runs that are already saved in the store are reused.
    """
    task = ["task=synthetic", f"task.features={FEATURES}", f"task.density={DENSITY}", f"task.l2={L2}"]
    specs = {
        method: parse_run(compose("train", [*task, f"optimizer={method}", *overrides]))
        for method, (overrides, _) in METHODS.items()
    }
    experiments = [_ExperimentAtOneSize(session, specs, rows, options) for rows in options.theory.rows]
    by_size = session.map_concurrently(_ExperimentAtOneSize.count_evaluations, experiments)
    return TheoryResult(
        rows=options.theory.rows,
        epsilon=options.theory.epsilon,
        evaluations={key: np.array([counts[key] for counts in by_size]).T for key in by_size[0]},
        computation="".join(experiment.computation for experiment in experiments),
    )


@dataclass(frozen=True, eq=False)
class _PlannedTheoryRun:
    """One run of the experiment, before it starts."""

    spec: RunSpec
    params: dict[str, float]
    job: Job
    path: Path  # where its trajectory is saved


class _ExperimentAtOneSize:
    """The runs of all methods for one number of rows. Each seed has its own synthetic data."""

    def __init__(self, session: Session, specs: dict[str, RunSpec], rows: int, options: PaperOptions) -> None:
        self._session = session
        self._specs = specs
        self._rows = rows
        self._epsilon = options.theory.epsilon
        self._tuning_seed = options.seed
        self._fresh_seeds = seeds_for("fresh", options.seed, options.seeds)
        self._confirmation_seeds = seeds_for("confirmation", options.seed, _CONFIRMATION_SEEDS)
        self._problems = {
            seed: load(dataclasses.replace(specs["gd"].task, rows=rows, seed=seed))
            for seed in (options.seed, *self._confirmation_seeds, *self._fresh_seeds)
        }
        self._config = {"rows": rows, "epsilon": self._epsilon, "seed": options.seed}
        self._key = f"theory-{digest([self._config, *map(without_defaults, specs.values())])[:12]}"
        self._folder = session.store / "paper" / self._key
        self._entries: dict[str, Entry] = {}  # the finished runs, for MLflow
        self.computation = ""  # an ID that changes when the runs are computed again

    def count_evaluations(self) -> dict[tuple[str, str], list[float]]:
        """Run GD, SGD and SVRG, log the runs, and return the gradient evaluations each needed to reach ‖∇f‖² ≤ ε.

        The answer has one count per fresh seed for each pair (step choice, method). The step choice is "theory" for the
        step length that the theory prescribes, and "tuned" for a tuned one.
        """
        with locked(self._folder):
            self.computation = self._reuse_or_discard_saved_runs()
            pending = {}
            for method in METHODS:
                theory_steps = {
                    seed: _theory_step(problem, method, self._epsilon) for seed, problem in self._problems.items()
                }
                pending["theory", method] = [
                    self._start("theory", method, seed, theory_steps[seed]) for seed in self._fresh_seeds
                ]
                tuned_step = self._tune_step(method, theory_steps[self._tuning_seed])
                pending["tuned", method] = [
                    self._start("tuned", method, seed, tuned_step) for seed in self._fresh_seeds
                ]
            evaluations = {key: [wait() for wait in waits] for key, waits in pending.items()}
            name = f"the theorem at n = {self._rows:,}"
            parent = parent_entry("theory", self._key, name, self._config, self.computation)
            record_group(self._session.recorder, "paper", parent, list(self._entries.values()))
        return evaluations

    def _reuse_or_discard_saved_runs(self) -> str:
        """Delete the saved runs if they are out of date, and return the ID of the set of runs that will be used.

        To check them, each method's first trial is computed again and compared with its saved result. The ID is new if
        the runs were deleted, so that MLflow records the new runs separately and keeps the old ones.
        """
        problem = self._problems[self._tuning_seed]
        check_runs = {}
        for method in METHODS:
            alpha = _theory_step(problem, method, self._epsilon)
            first_trial = self._plan("trial", method, self._tuning_seed, alpha, _TUNING_BUDGETS[0])
            saved = load_trajectory(first_trial.path)
            if saved:
                check_runs[f"a run of {method}"] = first_trial.job, saved

        must_discard = self._session.options.recompute or not check_runs
        if not must_discard:
            reason = checking.why_outdated(self._session, problem, check_runs)
            if reason:
                self._session.progress.say(f"The theorem's runs at n = {self._rows:,} are out of date: {reason}")
                must_discard = True
        id_file = self._folder / "computation.json"
        if must_discard:
            for path in [*self._folder.glob("*.npz"), id_file]:
                path.unlink(missing_ok=True)
        return str(cached_json(id_file, "id", lambda: uuid.uuid4().hex[:8]))

    def _tune_step(self, method: str, theory_step: float) -> float:
        """Return the step length with which a method reaches ‖∇f‖² ≤ ε in the fewest gradient evaluations.

        All candidates are run with a small budget, which grows until one of them reaches ε, so that hopeless ones do
        not run for long. The best few then run on further seeds, and the one with the fewest evaluations in total wins.
        """
        mean_smoothness = row_smoothness(self._problems[self._tuning_seed]).mean()
        candidates = [theory_step, *_CANDIDATE_STEPS / mean_smoothness]
        for passes in _TUNING_BUDGETS:
            waits = [self._start("trial", method, self._tuning_seed, alpha, passes) for alpha in candidates]
            evaluations = [wait() for wait in waits]
            if min(evaluations) < math.inf:
                break
        finalists = [candidates[index] for index in np.argsort(evaluations, kind="stable")[:_FINALISTS]]
        waits_by_finalist = [
            [self._start("confirmation", method, seed, alpha, 8 * passes) for seed in self._confirmation_seeds]
            for alpha in finalists
        ]
        totals = [sum(wait() for wait in waits) for waits in waits_by_finalist]
        return finalists[totals.index(min(totals))]

    def _plan(self, role: str, method: str, seed: int, alpha: float, max_passes: float) -> _PlannedTheoryRun:
        """Plan a run at the step length `alpha` that stops once ‖∇f‖² ≤ ε, or after `max_passes`.

        `role` says what the run is for: "trial" or "confirmation" while the step is tuned, and "theory" or "tuned" for
        a run on a fresh seed at that kind of step length.
        """
        _, fixed_params = METHODS[method]
        params = {"alpha": float(alpha), **fixed_params, "l2": L2}
        method_limit = _MAX_SGD_SAMPLES / self._rows if method == "sgd" else _MAX_PASSES
        passes = math.ceil(min(max_passes, method_limit))
        spec = dataclasses.replace(
            self._specs[method], task=self._problems[seed].spec, seed=seed, passes=min(passes, limits.MAX_PASSES)
        )
        points = _geometric_points(int(spec.passes) * self._rows)
        job = spec.job([params], detailed=True, marks=points, until=self._epsilon)
        path = self._folder / f"{digest([role, method, seed, params, passes])[:12]}.npz"
        return _PlannedTheoryRun(spec, params, job, path)

    def _start(
        self, role: str, method: str, seed: int, alpha: float, max_passes: float = math.inf
    ) -> Callable[[], float]:
        """Start a run, or find it saved, and return a function that waits for it.

        That function returns the gradient evaluations until ‖∇f‖² ≤ ε, or infinity if `max_passes` are too few.
        """
        problem = self._problems[seed]
        planned = self._plan(role, method, seed, alpha, max_passes)
        job = planned.job
        wait_for_trajectory = start_unless_saved(self._session, problem, job, planned.path)

        def wait() -> float:
            """Wait for the run, keep its entry for MLflow, and return the evaluations that it needed."""
            run = RunResult(planned.params, seed, wait_for_trajectory())
            if role in STEP_CHOICES:
                kind = "rerun"
                title = f"{method} at the {role} step"
            else:
                kind = role
                title = f"{method} {role}"
            name = planned.path.stem
            job_changes = {"marks": job.marks, "until": job.until}  # recorded, so that `replay` can rebuild the job
            builder = EntryBuilder(problem, planned.spec, job_changes)
            self._entries[name] = builder.entry(kind, f"{self._key}/{name}", title, run)
            # `job.until` is ε, and `job.marks` has the count of gradient evaluations at each point of the curve.
            reached = np.flatnonzero(run.trajectory.curves["grad_norm_sq"] <= job.until)
            return max(1, job.marks[reached[0]]) if len(reached) else math.inf

        return wait


def _theory_step(problem: Problem, method: str, epsilon: float) -> float:
    """Return the step length that a method's convergence theory prescribes.

    It is 1/L for GD, ε/(Lσ²) for SGD but at most 1/L, and 1/(m₀L) with m₀ = ⌈n^(2/3)⌉ for SVRG (the paper's Algorithm
    2). Here n is the number of rows, L bounds the smoothness of every row's loss, σ² estimates the variance of a row's
    gradient, and ε is the target for ‖∇f‖².
    """
    smoothness = row_smoothness(problem)
    variance = (STEEPNESS / 4) ** 2 * smoothness.mean()  # STEEPNESS / 4 is the sigmoid's largest slope
    factor = {"gd": 1, "sgd": min(1, epsilon / variance), "svrg2": 1 / tail_length(problem.rows)}[method]
    return float(factor / (smoothness.max() + L2))


def _geometric_points(budget: int) -> tuple[int, ...]:
    """Return the counts of gradient evaluations at which to evaluate a run: 0, then geometrically up to `budget`."""
    count = math.ceil(math.log(budget / 10) / math.log(_POINT_SPACING)) + 1
    return (0, *np.unique(np.geomspace(10, budget, count).round().astype(int)).tolist())
