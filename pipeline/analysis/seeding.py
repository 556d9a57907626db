"""Whether fresh seeds gave independent runs, as every test of a verdict assumes.

They do not if a user's loop sets its own seed, or if the code has no randomness at all.
"""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np

from pipeline.analysis import metrics
from pipeline.analysis.outcomes import Contestant, RunResult, Tuning
from pipeline.engines.jobs import Trajectory

Repeats = Sequence[RunResult]  # runs of the same hyperparameters on different seeds

# Other curves, such as times or memory, may differ between runs that are the same computation.
_RESULT_CURVES = [metric.name for metric in (metrics.OBJECTIVE, *metrics.VALIDATION_METRICS, *metrics.TEST_METRICS)]


def self_seeded_generators(tunings: Iterable[Tuning], shared_runs: Repeats = ()) -> tuple[str, ...]:
    """Return the names of the global random generators to which a user's training loop gave a seed of its own.

    A generator that ends in the same state after runs on different seeds must have been reseeded by the loop. Runs
    are compared within groups that have the same hyperparameters: each tuning's selected trial with its runs on
    fresh seeds, and `shared_runs`, an optimizer's runs on the seeds that all optimizers share.
    """
    groups = [shared_runs]
    for tuning in tunings:
        if selection := tuning.study.selection:
            groups.append((tuning.study.trials[selection.number], *tuning.reruns))
    generators: set[str] = set()
    for runs in groups:
        for one, other in itertools.combinations(runs, 2):
            if one.seed != other.seed:
                equal_states = one.trajectory.generator_states.items() & other.trajectory.generator_states.items()
                generators.update(name for name, _ in equal_states)
    return tuple(sorted(generators))


def seeds_changed_nothing(groups: Iterable[Repeats], result_curves: Sequence[str] = ()) -> bool:
    """Return whether the runs show that the seed has no effect on the result.

    Each group holds runs of the same hyperparameters on different seeds. The runs must be identical within every
    group, and some group must have two that completed. Runs that raised an error are ignored. `result_curves` are
    compared besides the built-in objective, losses and accuracies.
    """
    has_evidence = False
    for runs in groups:
        trajectories = [run.trajectory for run in runs if run.trajectory.state != "failed"]
        for one, other in itertools.pairwise(trajectories):
            if not _are_identical(one, other, [*_RESULT_CURVES, *result_curves]):
                return False
            has_evidence |= one.state == "complete"
    return has_evidence


def fresh_repeats(contestant: Contestant) -> list[Repeats]:
    """Return a contestant's fresh runs, in groups that share their hyperparameters."""
    return [contestant.reruns, *(tuning.reruns for tuning in contestant.tunings)]


def _are_identical(one: Trajectory, other: Trajectory, curves: Sequence[str]) -> bool:
    """Return whether two runs ended alike, and have exactly the same values of `curves` at every evaluation point.

    If a user's loop has none of those curves, all of the metrics that it reported are compared.
    """
    if not any(len(one.measured_values(curve)) for curve in curves):
        curves = [curve for curve in one.curves | other.curves if curve != "seconds"]
    have_equal_curves = all(
        np.array_equal(one.measured_values(curve), other.measured_values(curve)) for curve in curves
    )
    return one.state == other.state and have_equal_curves
