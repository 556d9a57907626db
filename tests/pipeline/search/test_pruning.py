"""The pruners' bounds follow `search.prune_share` and `search.prune_after`."""

import numpy as np
import pytest

from pipeline.analysis.outcomes import RunResult
from pipeline.config.specs import SearchSpec
from pipeline.engines.jobs import Trajectory
from pipeline.search.pruning import pruning_bounds


def bounds_of(curves, steps, pruner="median", **keys):
    trajectories = [Trajectory("complete", {"objective": curve, "steps": steps}, is_reported=True) for curve in curves]
    trials = [RunResult({}, 0, trajectory) for trajectory in trajectories]
    return pruning_bounds(SearchSpec(pruner=pruner, **keys), len(trials), trials, last_point=0)


@pytest.mark.parametrize("trials", [5, 6, 12])
@pytest.mark.parametrize("points", [2, 10, 16, 31, 200])
def test_the_defaults_give_the_bits_of_stored_studies(trials, points):
    curves = np.random.default_rng(trials).lognormal(size=(trials, points))
    medians = np.median(curves, axis=0)
    released = {point: medians[point] for point in range(max(1, (points - 1) // 10), points - 1)}
    assert bounds_of(curves, np.arange(1.0, points + 1)) == released


@pytest.mark.parametrize("share", [0.01, 0.25, 0.4, 0.9])
def test_the_share_is_a_quantile(share):
    curves = np.random.default_rng(0).normal(size=(9, 6))
    bounds = bounds_of(curves, np.arange(1.0, 7), prune_share=share, prune_after=0)
    assert list(bounds.values()) == pytest.approx(np.quantile(curves, share, axis=0)[:-1])


@pytest.mark.parametrize(
    ("steps", "after", "first_step"),
    [
        (range(1, 11), 0, 1),
        (range(11), 0, 1),  # a report at step 0 says nothing about training
        (range(1, 11), 0.25, 3),
        (range(1, 101), 0.07, 7),
        ([1, 2, 4, 8, 16, 32, 64, 100], 0.5, 64),
        (range(1, 11), 0.95, None),
    ],
)
def test_nothing_is_pruned_before_its_share_of_the_steps(steps, after, first_step):
    bounds = bounds_of(np.ones((5, len(steps))), np.array(steps, float), prune_after=after)
    assert min((steps[point] for point in bounds), default=None) == first_step


@pytest.mark.parametrize(("share", "leaders"), [(0.01, 1), (0.33, 3), (0.5, 5)])
def test_the_leaders_bounds_are_the_tightest_that_spare_the_trials_that_ended_best(share, leaders):
    curves = np.random.default_rng(0).normal(size=(9, 6))
    bounds = bounds_of(curves, np.arange(1.0, 7), "leaders", prune_share=share, prune_after=0)
    best_ended = curves[np.argsort(curves[:, -1])[:leaders]]
    assert bounds == {point: max(min(curve[: point + 1]) for curve in best_ended) for point in range(5)}


def test_a_slow_start_that_has_paid_off_is_spared_by_the_leaders_but_not_by_the_median():
    curves = np.array([[9, 5, 1], [2, 2, 2], [3, 3, 3], [4, 4, 4], [5, 5, 5]], float)
    keys = {"prune_share": 0.33, "prune_after": 0}
    assert bounds_of(curves, np.arange(1.0, 4), "leaders", **keys) == {0: 9, 1: 5}
    assert bounds_of(curves, np.arange(1.0, 4), "median", **keys)[0] < 9
