"""The input and output of every engine: a `Job` says what to train, and a `Trajectory` is one trial's result."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from pipeline.engines.budget import AXES, Budget
from pipeline.engines.metric_names import Goal
from pipeline.engines.run_files import RunFiles
from pipeline.methods.estimators.base import GradientCosts
from pipeline.methods.hyperparameters import Hyperparameters
from pipeline.methods.method import Method
from pipeline.methods.plan import Plan, make_plan
from tasks.problem import Problem

# "real" charges for every gradient that is computed. "paper" leaves out a net's second gradient, at the snapshot.
Cost = Literal["real", "paper"]
EngineName = Literal["auto", "torch"]  # the config's `engine`: the fastest that fits, or always autograd
RunState = Literal["complete", "diverged", "pruned", "failed"]

# A run is stopped as diverged once its objective is this many times its first value. The factor is generous,
# because a run with a decaying step length can recover from a bad start.
DIVERGENCE_FACTOR = 1e6
WORST_LOSS = float(np.finfo(np.float32).max)  # replaces a validation or test loss that overflowed
VALIDATION_METRICS = (
    "validation_loss",
    "validation_accuracy",
)  # each is the name of a curve, and of a field of `Trajectory`
_ROUNDING = 1e-6  # a relative rise of the objective up to this size is put down to rounding


class Failure(NamedTuple):
    """An error, crash or timeout in the user's code."""

    cause: str  # a summary in one line
    traceback: str = ""  # empty if there is none
    timeout: float | None = None  # the time limit in seconds that the run exceeded, if that is the cause

    @property
    def text(self) -> str:
        """The cause, followed by the traceback."""
        return f"{self.cause}\n{self.traceback}".rstrip()


class Timing(NamedTuple):
    """When a run started and ended, in Unix time."""

    started: float
    ended: float


class Streams(NamedTuple):
    """The seeds of a run's three independent random streams."""

    samples: np.random.SeedSequence  # draws the rows of each batch
    iterates: np.random.SeedSequence  # draws the iterates that become snapshots and outputs
    algorithm: np.random.SeedSequence  # for any other randomness of the gradient estimator or the solver


