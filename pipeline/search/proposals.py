"""The hyperparameters of each bundle of trials, as a pure function of the seed and of earlier bundles."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution

from pipeline.analysis.outcomes import RunResult
from pipeline.config.optimizer import Params
from pipeline.config.specs import StudySpec
from pipeline.search.axes import Axis
from pipeline.search.grid import every_point, grid_points, grid_size
from pipeline.search.ranked_study import Distributions, ask
from pipeline.search.space import Space

# The default number of trials, on a linear task and on any other.
_DEFAULT_TRIALS = (128, 48)
_DEFAULT_TRIALS_OF_REPEATED_TUNING = (48, 24)
# The start-up trials cover the space before TPE has anything to learn from.
_LEAST_STARTUP_TRIALS = 12
_LEAST_STARTUP_BUNDLES = 4
_MOST_REDRAWS = 1000  # of a trial that repeats an earlier one


def distributions(space: Space) -> Distributions:
    """Return Optuna's distribution for each searched hyperparameter."""
    return {axis.name: _distribution(axis) for axis in space.axes}


def _distribution(axis: Axis) -> BaseDistribution:
    if axis.range.choices:
        return CategoricalDistribution(axis.range.choices)
    if axis.is_integer:
        return IntDistribution(int(axis.low), int(axis.high), log=axis.is_log, step=int(axis.range.step or 1))
    return FloatDistribution(axis.low, axis.high, log=axis.is_log, step=axis.range.step)


def total_trials(spec: StudySpec, space: Space, is_one_of_several: bool = False) -> int:
    """Return the number of trials that a study may run: `search.trials`, or else the grid's size or a default.

    The default is smaller if the study `is_one_of_several` tunings of the same optimizer.
    """
    search = spec.search
    if not space.axes:
        return 1
    if search.sampler == "grid":
        size = grid_size(space, search.points) + len(space.initial)
        wanted = search.trials or size
        can_be_refined = any(axis.name == "alpha" and not axis.is_listed for axis in space.axes)
        return wanted if can_be_refined else min(wanted, size)
    on_linear_task, on_other_task = _DEFAULT_TRIALS_OF_REPEATED_TUNING if is_one_of_several else _DEFAULT_TRIALS
    return search.trials or (on_linear_task if spec.run.task.is_linear else on_other_task)


def params_key(params: Params) -> str:
    """Return a string that is the same for equal hyperparameters, whatever their order."""
    return repr(sorted(params.items()))


