"""The numbers that are read off a comparison's fresh runs.

A sample is one independent draw of an optimizer's luck: the runs of one tuning, or with a single tuning one run.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pipeline.analysis.curves import first_reached, mean_height
from pipeline.analysis.outcomes import Comparison, RunResult
from pipeline.analysis.statistics import middle
from pipeline.engines.budget import Budget
from pipeline.engines.jobs import sign_of

Sample = tuple[RunResult, ...]

# Shares of the whole fall that a target may leave. The tightest that most optimizers reach is taken.
TARGET_SHARES = (1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1)


@dataclass(frozen=True)
class Measure:
    """What a verdict is about."""

    name: str
    label: str
    read: Callable[[RunResult], float | None]
    higher_is_better: bool = False
    read_off: str | None = None  # a curve, unless that has the measure's own name

    @property
    def short_label(self) -> str:
        return self.label.removeprefix("final ")

    @property
    def sign(self) -> float:
        """The factor that makes lower better."""
        return -1.0 if self.higher_is_better else 1.0

    def values(self, runs: Sequence[RunResult]) -> np.ndarray:
        """A lost run has the worst value there is."""
        read = (None if run.trajectory.is_lost else self.read(run) for run in runs)
        return np.array([self.sign * math.inf if value is None else value for value in read])

    def of_samples(self, samples: Sequence[Sample]) -> np.ndarray:
        """Each one's median. A tuning that found no setting has the worst value there is."""
        return np.array([middle(np.sort(self.values(runs))) if runs else self.sign * math.inf for runs in samples])


OBJECTIVE = Measure("objective", "final objective", lambda run: run.trajectory.final())
TEST_ACCURACY = Measure(
    "test_accuracy", "test accuracy", lambda run: run.trajectory.final("test_accuracy"), higher_is_better=True
)
VALIDATION_ACCURACY = Measure(
    "validation_accuracy",
    "validation accuracy",
    lambda run: run.trajectory.validation_accuracy,
    higher_is_better=True,
)
TEST_LOSS = Measure("test_loss", "test loss", lambda run: run.trajectory.final("test_loss"))
BALANCED_ACCURACY = Measure(
    "test_balanced_accuracy",
    "balanced accuracy",
    lambda run: run.trajectory.final("test_balanced_accuracy"),
    higher_is_better=True,
)
AREA_UNDER_ROC = Measure("test_auc", "AUC", lambda run: run.trajectory.final("test_auc"), higher_is_better=True)
TEST_RMSE = Measure("test_rmse", "test RMSE", lambda run: run.trajectory.final("test_rmse"))
VALIDATION_LOSS = Measure("validation_loss", "validation loss", lambda run: run.trajectory.validation_loss)
ON_TEST_ROWS = (TEST_ACCURACY, TEST_LOSS)
ON_VALIDATION_ROWS = (VALIDATION_ACCURACY, VALIDATION_LOSS)
MEAN_OBJECTIVE = Measure(
    "auc", "mean objective over the passes", lambda run: mean_height(run.trajectory), read_off="objective"
)


SECONDS = Measure("seconds", "time", lambda run: run.trajectory.final("seconds"))


@dataclass(frozen=True)
class Target:
    """The value of a curve that counts as reached."""

    value: float
    curve: str = "objective"

    def cost(self, axis: str = "passes") -> Measure:
        """The passes, steps or seconds that it takes to get there."""
        label = "time to the target" if axis == "seconds" else f"number of {axis} to the target"
        return Measure(
            f"{axis}_to_target",
            label,
            lambda run: first_reached(run.trajectory, self.curve, self.value, axis),
            read_off=self.curve,
        )


def at_end_of(curve: str) -> Measure:
    """Of a curve that can be tuned on. The objective stands for any other name."""
    return next((measure for measure in ON_VALIDATION_ROWS if measure.name == curve), OBJECTIVE)


def passes_to_settle(resolution: float) -> Measure:
    """When a run first came within rounding of the objective that it ended on."""

    def read(run: RunResult) -> float | None:
        final = float(run.trajectory.known()[-1])
        return first_reached(run.trajectory, "objective", final + resolution * abs(final))

    return Measure("passes_to_settle", "number of passes to the final objective", read)


