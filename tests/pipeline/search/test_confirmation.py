"""Confirmation selects hyperparameters that hold up on further seeds."""

import itertools

import numpy as np
import pytest

from pipeline.analysis.outcomes import RunResult
from pipeline.config.specs import SearchSpec
from pipeline.engines.jobs import Trajectory
from pipeline.search.confirmation import Confirmation, finalists
from pipeline.workflows.seeds import seeds_for


def ended(number, seed, final):
    curve = np.array([1.0] if final is None else [1.0, final])
    return RunResult(
        {"number": number}, seed, Trajectory("diverged" if final is None else "complete", {"objective": curve})
    )


def confirmed(*finals_by_seed):
    """Confirm made-up trials, and return the selection and the number of runs in each round.

    Each argument has a trial's final objective on the study's seed and then on further seeds, which repeat.
    """
    asked = []

    def run_round(requests):
        asked.append(len(requests))
        further = [finals[1:] for finals in finals_by_seed]
        return [ended(number, seed, further[number][seed % len(further[number])]) for number, seed in requests]

    first_runs = {number: ended(number, -1, finals[0]) for number, finals in enumerate(finals_by_seed)}
    return Confirmation(first_runs, itertools.count(), run_round, SearchSpec(), 1e-12).select(2), asked


@pytest.mark.parametrize("failure", [0.5, None], ids=["a plateau", "divergence"])
def test_hyperparameters_that_break_down_on_one_seed_in_four_lose_to_steady_ones(failure):
    selection, asked = confirmed([0.10, 0.10, 0.10, 0.10, failure], [0.11, failure], [0.12, 0.12], [0.2, 0.2])
    assert (selection.number, selection.params, selection.seeds, asked) == (
        2,
        {"number": 2},
        (2, 4, 5, 6, 7),
        [4, 8, 4],
    )


def test_where_the_seed_hardly_matters_the_mean_with_one_further_seed_decides():
    selection, asked = confirmed([0.100, 0.106], [0.101, 0.103], [0.102, 0.104], [0.105, 0.102])
    assert (selection.number, selection.was_erratic, asked) == (1, False, [4])


@pytest.mark.parametrize(
    ("trials", "complete", "count"), [(1, 1, 1), (3, 3, 2), (48, 40, 6), (48, 4, 4), (999, 900, 16)]
)
def test_finalists_are_different_trials_from_the_best_on(trials, complete, count):
    places = finalists(range(complete), trials, SearchSpec())
    assert places == sorted(set(places))
    assert (places[0], len(places)) == (0, count)
    assert finalists(range(complete), trials, SearchSpec(finalists=0)) == []


@pytest.mark.parametrize(("risen", "last"), [(0, 15), (18, 15), (42, 5)])
def test_trials_that_rose_are_no_finalists_and_leave_the_others_their_places(risen, last):
    assert finalists(range(48 - risen), 48, SearchSpec(), risen)[-1] == last


def test_no_seed_serves_two_purposes():
    roots = [0, *seeds_for("tuning", 0, 20)]
    lists = [seeds_for(purpose, root, 50) for root in roots for purpose in ("confirmation", "check")]
    everything = [*roots, *itertools.chain(*lists), *seeds_for("final", 0, 50), *seeds_for("fresh", 0, 50)]
    assert len(set(everything)) == len(everything)
