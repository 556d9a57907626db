"""Noise is not taken for a change, nor a change for noise."""

import itertools

import numpy as np
import pytest

from pipeline.analysis.noise import MOST_REPEATS, Computation, Rounding, judge_difference
from tests.support.simulated_checks import KINDS, findings

ROUNDING = Rounding(1e-5)


def curve(*values, metric="objective", has_diverged=False):
    return Computation({metric: dict(enumerate(values, 1))}, has_diverged)


@pytest.mark.parametrize("noise", KINDS, ids=lambda noise: "-".join(map(str, noise)))
def test_noise_of_two_percent_is_never_a_change_and_thirty_percent_always_is(noise):
    assert findings(noise, 1.0, 100) == {"noise": 100}
    assert findings(noise, 0.7, 10) == findings(noise, 1.3, 10) == {"changed": 10}


@pytest.mark.parametrize(
    "draw",
    [
        lambda random: np.exp(2 * random.normal()),
        lambda random: random.uniform() ** 3,
        lambda random: random.binomial(50, 0.97) / 50,
    ],
    ids=["over decades", "near zero", "coarse"],
)
def test_noise_that_is_far_from_gaussian_is_no_change(draw):
    random = np.random.default_rng(0)
    runs = (curve(draw(random)) for _ in itertools.count())
    assert {judge_difference(next(runs), runs, ROUNDING) for _ in range(300)} == {"noise"}


def test_one_exact_repeat_proves_a_change_unless_the_values_are_coarse():
    assert judge_difference(curve(0.9123456), [curve(0.9124567)] * 2, ROUNDING) == "changed"
    assert judge_difference(curve(0.91), [curve(0.92)] * 3, ROUNDING) == "undecided"
    assert judge_difference(curve(0.91), [curve(0.92)] * MOST_REPEATS, ROUNDING) == "changed"
    assert judge_difference(curve(0.91), [curve(0.22)] * 4, ROUNDING) == "changed"


def test_noise_with_few_values_is_seen_if_repeats_are_cheap():
    repeats = [curve(0.9876543)] * 5 + [curve(0.1234567)]
    assert judge_difference(curve(0.1234567), repeats, ROUNDING, may_end_early=lambda: False) == "noise"


def test_a_noisy_run_that_ends_otherwise_has_changed_only_if_it_always_does():
    random = np.random.default_rng(0)

    def run(points):
        return curve(*random.normal(1, 0.02, points), has_diverged=points < 5)

    assert judge_difference(run(5), [run(3) for _ in range(10)], ROUNDING) == "changed"
    assert judge_difference(run(5), [run(3) for _ in range(3)], ROUNDING) == "undecided"
    assert judge_difference(run(5), [run(points) for points in (3, 3, 3, 4, 5, 3, 3, 3, 3, 3)], ROUNDING) == "noise"