def samples(comparison: Comparison) -> dict[str, list[Sample]]:
    """Of each optimizer that has a setting."""
    contestants = {name: each for name, each in comparison.contestants.items() if each.reruns}
    if comparison.scope == "settings":
        return {name: [(run,) for run in each.reruns] for name, each in contestants.items()}
    return {name: [tuning.reruns for tuning in each.tunings] for name, each in contestants.items()}


def reruns(comparison: Comparison) -> dict[str, tuple[RunResult, ...]]:
    """The runs in those samples."""
    return {name: tuple(itertools.chain(*each)) for name, each in samples(comparison).items()}


def sample_count(comparison: Comparison) -> int:
    return max(map(len, samples(comparison).values()), default=0)


def curves(
    samples: Sequence[Sample],
    metric: str,
    budget: Budget,
    read: Callable[[RunResult, np.ndarray], np.ndarray] | None = None,
) -> np.ndarray:
    """[sample, point]: each one's median curve, with the worst value there is from where a run was lost."""
    worst = sign_of(metric) * np.inf
    medians = []
    for runs in samples:
        stack = np.full((max(1, len(runs)), len(budget.marks)), worst)
        for row, run in zip(stack, runs, strict=False):
            curve = run.trajectory.at(metric, budget.positions, budget.axis)
            curve[-1] = np.nan if run.trajectory.is_lost else curve[-1]
            if (is_known := ~np.isnan(curve)).any():
                row[is_known] = read(run, curve[is_known]) if read else curve[is_known]
        medians.append(middle(np.sort(stack, axis=0)))
    return np.array(medians)


def median_curves(comparison: Comparison, metric: str) -> dict[str, np.ndarray]:
    return {
        name: middle(np.sort(curves(each, metric, comparison.budget), axis=0))
        for name, each in samples(comparison).items()
    }


def has_curve(comparison: Comparison, metric: str) -> bool:
    """Whether all fresh runs have it. A lost one may have ended before it could."""
    trajectories = [run.trajectory for runs in reruns(comparison).values() for run in runs]
    lacking = [each for each in trajectories if not len(each.known(metric))]
    return len(lacking) < len(trajectories) and all(each.is_lost for each in lacking)


def shown_test_measures(comparison: Comparison) -> list[Measure]:
    """The loss is shown where it decides, or where there is no accuracy."""
    known = [measure for measure in ON_TEST_ROWS if has_curve(comparison, measure.name)]
    return known if deciding_measure(comparison) is TEST_LOSS else known[:1]


def is_known(measure: Measure, runs: Iterable[RunResult]) -> bool:
    """Whether the runs that finished all have it."""
    return {measure.read(run) is None for run in runs if not run.trajectory.is_lost} == {False}


def share_objective(comparison: Comparison) -> bool:
    """Whether all settings minimise the same function, which they do not if their λ differ."""
    return len({run.params.get("l2") for runs in reruns(comparison).values() for run in runs}) <= 1


def validated_by(comparison: Comparison) -> Measure | None:
    """What the settings were tuned for, if that was measured on validation rows."""
    return next((measure for measure in ON_VALIDATION_ROWS if measure.name == comparison.criterion), None)


def deciding_measure(comparison: Comparison) -> Measure | None:
    """Settings are judged on what they were tuned for. None if they have nothing in common to be judged on."""
    has_target = comparison.criterion == "passes_to_target" and comparison.target is not None
    if has_target and (comparison.target_measure != "objective" or share_objective(comparison)):
        return Target(comparison.target or 0.0, comparison.target_measure).cost(comparison.budget.axis)
    if validated_by(comparison) or not share_objective(comparison):
        runs = [run for runs in reruns(comparison).values() for run in runs]
        by_loss = validated_by(comparison) is VALIDATION_LOSS
        for measure in (TEST_LOSS, VALIDATION_LOSS) if by_loss else (TEST_ACCURACY, VALIDATION_ACCURACY):
            if has_curve(comparison, measure.name) or any(measure.read(run) is not None for run in runs):
                return measure
        return OBJECTIVE if share_objective(comparison) else None
    return MEAN_OBJECTIVE if comparison.criterion == "auc" else OBJECTIVE


