"""Grids in an order that can be cut short or carried on."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from pipeline.config.limits import MOST_TRIALS
from pipeline.config.optimizer import Params
from pipeline.search.space import SHARED, Axis, Space
from tasks.errors import InputError

_POINTS = 3  # for a setting that `search.points` does not list


def grid_size(space: Space, points: dict[str, int]) -> int:
    size = math.prod(len(_values(axis, points)) for axis in space.axes)
    if size > MOST_TRIALS:
        raise InputError(f"search.points makes a grid of {size:,} trials, and the limit is {MOST_TRIALS:,}")
    return size


def grid_points(space: Space, points: dict[str, int], bundle: int) -> Iterator[Params]:
    """The grid, shuffled so that any first part is spread over it; then, if α is searched, ever finer in α."""
    values = {axis.name: _values(axis, points) for axis in space.axes}
    yield from _shuffled(values, bundle)
    for axis in space.axes:
        if axis.name == "alpha" and not axis.range.choices:
            gaps = max(1, len(values["alpha"]) - 1)
            while True:
                yield from _shuffled(values | {"alpha": [axis.at((i + 0.5) / gaps) for i in range(gaps)]}, bundle)
                gaps *= 2


def every_setting(space: Space, bundle: int) -> Iterator[Params]:
    """Of a space without real numbers."""
    return _shuffled({axis.name: list(axis.values or ()) for axis in space.axes}, bundle)


def _values(axis: Axis, points: dict[str, int]) -> list[object]:
    if axis.range.choices:
        return list(axis.range.choices)
    positions = np.linspace(0, 1, points.get(axis.name, _POINTS))
    return list(dict.fromkeys(axis.at(float(position)) for position in positions))


def _shuffled(values: dict[str, list[object]], bundle: int) -> Iterator[Params]:
    """A bundle's worth for each batch size and epoch length in turn."""
    shared = _product({name: options for name, options in values.items() if name in SHARED})
    lanes = _product({name: options for name, options in values.items() if name not in SHARED})
    order = np.random.default_rng(0).permutation(len(lanes))
    for start in range(0, len(lanes), bundle):
        for common in shared:
            yield from (common | lanes[index] for index in order[start : start + bundle])


def _product(values: dict[str, list[object]]) -> list[Params]:
    return [dict(zip(values, point, strict=True)) for point in itertools.product(*values.values())]