@dataclass(frozen=True)
class Job:
    """A request to train one or more trials of one method with one seed.

    Each trial is a lane of the job. The lanes run side by side on the same batches, so they must share their batch size
    and epoch length. Running a job gives one `Trajectory` for each lane.
    """

    method: Method  # the algorithm
    lanes: tuple[Hyperparameters, ...]  # the hyperparameters of each trial
    seed: int  # decides the initial weights, the batches and every other random draw
    passes: float  # the budget, in passes over the training rows
    cost: Cost = "real"  # which gradient evaluations are charged to the budget
    engine: EngineName = "auto"  # "torch" rules out the compiled engines
    device: str = "cpu"  # a torch device
    detailed: bool = False  # whether to also record held-out metrics and seconds at each point, and the final weights
    # For each lane, {index of an evaluation point: threshold}. The trial is pruned at that point if its best value
    # of `pruning_metric` so far, signed so that lower is better, is above the threshold.
    pruning_thresholds: tuple[dict[int, float], ...] = ()
    # The next two names must stay: a run that sets them records them in MLflow, and `replay` passes them back.
    marks: tuple[int, ...] = ()  # explicit evaluation points, in gradient evaluations; they override `points`
    until: float = -1.0  # a detailed run is complete once its squared gradient norm is this small; negative: never
    pruning_metric: str = "objective"  # the metric that a run must have, and is pruned by; "" if there is none
    steps: tuple[int, int] | None = None  # (number of steps, batch size): a budget that replaces `passes`
    points: int | None = None  # the number of evenly spaced evaluation points; None: one after each pass
    # evaluate the objective on a fixed sample of this many rows; None: on all
    objective_rows: int | Literal["auto"] | None = None
    grad_norm: bool = True  # whether a detailed run records the squared gradient norm
    validation_curves: bool = False  # whether to record validation metrics at each point, not only at the end
    optimizer: str = ""  # the optimizer's name, which a user's loop is told
    devices: tuple[str, ...] = ()  # if there are several, each worker process puts one of them into `device`
    timeout: float | None = None  # the time limit, in seconds
    # The trials' values for keys of the task, such as {"module.width": 64}. They replace those of the problem.
    task_values: Mapping[str, Any] = field(default_factory=dict)
    # For each lane, the files through which it is followed and resumed. A scratch run, such as a check run, has none.
    files: tuple[RunFiles, ...] = ()
    goal: Goal = field(default_factory=Goal)  # the curve that is tuned for, which every run records
    other_metrics: tuple[str, ...] = ()  # those that a detailed run must record besides, as it is judged by them
    tracking_uri: str = field(default="", repr=False)  # where a user's loop finds its MLflow run; it may hold a secret

    @property
    def streams(self) -> Streams:
        """Three independent seeds derived from the job's: for batches, for random iterates, and for the algorithm."""
        return Streams(*np.random.SeedSequence(self.seed).spawn(3))

    @property
    def requested_metrics(self) -> tuple[str, ...]:
        """The metrics that the job needs, some of which the built-in engines measure only on request."""
        return (*self.goal.curves, *self.other_metrics) if self.detailed else (self.goal.curve,)

    @property
    def keeps_best_weights(self) -> bool:
        """Whether the run's model is that of its best evaluation point, and not of its last."""
        return self.detailed and self.goal.reduce == "best"

    def with_lanes(self, indices: Sequence[int]) -> "Job":
        """Return a copy of the job with only the trials at these indices."""
        lanes = tuple(self.lanes[index] for index in indices)
        thresholds = tuple(self.pruning_thresholds[index] for index in indices) if self.pruning_thresholds else ()
        files = tuple(self.files[index] for index in indices) if self.files else ()
        return replace(self, lanes=lanes, pruning_thresholds=thresholds, files=files)

    def stopped_at(self, point: int) -> "Job":
        """Return a copy of a one-trial job that is sure to be pruned at this evaluation point.

        This is for repeating a pruned trial. The threshold that pruned it is not stored, but a threshold of −∞, which
        every value exceeds, has the same effect.
        """
        return replace(self, pruning_thresholds=({point: -math.inf},))

    def for_worker(self, worker_index: int) -> "Job":
        """Return the job with this worker's device. Several devices are dealt to the workers in turn."""
        if not self.devices:
            return self
        return replace(self, device=self.devices[worker_index % len(self.devices)])

    def budget(self, problem: Problem) -> Budget:
        """Return the job's budget and evaluation points on this problem. For a user's loop, the budget is empty."""
        if problem.spec.loop:
            return Budget.from_reported_steps(())
        steps, batch_size = self.steps or (0, 0)
        if steps:
            budget = Budget(rows=problem.rows, evaluations=steps * batch_size, batch_size=batch_size)
        else:
            budget = Budget.in_passes(problem.rows, self.passes)
        return replace(budget, points=self.points, explicit_points=tuple(self.marks))

    def plan(self, problem: Problem) -> Plan:
        """Return the sequence of snapshots and steps on which the method spends the budget."""
        # An SVRG step also needs its batch's gradient at the snapshot. A linear model has that stored, while a net
        # computes it again, and pays for it unless cost="paper".
        is_snapshot_gradient_free = problem.spec.is_linear or self.cost == "paper"
        prices = GradientCosts(problem.rows, reference=0 if is_snapshot_gradient_free else 1)
        return make_plan(self.method, self.lanes[0], prices, self.budget(problem).evaluations, self.streams.algorithm)


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The result of one trial: how it ended, and the curves of its metrics.

    A curve has one value for each evaluation point that the run reached. Its values are finite, except that the curves
    of a user's loop are NaN at the steps where the loop did not report that metric.

    The curve `objective` is always there. A detailed job adds `seconds` and `grad_norm_sq`, and as far as the task has
    the data and the classes, `test_accuracy`, `test_loss` and `validation_loss`. Unless point p lies at the end of
    pass p, the curves `passes` and perhaps `steps` hold the points' positions.

    A run's result is read at its last point, or at `best_point` if it has one. "Final" values, in fields and in
    methods, are those at that point, and so are `weights`.

    The names of the fields are keys in stored runs, so they cannot change.
    """

    state: RunState  # how the run ended
    curves: dict[str, np.ndarray]  # by the metric's name
    validation_accuracy: float | None = None  # at the end of the run, if there is validation data
    weights: np.ndarray | None = None  # the final weights of a complete, detailed run, as a flat array
    one_class: bool = False  # whether a detailed run was found to end by predicting the same class for every row
    validation_loss: float | None = None  # at the end of the run, if there is validation data
    # The next three come from a detailed run's final weights. `finals` has `test_rmse` for a regression. Imbalanced
    # classes get `test_balanced_accuracy` and `test_auc` there, and the other two fields.
    finals: dict[str, float] = field(default_factory=dict)
    classes_given_up: tuple[int, ...] = ()  # the classes of which no test row is predicted correctly
    beats_chance: bool | None = None  # by balanced accuracy; set only where class weights make that the aim
    failure: Failure | None = None  # what went wrong, if the state is "failed"
    ignores_batch_size: bool = False  # whether a user's loop was given a batch size and never read it
    has_risen: bool = False  # whether it counts as diverged only because its objective ended above its start
    # Whether the user's code reported the curves. They may then have gaps, and need not begin at the run's start.
    is_reported: bool = False
    # For a user's loop, a hash of the state in which it left each global random generator, by the generator's name:
    # "random", "numpy" or "torch". A hash that is the same for two seeds shows that the loop seeded that one itself.
    generator_states: dict[str, str] = field(default_factory=dict)
    timing: Timing | None = None  # None in what earlier releases stored
    divergence: str = ""  # why a user's loop counts as diverged, such as "validation_loss was inf at step 1"
    # If the run was in MLflow before its result was recorded, the stem of its `RunFiles`, relative to the store.
    live_key: str = ""
    best_point: int | None = None  # with search.reduce=best, the index of the point at which the tuned metric is best

    @classmethod
    def from_failure(cls, failure: Failure) -> "Trajectory":
        """Return the trajectory of a failed run, which has no points."""
        return cls("failed", {"objective": np.empty(0)}, failure=failure)

    def read_for(self, goal: Goal) -> "Trajectory":
        """Return the trajectory with its result read where `goal` says: at its last point, or at its best.

        Of equally good points, the first is the best. A built-in engine's first point is the untrained model, and so
        does not count.
        """
        if goal.reduce == "last" or self.is_unsuccessful:
            return self
        first = 0 if self.is_reported else 1
        signed = goal.sign * self.curves.get(goal.curve, np.empty(0))[first:]
        if np.isnan(signed).all():
            return self
        return self.read_at(first + int(np.nanargmin(signed)))

    def read_at(self, point: int) -> "Trajectory":
        """Return the trajectory with its result read at the evaluation point with this index."""
        at_point = replace(self, best_point=point)
        if self.state == "pruned":
            return at_point
        return replace(
            at_point,
            validation_loss=at_point._final_on_curve("validation_loss"),
            validation_accuracy=at_point._final_on_curve("validation_accuracy"),
        )

    def checked_for_divergence(self) -> "Trajectory":
        """Return the trajectory, marked as diverged if it is complete but its objective ended above its start.

        A user's loop is exempt, because its first report need not be its starting point.
        """
        objective = self.curves["objective"]
        if self.state != "complete" or self.is_reported or not len(objective):
            return self
        if objective[self.best_point or -1] <= objective[0] + _ROUNDING * abs(objective[0]):
            return self
        return Trajectory(
            state="diverged",
            curves=self.curves,
            validation_accuracy=self.validation_accuracy,
            validation_loss=self.validation_loss,
            finals=self.finals,
            has_risen=True,
            timing=self.timing,
            live_key=self.live_key,
            best_point=self.best_point,
        )

    @property
    def is_unsuccessful(self) -> bool:
        """Whether the run diverged or failed, in which case it counts as the worst possible result."""
        return self.state in ("diverged", "failed")

    @property
    def validation(self) -> dict[str, float | None]:
        """The final validation loss and accuracy, by name. Each is None if it was not measured."""
        return {name: getattr(self, name) for name in VALIDATION_METRICS}

    @property
    def is_detailed(self) -> bool:
        """Whether the run recorded more than tuning needs, which shows in its having a `seconds` curve."""
        return "seconds" in self.curves

    def positions(self, axis: str = "passes") -> np.ndarray:
        """Return the position of each evaluation point, in "passes" or "steps".

        A user's loop has no passes, so its steps stand in for them. Without either curve, point p lies at p.
        """
        if axis in self.curves:
            return self.curves[axis]
        if "steps" in self.curves:
            return self.curves["steps"]
        return np.arange(len(self.curves["objective"]))

    def measured_values(self, metric: str = "objective") -> np.ndarray:
        """Return the metric's curve without the NaNs that a user's loop leaves. It is empty for an absent metric."""
        curve = self.curves.get(metric, np.empty(0))
        return curve[~np.isnan(curve)] if self.is_reported else curve

    def values_at(self, metric: str, positions: np.ndarray, axis: str = "passes") -> np.ndarray:
        """Return the metric's latest value at or before each of `positions`, which are in the unit `axis`.

        The result is NaN before the first value, and beyond the end of an unsuccessful run.
        """
        curve = self.curves.get(metric, np.empty(0))
        run_positions = self.positions(axis)
        measured = np.flatnonzero(~np.isnan(curve))
        latest = np.searchsorted(run_positions[measured], positions, "right") - 1
        # Before the first value the index is -1, which picks the appended NaN.
        values = np.append(curve[measured], np.nan)[latest]
        if self.is_unsuccessful:
            return np.where(positions > np.max(run_positions, initial=-1), np.nan, values)
        return values

    def final(self, metric: str = "objective") -> float | None:
        """Return the metric's final value, or None if the run was unsuccessful or did not measure it."""
        return None if self.is_unsuccessful else self.last_value(metric)

    def last_value(self, metric: str = "objective") -> float | None:
        """Return the metric's final value as result files list it, or None if there is none.

        Unlike `final`, this gives a value for a run that counts as diverged only because its objective ended above its
        start (`has_risen`). Such a run did reach its end, though no ranking uses its values.
        """
        if self.is_unsuccessful and not self.has_risen:
            return None
        stored = getattr(self, metric) if metric in VALIDATION_METRICS else self.finals.get(metric)
        return self._final_on_curve(metric) if stored is None else stored

    def last_values(self) -> dict[str, float]:
        """Return the `last_value` of every metric that has one, by name. The time and the positions are no metrics."""
        names = dict.fromkeys([*self.curves, *VALIDATION_METRICS, *self.finals])
        values = {name: self.last_value(name) for name in names if name not in (*AXES, "seconds")}
        return {name: value for name, value in values.items() if value is not None}

    def _final_on_curve(self, metric: str) -> float | None:
        """Return a curve's value at the point where the run's result is read, or None if the curve has no values.

        A user's loop may not have reported the metric at its best point. Its next value is then taken, since a loop
        often tests its best checkpoint only when training is over. Failing that, its last value is. The time is always
        that of the whole run.
        """
        curve = self.curves.get(metric, np.empty(0))
        if self.best_point is not None and metric != "seconds":
            from_best = curve[self.best_point :]
            measured = from_best[~np.isnan(from_best)]
            if len(measured):
                return float(measured[0])
        values = self.measured_values(metric)
        return float(values[-1]) if len(values) else None

    @property
    def wall_seconds(self) -> float | None:
        """The seconds that the run took, evaluations included, or None if they were not recorded.

        Trials that ran side by side all have the time of their job. A user's loop is timed up to its last report, so
        that an interruption does not count.
        """
        seconds = self.measured_values("seconds")
        if self.is_reported and len(seconds):
            return float(seconds[-1])
        if self.timing is None:
            return None
        # Whole milliseconds are what MLflow keeps, so a run that is loaded from there has the same time.
        return (int(1000 * self.timing.ended) - int(1000 * self.timing.started)) / 1000

    def as_json(self) -> dict[str, Any]:
        """Return what is stored for a trial, as plain data. NaN becomes None, and empty optional keys are left out."""
        curves = {name: _without_nan(curve) for name, curve in self.curves.items()}
        required: dict[str, Any] = {
            "state": self.state,
            "validation_accuracy": self.validation_accuracy,
            "validation_loss": self.validation_loss,
            "objective": curves.pop("objective"),
        }
        optional = {
            "curves": curves,
            "failure": self.failure,
            "ignores_batch_size": self.ignores_batch_size,
            "has_risen": self.has_risen,
            "is_reported": self.is_reported,
            "generator_states": self.generator_states,
            "timing": self.timing,
            "divergence": self.divergence,
            "live_key": self.live_key,
        }
        if self.best_point is not None:
            required["best_point"] = self.best_point
        return required | {key: value for key, value in optional.items() if value}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Trajectory":
        """Rebuild a trajectory from what `as_json` returned."""
        curves = {"objective": stored["objective"], **stored.get("curves", {})}
        return cls(
            state=stored["state"],
            curves={name: np.array(curve, float) for name, curve in curves.items()},
            validation_accuracy=stored["validation_accuracy"],
            validation_loss=stored.get("validation_loss"),
            failure=Failure(*stored["failure"]) if "failure" in stored else None,
            ignores_batch_size=stored.get("ignores_batch_size", False),
            has_risen=stored.get("has_risen", False),
            is_reported=stored.get("is_reported", False),
            generator_states=stored.get("generator_states", {}),
            timing=Timing(*stored["timing"]) if "timing" in stored else None,
            divergence=stored.get("divergence", ""),
            live_key=stored.get("live_key", ""),
            best_point=stored.get("best_point"),
        )


def _without_nan(curve: np.ndarray) -> list[float | None]:
    """Return the curve as a list with None for NaN, which JSON lacks."""
    return [None if math.isnan(value) else value for value in curve.tolist()]
