"""Grid search, in an order that can be cut short or extended."""

import itertools
from collections.abc import Iterator

import numpy as np

from pipeline.config.limits import MAX_TRIALS
from pipeline.config.optimizer import Params
from pipeline.search.axes import SHARED_IN_BUNDLE, Axis
from pipeline.search.space import Space
from tasks.errors import InputError

_DEFAULT_POINTS = 3  # for a hyperparameter that `search.points` does not list


def grid_size(space: Space, points: dict[str, int]) -> int:
    """Return the number of trials in the grid, or raise InputError if they are too many.

    `points` has the number of values to try for each hyperparameter.
    """
    size = int(space.count_points({axis.name: _grid_values(axis, points) for axis in space.axes}))
    if size > MAX_TRIALS:
        raise InputError(f"search.points makes a grid of {size:,} trials, and the limit is {MAX_TRIALS:,}")
    return size


def grid_points(space: Space, points: dict[str, int], bundle_size: int) -> Iterator[Params]:
    """Yield the hyperparameters of each trial in the grid, shuffled so that any prefix is spread over the whole grid.

    If the step length α is searched in a range, the sequence is endless: further grids follow, each with the values of
    α that lie halfway between all earlier ones.
    """
    values = {axis.name: _grid_values(axis, points) for axis in space.axes}
    yield from _shuffled(space, values, bundle_size)
    for axis in space.axes:
        if axis.name == "alpha" and not axis.is_listed:
            gaps = max(1, len(values["alpha"]) - 1)
            while True:
                midpoints = [axis.at((gap + 0.5) / gaps) for gap in range(gaps)]
                yield from _shuffled(space, values | {"alpha": midpoints}, bundle_size)
                gaps *= 2


def every_point(space: Space, bundle_size: int) -> Iterator[Params]:
    """Return all points of a space that has only integers, steps and choices, shuffled like a grid."""
    return _shuffled(space, {axis.name: list(axis.values or ()) for axis in space.axes}, bundle_size)


def _grid_values(axis: Axis, points: dict[str, int]) -> list[object]:
    """Return a hyperparameter's choices or steps, or else evenly spaced values on its scale, without repeats."""
    if axis.is_listed:
        return list(axis.values or ())
    positions = np.linspace(0, 1, points.get(axis.name, _DEFAULT_POINTS))
    return list(dict.fromkeys(axis.at(float(position)) for position in positions))


def _shuffled(space: Space, values: dict[str, list[object]], bundle_size: int) -> Iterator[Params]:
    """Yield all distinct combinations of `values` in a fixed random order, a bundle at a time.

    A bundle is `bundle_size` trials that run side by side on the same batches, and so must share their batch size and
    epoch length. Successive bundles cycle through the combinations of these shared values.
    """
    shared = {axis.name for axis in space.axes if axis.is_shared}
    groups = []  # for each, the values that its trials share, and a shuffled list of their other values
    for setting, free in space.branches(values):
        other_parts = _combinations({name: values[name] for name in free if name not in shared})
        shuffled = [other_parts[index] for index in np.random.default_rng(0).permutation(len(other_parts))]
        shared_parts = _combinations({name: values[name] for name in free if name in shared})
        groups += [(setting | shared_part, shuffled) for shared_part in shared_parts]
    if space.conditions or not shared.issubset(SHARED_IN_BUNDLE):
        # There may be many groups, and in their own order a grid that is cut short would lie in one corner.
        groups = [groups[index] for index in np.random.default_rng(0).permutation(len(groups))]
    for start in range(0, max(len(shuffled) for _, shuffled in groups), bundle_size):
        for shared_part, shuffled in groups:
            for other_part in shuffled[start : start + bundle_size]:
                yield shared_part | other_part


def _combinations(values: dict[str, list[object]]) -> list[Params]:
    """Return every way to pick one value for each name."""
    return [dict(zip(values, point, strict=True)) for point in itertools.product(*values.values())]