class Proposer:
    """The source of a study's hyperparameters, a bundle of trials at a time.

    A bundle is a group of trials that are proposed together. Bundle k may depend only on the results of the bundles up
    to k − `in_flight`, so that `in_flight` bundles can run at once, on any number of workers.

    Attributes:
        learns: whether the sampler or the pruner uses the results of earlier trials.
        bundle_size: the number of trials in a bundle.
        in_flight: the number of bundles that run at once.
        total: the number of trials after which the study ends.
    """

    def __init__(self, spec: StudySpec, space: Space, stored: Sequence[RunResult] = ()) -> None:
        search = spec.search
        self._space = space
        self._seed = spec.run.seed
        self._sampler = search.sampler
        self.learns = search.sampler == "tpe" or search.pruner != "none"
        self.bundle_size = search.bundle or _default_bundle_size(spec, space, self.learns)
        self.in_flight = search.in_flight or (4 if self.learns else 64)
        self.total = total_trials(spec, space)
        self._grid = grid_points(space, search.points, self.bundle_size)
        self._grid_so_far: list[Params] = []
        self._startup_bundles = 0
        self._stored = [trial.params for trial in stored]
        # Only in a space with conditions: the trials of each bundle so far, and the keys of all of them.
        self._earlier_bundles: list[list[Params]] = []
        self._taken: set[str] = set()
        if search.sampler == "grid":
            return
        if space.size <= self.total:
            self._search_exhaustively(stored)
        else:
            # Start-up trials cover the space before TPE has any results to learn from.
            self._startup_bundles = max(_LEAST_STARTUP_BUNDLES, math.ceil(_LEAST_STARTUP_TRIALS / self.bundle_size))

    def trial_numbers(self, bundle: int) -> range:
        """Return the numbers of the trials in a bundle, which is a group of trials that are proposed together.

        The trials of `search.initial`, if there are any, make up bundle 0.
        """
        initial_count = len(self._space.initial)
        if not initial_count:
            return self._sampled_indices(bundle)
        if bundle == 0:
            return range(initial_count)
        indices = self._sampled_indices(bundle - 1)
        return range(indices.start + initial_count, indices.stop + initial_count, indices.step)

    def propose(self, bundle: int, ranked: Sequence[RunResult]) -> list[Params]:
        """Return the hyperparameters of the trials in the bundle (group of trials) with this index.

        `ranked` has the finished trials to learn from, best first. The trials of `search.initial`, if any, are bundle
        0.
        """
        if not self._space.conditions or self._sampler == "grid":
            return self._draw(bundle, ranked)
        # A branch with few active hyperparameters has few points, which a sampler would propose again and again.
        for index in range(len(self._earlier_bundles), bundle + 1):
            numbers = self.trial_numbers(index)
            if index < bundle and numbers[-1] < len(self._stored):
                trials = [self._stored[number] for number in numbers]
                self._taken.update(map(params_key, trials))
            else:  # an earlier bundle that is not stored whole is a start-up bundle, which ignores `ranked`
                trials = self._without_repeats(index, self._draw(index, ranked))
            self._earlier_bundles.append(trials)
        return self._earlier_bundles[bundle]

    def fewest_distinct_trials(self) -> int:
        """Return a lower bound on the number of trials that are run, given that duplicates of earlier trials are not.

        With two or more real-valued hyperparameters, a sampler practically never proposes a duplicate. With fewer, TPE
        often repeats its best trial, so only the trials that are known in advance are counted.
        """
        has_no_repeats = sum(axis.is_real and not axis.range.when for axis in self._space.axes) > 1
        if has_no_repeats and self._sampler != "grid":
            initial = [params_key(params) for params in self._space.initial[: self.total]]
            return self.total - len(initial) + len(set(initial))
        # A grid is known in advance, and so are the start-up trials of the other samplers.
        bundles = itertools.count() if self._sampler == "grid" else range(self._startup_bundles)
        known = set()
        for bundle in itertools.takewhile(lambda bundle: self.trial_numbers(bundle).start < self.total, bundles):
            trials = zip(self.trial_numbers(bundle), self.propose(bundle, ()), strict=False)
            known |= {params_key(params) for number, params in trials if number < self.total}
        return len(known)

    def _draw(self, bundle: int, ranked: Sequence[RunResult]) -> list[Params]:
        """Return the initial trials or the sampler's for the bundle with this index, which may repeat earlier ones."""
        if not self._space.initial:
            return self._sample(bundle, ranked)
        if bundle == 0:
            return list(self._space.initial)
        return self._sample(bundle - 1, ranked)

    def _without_repeats(self, bundle: int, trials: list[Params]) -> list[Params]:
        """Return a bundle's trials with a random untried point in place of each repeat, and note them as taken."""
        random = np.random.default_rng([self._seed, bundle])
        distinct = []
        for params in trials:
            for _ in range(_MOST_REDRAWS):
                if params_key(params) not in self._taken:
                    break
                params = self._space.complete({axis.name: axis.at(random.random()) for axis in self._space.axes})
            self._taken.add(params_key(params))
            distinct.append(params)
        return distinct

    def _search_exhaustively(self, stored: Sequence[RunResult]) -> None:
        """Replace the sampler with a list of every point of a small search space, after which the study ends.

        The initial and the `stored` trials keep their places, and the untried points follow. The list is served as a
        grid.
        """
        space = self._space
        begun = [*space.initial, *(trial.params for trial in stored[len(space.initial) :])]
        tried = {params_key(params) for params in begun}
        candidates = (space.complete(point) for point in every_point(space, self.bundle_size))
        all_trials = begun + [params for params in candidates if params_key(params) not in tried]
        self._sampler = "grid"
        self._grid = iter(all_trials[len(space.initial) :])
        self.total = min(self.total, len(all_trials))

    def _sampled_indices(self, bundle: int) -> range:
        """Return the indices of a bundle's trials among all sampled trials, ignoring `search.initial` and its bundle.

        A bundle is a group of trials that share a batch size. The start-up bundles, which come before the sampler
        learns anything, take turns: with four of them, the first has the trials 0, 4, 8 and so on. Even a very short
        study thus tries several batch sizes.
        """
        if bundle < self._startup_bundles:
            return range(bundle, self._startup_bundles * self.bundle_size, self._startup_bundles)
        return range(bundle * self.bundle_size, (bundle + 1) * self.bundle_size)

    def _sample(self, bundle: int, ranked: Sequence[RunResult]) -> list[Params]:
        """Return the sampler's hyperparameters for one bundle (group) of trials.

        The index `bundle` counts only sampled bundles, and not the one that holds the trials of `search.initial`.
        """
        if self._sampler == "grid":
            indices = self._sampled_indices(bundle)
            self._grid_so_far += itertools.islice(self._grid, max(0, indices.stop - len(self._grid_so_far)))
            points = self._grid_so_far[indices.start : indices.stop]
        elif self._sampler == "tpe" and bundle < self._startup_bundles:
            points = self._latin_hypercube(bundle)
        else:
            points = self._ask_optuna(bundle, ranked)
        return [self._space.complete(point) for point in points]

    def _latin_hypercube(self, bundle: int) -> list[Params]:
        """Return the hyperparameters of one of the first bundles (groups) of trials, spread evenly over each range.

        These start-up bundles cover the space before TPE has anything to learn from. A hyperparameter that all trials
        of a bundle must share, such as the batch size, is spread across the bundles. Any other is spread within each.
        """
        points: list[Params] = [{} for _ in range(self.bundle_size)]
        for index, axis in enumerate(self._space.axes):
            if axis.is_shared or self.bundle_size == 1:
                bundle_position = _stratified_positions(self._startup_bundles, self._seed, index)[bundle]
                positions = np.full(self.bundle_size, bundle_position)
            else:
                positions = _stratified_positions(self.bundle_size, self._seed, index, bundle + 1)
            for point, position in zip(points, positions, strict=True):
                point[axis.name] = axis.at(float(position))
        return points

    def _ask_optuna(self, bundle: int, ranked: Sequence[RunResult]) -> list[Params]:
        """Ask Optuna's TPE or random sampler for the hyperparameters of a bundle (group) of trials, and round them."""
        axes = self._space.axes
        seed = int(np.random.SeedSequence([self._seed, bundle]).generate_state(1)[0])
        history = [trial.params for trial in ranked] if self._sampler == "tpe" else None
        shared = [axis.name for axis in axes if axis.is_shared]
        points = ask(history, distributions(self._space), shared, self.bundle_size, seed)
        return [{axis.name: axis.rounded(point[axis.name]) for axis in axes} for point in points]


def _default_bundle_size(spec: StudySpec, space: Space, learns: bool) -> int:
    """Return the number of trials in a bundle if `search.bundle` is not set.

    A bundle's trials run side by side on the same batches, which only a linear task allows. Large bundles are the
    fastest. Small ones try more batch sizes, and let a sampler that `learns` see more results before each proposal.
    """
    is_shared = [axis.is_shared for axis in space.axes]
    if not spec.run.task.is_linear or all(is_shared):
        return 1
    return 8 if learns or any(is_shared) else 32


def _stratified_positions(count: int, *seed: int) -> np.ndarray:
    """Draw one number from each of `count` equal parts of [0, 1), in random order."""
    random = np.random.default_rng(seed)
    return (random.permutation(count) + random.random(count)) / count
