"""Choosing a setting on more than one seed.

The best of many trials on one seed is often one that was lucky on it: a step so long that most seeds do not survive
it. So each finalist runs on a further seed of its own, as it is mostly the seed that decides such a failure. If each
ends about where it did, the mean of its two runs decides. Otherwise they race: each round adds seeds, the same for
all, and the better half by their mean goes on.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from pipeline.analysis.outcomes import RunResult, Selection
from pipeline.config.specs import SearchSpec
from pipeline.engines.budget import AXES
from pipeline.engines.jobs import Trajectory, sign_of
from pipeline.search.ranking import rank

_ERRATIC_SHARE = 0.05  # of a setting's whole fall; seeds that end further apart than this have found different minima
_TRIALS_PER_FINALIST = 8
_MOST_FINALISTS = 16

RunEach = Callable[[list[tuple[int, int]]], list[RunResult]]  # from (an entrant's number, a seed) to its run


def finalists(ranking: Sequence[int], trials: int, search: SearchSpec, risen: int = 0) -> list[int]:
    """The first places, and then ever fewer through the best third, since the first may all be lucky in one way.

    The trials that have `risen` count towards that third, as they did in the studies that are stored.
    """
    usual = min(max(2, trials // _TRIALS_PER_FINALIST), _MOST_FINALISTS)
    count = min(usual if search.finalists is None else search.finalists, len(ranking))
    places = (
        np.geomspace(1, max(count, min((len(ranking) + risen) / 3, len(ranking)), 1), count).round().astype(int) - 1
    )
    return [ranking[max(index, place)] for index, place in enumerate(places)]


class Contest:
    """Among two or more entrants, each with the run that got it here."""

    def __init__(
        self,
        entrants: Mapping[int, RunResult],
        seeds: Iterator[int],
        run_each: RunEach,
        search: SearchSpec,
        resolution: float,
    ) -> None:
        self._entrants = entrants
        self._seeds = seeds
        self._run_each = run_each
        self._search = search
        self._resolution = resolution
        self._runs: dict[int, list[RunResult]] = {number: [] for number in entrants}

    def confirm(self, seeds_per_round: int) -> Selection:
        self._run([(number, next(self._seeds)) for number in self._entrants])
        both = {number: [first, *self._runs[number]] for number, first in self._entrants.items()}
        if any(_differ_widely(runs, self._search) for runs in both.values()):
            return self.race(seeds_per_round)
        winner = self._best_first(both)[0]
        return Selection(winner, average(both[winner]), self._seeds_of(winner))

    def race(self, seeds_per_round: int) -> Selection:
        """The run that got an entrant here does not count, as it is the lucky one."""
        numbers = list(self._entrants)
        while len(numbers) > 1:
            self._run([(number, seed) for seed in itertools.islice(self._seeds, seeds_per_round) for number in numbers])
            ranked = self._best_first({number: self._runs[number] for number in numbers})
            numbers = ranked[: math.ceil(len(ranked) / 2)]
        return Selection(numbers[0], average(self._runs[numbers[0]]), self._seeds_of(numbers[0]), was_erratic=True)

    def _run(self, wanted: list[tuple[int, int]]) -> None:
        for (number, _), run in zip(wanted, self._run_each(wanted), strict=True):
            self._runs[number].append(run)

    def _best_first(self, runs: Mapping[int, Sequence[RunResult]]) -> list[int]:
        numbers = list(runs)
        order = [numbers[at] for at in rank(list(map(average, runs.values())), self._search, self._resolution)]
        return sorted(order, key=lambda number: sum(run.trajectory.is_lost for run in runs[number]))

    def _seeds_of(self, number: int) -> tuple[int, ...]:
        return tuple(run.seed for run in self._runs[number])


def _differ_widely(runs: Sequence[RunResult], search: SearchSpec) -> bool:
    if any(run.trajectory.is_lost for run in runs):
        return True
    name = "objective" if len(runs[0].trajectory.known()) else search.tuned_curve  # a loop may report no objective
    starts, finals = ([sign_of(name) * run.trajectory.known(name)[at] for run in runs] for at in (0, -1))
    return bool(max(finals) - min(finals) > _ERRATIC_SHARE * abs(max(starts) - min(finals)))


def average(runs: Sequence[RunResult]) -> RunResult:
    """One run that stands for a setting's runs. A mean, unlike a median, is spoiled by a single failure."""
    trajectories = [run.trajectory for run in runs]
    if lost := [run for run in runs if run.trajectory.is_lost]:
        return min(lost, key=lambda run: len(run.trajectory.curves["objective"]))
    shared = [name for name in trajectories[0].curves if all(name in each.curves for each in trajectories)]
    longest = max(trajectories, key=lambda each: each.positions()[-1])  # a loop may stop early
    curves = {name: np.mean([each.at(name, longest.positions()) for each in trajectories], axis=0) for name in shared}
    curves |= {name: longest.curves[name] for name in AXES if name in shared}
    accuracy = _mean([each.validation_accuracy for each in trajectories])
    mean = Trajectory(
        "complete", curves, accuracy, validation_loss=_mean([each.validation_loss for each in trajectories])
    )
    return dataclasses.replace(runs[0], trajectory=mean)


def _mean(values: Sequence[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return float(np.mean(known)) if known else None
