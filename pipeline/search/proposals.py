"""The params of each bundle of trials, as a pure function of the seed and of earlier bundles."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution

from pipeline.analysis.outcomes import RunResult
from pipeline.config.optimizer import Params
from pipeline.config.specs import StudySpec
from pipeline.search.asking import Distributions, ask
from pipeline.search.grid import every_setting, grid_points, grid_size
from pipeline.search.space import SHARED, Axis, Space

_TRIALS, _TRIALS_IN_ONE_OF_SEVERAL = (128, 48), (48, 24)  # of a tuning, on a linear task and on a net
_LEAST_OPENING_TRIALS = 12


def _distribution(axis: Axis) -> BaseDistribution:
    if axis.range.choices:
        return CategoricalDistribution(axis.range.choices)
    if axis.is_integer:
        return IntDistribution(int(axis.low), int(axis.high), log=axis.is_log)
    return FloatDistribution(axis.low, axis.high, log=axis.is_log)


def distributions(space: Space) -> Distributions:
    return {axis.name: _distribution(axis) for axis in space.axes}


def total_trials(spec: StudySpec, space: Space, is_one_of_several: bool = False) -> int:
    search = spec.search
    if not space.axes:
        return 1
    if search.sampler == "grid":
        size = grid_size(space, search.points) + len(space.initial)
        endless = any(axis.name == "alpha" and not axis.range.choices for axis in space.axes)
        return (search.trials or size) if endless else min(search.trials or size, size)
    linear, net = _TRIALS_IN_ONE_OF_SEVERAL if is_one_of_several else _TRIALS
    return search.trials or (linear if spec.run.task.is_linear else net)


def setting_key(params: Params) -> str:
    return repr(sorted(params.items()))


class Proposer:
    """Bundle k may depend on bundles up to k − `in_flight`, so that many can run at once on any workers."""

    def __init__(self, spec: StudySpec, space: Space, stored: Sequence[RunResult] = ()) -> None:
        search = spec.search
        self._space = space
        self._seed = spec.run.seed
        self._sampler = search.sampler
        self.learns = search.sampler == "tpe" or search.pruner != "none"
        self.bundle_size = search.bundle or _bundle_size(spec, space, self.learns)
        self.in_flight = search.in_flight or (4 if self.learns else 64)
        self._opening = 0 if search.sampler == "grid" else max(4, math.ceil(_LEAST_OPENING_TRIALS / self.bundle_size))
        self._grid = grid_points(space, search.points, self.bundle_size)
        self._grid_so_far: list[Params] = []
        self.total = total_trials(spec, space)
        if search.sampler != "grid" and space.size <= self.total:  # then each setting is tried, and the study ends
            begun = [*space.initial, *(trial.params for trial in stored[len(space.initial) :])]
            tried = set(map(setting_key, begun))
            settings = map(space.complete, every_setting(space, self.bundle_size))
            everything = begun + [params for params in settings if setting_key(params) not in tried]
            self._sampler = "grid"
            self._opening = 0
            self._grid = iter(everything[len(space.initial) :])
            self.total = min(self.total, len(everything))

    def numbers(self, bundle: int) -> range:
        """The settings of `search.initial` come first, as a bundle before all others."""
        given = len(self._space.initial)
        if not given:
            return self._places(bundle)
        places = self._places(bundle - 1)
        return range(places.start + given, places.stop + given, places.step) if bundle else range(given)

    def propose(self, bundle: int, ranked: Sequence[RunResult]) -> list[Params]:
        """`ranked` holds the earlier trials to learn from, best first."""
        if not self._space.initial:
            return self._search(bundle, ranked)
        return self._search(bundle - 1, ranked) if bundle else list(self._space.initial)

    def _places(self, bundle: int) -> range:
        """The opening bundles interleave, so that even a very short study tries several batch sizes."""
        if 0 <= bundle < self._opening:
            return range(bundle, self._opening * self.bundle_size, self._opening)
        return range(bundle * self.bundle_size, (bundle + 1) * self.bundle_size)

    def _search(self, bundle: int, ranked: Sequence[RunResult]) -> list[Params]:
        if self._sampler == "grid":
            numbers = self._places(bundle)
            self._grid_so_far += itertools.islice(self._grid, max(0, numbers.stop - len(self._grid_so_far)))
            points = self._grid_so_far[numbers.start : numbers.stop]
        elif self._sampler == "tpe" and bundle < self._opening:
            points = self._spread_evenly(bundle)
        else:
            points = self._ask_optuna(bundle, ranked)
        return [self._space.complete(point) for point in points]

    def _spread_evenly(self, bundle: int) -> list[Params]:
        """A Latin hypercube: over the opening bundles in what they share, and within each in the rest."""
        points: list[Params] = [{} for _ in range(self.bundle_size)]
        for index, axis in enumerate(self._space.axes):
            across = _strata(self._opening, self._seed, index)[bundle]
            if axis.name in SHARED or self.bundle_size == 1:
                positions = np.full(self.bundle_size, across)
            else:
                positions = _strata(self.bundle_size, self._seed, index, bundle + 1)
            for point, position in zip(points, positions, strict=True):
                point[axis.name] = axis.at(float(position))
        return points

    def _ask_optuna(self, bundle: int, ranked: Sequence[RunResult]) -> list[Params]:
        axes = self._space.axes
        seed = int(np.random.SeedSequence([self._seed, bundle]).generate_state(1)[0])
        known = [trial.params for trial in ranked] if self._sampler == "tpe" else None
        asked = ask(known, distributions(self._space), SHARED, self.bundle_size, seed)
        return [{axis.name: axis.rounded(params[axis.name]) for axis in axes} for params in asked]


def _bundle_size(spec: StudySpec, space: Space, learns: bool) -> int:
    """Wide bundles are the fastest. Narrow ones try more batch sizes, and learn from more results."""
    shared = [axis.name in SHARED for axis in space.axes]
    if not spec.run.task.is_linear or all(shared):
        return 1
    return 8 if learns or any(shared) else 32


def _strata(count: int, *seed: int) -> np.ndarray:
    random = np.random.default_rng(seed)
    return (random.permutation(count) + random.random(count)) / count
