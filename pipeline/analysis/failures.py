"""Runs that are of no use, whatever their objective."""

from collections.abc import Sequence

from pipeline.analysis.outcomes import RunResult


def learned_nothing(run: RunResult, largest_class_share: float | None) -> bool:
    """Whether it predicts one class, or is no more accurate than doing that. Class weights change the measure."""
    if run.trajectory.beats_chance is not None:
        return run.trajectory.one_class or not run.trajectory.beats_chance
    accuracy = run.trajectory.final("test_accuracy")
    if accuracy is None or largest_class_share is None:
        return run.trajectory.one_class
    return run.trajectory.one_class or accuracy <= largest_class_share


def mostly_learned_nothing(runs: Sequence[RunResult], largest_class_share: float | None) -> bool:
    return bool(runs) and 2 * sum(learned_nothing(run, largest_class_share) for run in runs) >= len(runs)


def count_failures(runs: Sequence[RunResult], largest_class_share: float | None) -> int:
    return sum(run.trajectory.is_lost or learned_nothing(run, largest_class_share) for run in runs)