def deciding_curve(comparison: Comparison) -> str:
    """The one that the verdict's measure is read off. The objective stands in where there is none."""
    measure = deciding_measure(comparison)
    name = measure and (measure.read_off or measure.name)
    return name if name and has_curve(comparison, name) else "objective"


def followed_curve(comparison: Comparison) -> str:
    """The one to follow over the budget. A loop may measure the test rows only at its end."""
    runs = [run for each in reruns(comparison).values() for run in each]
    names = [deciding_curve(comparison), comparison.criterion, "objective"]
    return next((name for name in names if any(len(run.trajectory.known(name)) > 1 for run in runs)), names[0])


def shown_measure(comparison: Comparison) -> Measure:
    """For where there is room for only one."""
    return deciding_measure(comparison) or OBJECTIVE


def best_seen(comparison: Comparison) -> dict[float | None, float]:
    """For each λ, the lowest objective at any pass of any trial or rerun."""
    best: dict[float | None, float] = {}
    for run in _every_run(comparison):
        lowest = float(np.min(run.trajectory.known(), initial=math.inf))
        l2 = run.params.get("l2")
        best[l2] = min(best.get(l2, math.inf), lowest)
    return best


def gap_floors(comparison: Comparison) -> dict[float | None, float]:
    """For each λ, the smallest gap that is drawn.

    The run that set the best value has a gap of zero, which a log scale lacks. It goes a decade under the
    runner-up, but not under rounding.
    """
    finals = defaultdict[float | None, list[float]](list)
    for run in _every_run(comparison):
        if run.trajectory.state == "complete":
            finals[run.params.get("l2")] += run.trajectory.known()[-1:].tolist()
    rounding = max(comparison.resolution, float(np.finfo(float).eps))
    return {
        l2: max(rounding * (abs(best) or 1.0), *((final - best) / 10 for final in sorted(finals[l2])[1:2]), 0)
        for l2, best in best_seen(comparison).items()
    }


def _every_run(comparison: Comparison) -> Iterator[RunResult]:
    for contestant in comparison.contestants.values():
        yield from contestant.trials
        yield from contestant.fresh_runs
        yield from contestant.at_defaults


def usual_finals(comparison: Comparison, curve: str = "objective") -> list[float]:
    """Per optimizer, best first, the final value that more than half of its seeds reach, times the curve's sign."""
    final = Measure(curve, curve, lambda run: run.trajectory.final(curve), higher_is_better=sign_of(curve) < 0)
    return sorted(
        float(np.sort(final.sign * final.values(runs))[len(runs) // 2]) for runs in reruns(comparison).values()
    )


def start(comparison: Comparison, curve: str = "objective") -> float:
    """The median before the first step."""
    found = [run.trajectory.known(curve) for runs in reruns(comparison).values() for run in runs]
    return float(np.median([each[0] for each in found if len(each)]))


def choose_target(comparison: Comparison) -> tuple[Target | None, str]:
    """With a sentence that says where it comes from."""
    if comparison.target is not None:
        return Target(comparison.target, comparison.target_measure), "It was set in the command."
    curve = followed_curve(comparison) if comparison.target_measure == "objective" else comparison.target_measure
    if curve == "objective" and not share_objective(comparison):
        return None, "The settings differ in λ, so they have no target in common."
    finals = usual_finals(comparison, curve)
    sign = sign_of(curve)
    if not finals or math.isinf(finals[0]):
        return None, "No optimizer finished on most seeds, so there is no target."
    fall = max(sign * start(comparison, curve) - finals[0], 0.0)
    middle = finals[len(finals) // 2]
    share = next((s for s in TARGET_SHARES if middle <= finals[0] + s * fall), TARGET_SHARES[-1])
    return Target(sign * (finals[0] + share * fall), curve), (
        f"That is {100 * (1 - share):g}% of the way from the start to the best final {curve.replace('_', ' ')} that an "
        "optimizer reaches on most seeds."
    )
