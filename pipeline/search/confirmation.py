"""Selection of hyperparameters on more than one seed.

The best of many trials on one seed often just suits that seed: it may have a step so long that most seeds do not
survive it. So a few of the best trials, the finalists, each run on one further seed. Each gets a different seed, as it
is mostly the seed that decides such a breakdown. If every finalist ends about where it did before, the mean of its two
runs decides. Otherwise successive halving does: each confirmation round adds seeds, the same for all, and the better
half by their mean goes on.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from pipeline.analysis.metrics import named_metric
from pipeline.analysis.outcomes import RunResult, Selection
from pipeline.config.specs import SearchSpec
from pipeline.engines.budget import AXES
from pipeline.engines.jobs import Trajectory
from pipeline.search.ranking import rank

# Seeds that end further apart than this share of the curve's whole fall have found different minima.
_ERRATIC_SHARE = 0.05
_TRIALS_PER_FINALIST = 8
_MOST_FINALISTS = 16

# Takes pairs of a finalist's number and a seed, and returns a run for each pair.
RunRound = Callable[[list[tuple[int, int]]], list[RunResult]]


def finalists(ranking: Sequence[int], trials: int, search: SearchSpec, risen: int = 0) -> list[int]:
    """Return the numbers of the trials to run again on further seeds, which are taken from the best third.

    Their places in the ranking are spaced geometrically, as in 1, 2, 4, 8. They are spread out like this because the
    very best trials may all suit the study's seed in the same way.

    Args:
        ranking: the numbers of the complete trials, best first.
        trials: the length of the study, which sets the default number of finalists.
        search: the search options, whose `finalists` overrides that number.
        risen: how many trials ended above their starting objective. They are not in `ranking`, but count when the
            best third is worked out, so that stored studies keep their finalists.
    """
    default_count = min(max(2, trials // _TRIALS_PER_FINALIST), _MOST_FINALISTS)
    wanted_count = default_count if search.finalists is None else search.finalists
    count = min(wanted_count, len(ranking))
    best_third = min((len(ranking) + risen) / 3, len(ranking))
    last_place = max(count, best_third, 1)
    places = np.geomspace(1, last_place, count).round().astype(int) - 1
    # Rounding repeats some of the first places, which `max` moves apart.
    return [ranking[max(index, place)] for index, place in enumerate(places)]


def halving_round_sizes(finalists: int, seeds_per_round: int) -> list[int]:
    """Return the number of runs in each round of successive halving among so many finalists."""
    sizes = []
    while finalists > 1:
        sizes.append(finalists * seeds_per_round)
        finalists = math.ceil(finalists / 2)
    return sizes


class Confirmation:
    """The confirmation rounds among two or more finalists.

    Args:
        first_runs: by each finalist's number, the run that made it a finalist.
        seeds: the further seeds to use, in order.
        run_round: computes the runs of one round.
        search: has the metric by which runs are ranked.
        resolution: the share by which objectives can differ through rounding alone.
        most_rounds: the leading finalist is selected after this many rounds, at least 1. None sets no limit.
    """

    def __init__(
        self,
        first_runs: Mapping[int, RunResult],
        seeds: Iterator[int],
        run_round: RunRound,
        search: SearchSpec,
        resolution: float,
        most_rounds: int | None = None,
    ) -> None:
        self._rounds_left = math.inf if most_rounds is None else most_rounds
        self._first_runs = first_runs
        self._seeds = seeds
        self._run_round = run_round
        self._search = search
        self._resolution = resolution
        self._further_runs: dict[int, list[RunResult]] = {number: [] for number in first_runs}

    def select(self, seeds_per_round: int) -> Selection:
        """Select one of the finalists, a study's best trials, by running each of them on one further seed.

        If each finalist's two runs end close together, the best mean of the two wins. Otherwise the results are
        erratic, and successive halving on more seeds decides, as long as `most_rounds` allows more rounds.
        """
        self._add_round([(number, next(self._seeds)) for number in self._first_runs])
        both_runs = {number: [first, *self._further_runs[number]] for number, first in self._first_runs.items()}
        is_erratic = any(_differ_widely(runs, self._search) for runs in both_runs.values())
        if is_erratic and self._rounds_left:
            return self.select_by_halving(seeds_per_round)
        winner = self._best_first(both_runs)[0]
        return Selection(winner, mean_run(both_runs[winner]), self._further_seeds(winner), is_erratic)

    def select_by_halving(self, seeds_per_round: int) -> Selection:
        """Select a finalist by running all on new seeds and keeping the better half, until one is left.

        The run that made a trial a finalist does not count, because it was picked for being good, and so is biased. If
        `most_rounds` is reached first, the finalist that leads at that time is selected.
        """
        remaining = list(self._first_runs)
        while len(remaining) > 1 and self._rounds_left:
            seeds = itertools.islice(self._seeds, seeds_per_round)
            self._add_round([(number, seed) for seed in seeds for number in remaining])
            ranked = self._best_first({number: self._further_runs[number] for number in remaining})
            remaining = ranked[: math.ceil(len(ranked) / 2)]
        winner = remaining[0]
        return Selection(winner, mean_run(self._further_runs[winner]), self._further_seeds(winner), was_erratic=True)

    def _add_round(self, requests: list[tuple[int, int]]) -> None:
        """Compute and keep a run for each pair of a finalist's number and a seed."""
        self._rounds_left -= 1
        for (number, _), run in zip(requests, self._run_round(requests), strict=True):
            self._further_runs[number].append(run)

    def _best_first(self, runs: Mapping[int, Sequence[RunResult]]) -> list[int]:
        """Rank finalists' numbers by how few of their runs diverged or failed, and then by their mean run."""
        numbers = list(runs)
        means = [mean_run(runs[number]) for number in numbers]
        by_mean = [numbers[index] for index in rank(means, self._search, self._resolution)]
        return sorted(by_mean, key=lambda number: sum(run.trajectory.is_unsuccessful for run in runs[number]))

    def _further_seeds(self, number: int) -> tuple[int, ...]:
        """Return the seeds on which the finalist `number` has run in the confirmation rounds."""
        return tuple(run.seed for run in self._further_runs[number])


