"""The numbers that are read off a comparison's runs, one per fresh seed."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pipeline.analysis.curves import first_pass_within, mean_height
from pipeline.analysis.outcomes import Comparison, Run

# Shares of the whole fall that a target may leave. The tightest that most optimizers reach is taken.
TARGET_SHARES = (1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1)


@dataclass(frozen=True)
class Measure:
    """What a verdict is about."""

    name: str
    label: str
    read: Callable[[Run], float | None]
    higher_is_better: bool = False

    @property
    def sign(self) -> float:
        """The factor that makes lower better."""
        return -1.0 if self.higher_is_better else 1.0

    def values(self, runs: Sequence[Run]) -> np.ndarray:
        """A diverged run has the worst value there is."""
        read = (None if run.trajectory.state == "diverged" else self.read(run) for run in runs)
        return np.array([self.sign * math.inf if value is None else value for value in read])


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
MEAN_OBJECTIVE = Measure(
    "auc", "mean objective over the passes", lambda run: mean_height(run.trajectory.curves["objective"])
)


def passes_to(target: float) -> Measure:
    return Measure(
        "passes_to_target",
        "number of passes to the target",
        lambda run: first_pass_within(run.trajectory.curves["objective"], target),
    )


def seconds_to(target: float) -> Measure:
    def read(run: Run) -> float | None:
        reached = first_pass_within(run.trajectory.curves["objective"], target)
        return None if math.isinf(reached) else float(run.trajectory.curves["seconds"][int(reached)])

    return Measure("seconds_to_target", "time to the target", read)


def passes_to_settle(resolution: float) -> Measure:
    """When a run first came within rounding of the objective that it ended on."""

    def read(run: Run) -> float | None:
        final = float(run.trajectory.curves["objective"][-1])
        return first_pass_within(run.trajectory.curves["objective"], final + resolution * abs(final))

    return Measure("passes_to_settle", "number of passes to the final objective", read)


def reruns(comparison: Comparison) -> dict[str, tuple[Run, ...]]:
    """The fresh-seed runs of each optimizer that has a winner."""
    return {name: entry.reruns for name, entry in comparison.contenders.items() if entry.reruns}


def seed_count(comparison: Comparison) -> int:
    return max(map(len, reruns(comparison).values()), default=0)


def has_curve(comparison: Comparison, metric: str) -> bool:
    return any(metric in run.trajectory.curves for runs in reruns(comparison).values() for run in runs)


def share_objective(comparison: Comparison) -> bool:
    """Whether all winners minimise the same function, which they do not if their λ differ."""
    return len({runs[0].params.get("l2") for runs in reruns(comparison).values()}) <= 1


def tuned_for_accuracy(comparison: Comparison) -> bool:
    return comparison.criterion == "validation_accuracy"


def deciding_measure(comparison: Comparison) -> Measure | None:
    """Winners are judged on what they were tuned for. None if they have nothing in common to be judged on."""
    if tuned_for_accuracy(comparison) or not share_objective(comparison):
        if has_curve(comparison, "test_accuracy"):
            return TEST_ACCURACY
        runs = [run for runs in reruns(comparison).values() for run in runs]
        if any(run.trajectory.validation_accuracy is not None for run in runs):
            return VALIDATION_ACCURACY
        return OBJECTIVE if share_objective(comparison) else None
    if comparison.criterion == "passes_to_target" and comparison.target is not None:
        return passes_to(comparison.target)
    return MEAN_OBJECTIVE if comparison.criterion == "auc" else OBJECTIVE


def best_seen(comparison: Comparison) -> dict[float | None, float]:
    """For each λ, the lowest objective at any pass of any trial or rerun."""
    best: dict[float | None, float] = {}
    for run in _every_run(comparison):
        lowest = float(np.min(run.trajectory.curves.get("objective", ()), initial=math.inf))
        l2 = run.params.get("l2")
        best[l2] = min(best.get(l2, math.inf), lowest)
    return best


def gap_floors(comparison: Comparison) -> dict[float | None, float]:
    """For each λ, the smallest gap that is drawn.

    The run that set the best value has a gap of zero, which a log scale lacks. It goes a decade under the
    runner-up, but not under rounding.
    """
    finals = defaultdict(list)
    for run in _every_run(comparison):
        if run.trajectory.state == "complete":
            finals[run.params.get("l2")].append(run.trajectory.curves["objective"][-1])
    rounding = max(comparison.resolution, float(np.finfo(float).eps))
    return {
        l2: max(rounding * (abs(best) or 1.0), *((final - best) / 10 for final in sorted(finals[l2])[1:2]), 0)
        for l2, best in best_seen(comparison).items()
    }


def _every_run(comparison: Comparison) -> Iterator[Run]:
    for contender in comparison.contenders.values():
        yield from contender.study.trials
        yield from contender.reruns


def usual_finals(comparison: Comparison) -> list[float]:
    """Per optimizer, lowest first, the final objective that more than half of its seeds reach."""
    return sorted(float(np.sort(OBJECTIVE.values(runs))[len(runs) // 2]) for runs in reruns(comparison).values())


def start(comparison: Comparison) -> float:
    """The median objective before the first step."""
    curves = [run.trajectory.curves["objective"] for runs in reruns(comparison).values() for run in runs]
    return float(np.median([curve[0] for curve in curves if len(curve)]))


def choose_target(comparison: Comparison) -> tuple[float | None, str]:
    """The objective that counts as reached, and a sentence that says where it comes from."""
    if comparison.target is not None:
        return comparison.target, "It was set in the command."
    if not share_objective(comparison):
        return None, "The winners differ in λ, so they have no target in common."
    finals = usual_finals(comparison)
    if not finals or math.isinf(finals[0]):
        return None, "No optimizer finished on most seeds, so there is no target."
    fall = max(start(comparison) - finals[0], 0.0)
    middle = finals[len(finals) // 2]
    share = next((s for s in TARGET_SHARES if middle <= finals[0] + s * fall), TARGET_SHARES[-1])
    return finals[0] + share * fall, (
        f"That is {100 * (1 - share):g}% of the way from the start to the best final objective that an "
        "optimizer reaches on most seeds."
    )