def _differ_widely(runs: Sequence[RunResult], search: SearchSpec) -> bool:
    """Return whether runs of the same hyperparameters end far apart, or one of them diverged or failed.

    Far apart means by more than a small share of the improvement from the worst start to the best end.
    """
    if any(run.trajectory.is_unsuccessful for run in runs):
        return True
    has_objective = len(runs[0].trajectory.measured_values()) > 0  # a user's loop may report none
    # Every criterion looks at the objective here, so that stored studies keep their confirmation rounds.
    uses_objective = has_objective and search.metric is None and search.reduce == "last"
    metric = named_metric("objective" if uses_objective else search.tuned_curve, search.goal)
    starts = [metric.sign * run.trajectory.measured_values(metric.curve)[0] for run in runs]
    ends = metric.sign * metric.values(runs)
    total_improvement = abs(max(starts) - min(ends))
    return bool(max(ends) - min(ends) > _ERRATIC_SHARE * total_improvement)


def mean_run(runs: Sequence[RunResult]) -> RunResult:
    """Return one run with the mean curves of `runs`, or if any diverged or failed, the one of those that ended first.

    The mean is used rather than the median so that a single bad seed does count against the hyperparameters.
    """
    unsuccessful = [run for run in runs if run.trajectory.is_unsuccessful]
    if unsuccessful:
        return min(unsuccessful, key=lambda run: len(run.trajectory.curves["objective"]))

    trajectories = [run.trajectory for run in runs]
    longest = max(trajectories, key=lambda trajectory: trajectory.positions()[-1])  # a user's loop may stop early
    curves = {}
    for name in trajectories[0].curves:
        if not all(name in trajectory.curves for trajectory in trajectories):
            continue
        if name in AXES:
            curves[name] = longest.curves[name]
        else:
            curves[name] = np.mean(
                [trajectory.values_at(name, longest.positions()) for trajectory in trajectories], axis=0
            )
    mean = Trajectory(
        state="complete",
        curves=curves,
        is_reported=longest.is_reported,
        validation_accuracy=_mean_of_known([trajectory.validation_accuracy for trajectory in trajectories]),
        validation_loss=_mean_of_known([trajectory.validation_loss for trajectory in trajectories]),
        finals=_means_at_best_points(trajectories),
    )
    return dataclasses.replace(runs[0], trajectory=mean)


def _means_at_best_points(trajectories: Sequence[Trajectory]) -> dict[str, float]:
    """Return each metric's mean over runs that are read at their best points, or {} if they are read at their ends.

    The mean curves do not have these values, since each run has a best point of its own.
    """
    if trajectories[0].best_point is None:
        return {}
    results = [trajectory.last_values() for trajectory in trajectories]
    common = [name for name in results[0] if all(name in result for result in results)]
    return {name: float(np.mean([result[name] for result in results])) for name in common}


def _mean_of_known(values: Sequence[float | None]) -> float | None:
    """Return the mean of the values that are not None, or None if there are none."""
    known = [value for value in values if value is not None]
    return float(np.mean(known)) if known else None
