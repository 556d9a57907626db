"""What tuning buys: an optimizer at its defaults, after some trials, and in the end."""

import itertools
from typing import NamedTuple

import numpy as np

from pipeline.analysis import measures
from pipeline.analysis.measures import Measure
from pipeline.analysis.outcomes import Comparison, Contestant, Study


class Gains(NamedTuple):
    """Values of the measure that was tuned on. One that is missing is the worst there is."""

    defaults: np.ndarray  # on fresh seeds; empty if nothing was searched
    after: dict[int, np.ndarray]  # by the number of trials, each tuning's best so far, on its own seed
    confirmed: np.ndarray  # each sample, on fresh seeds


def tuned_measure(comparison: Comparison) -> Measure:
    has_target = comparison.criterion == "passes_to_target"
    return measures.at_end_of(comparison.target_measure if has_target else comparison.criterion)


def trial_counts(most: int) -> list[int]:
    """1, 2, 5, 10, 20, … and all."""
    counts = (digit * 10**power for power in itertools.count() for digit in (1, 2, 5))
    return [*itertools.takewhile(lambda count: count < most, counts), most]


def gains(comparison: Comparison) -> dict[str, Gains]:
    """Of each optimizer that has a setting."""
    measure = tuned_measure(comparison)
    samples = measures.samples(comparison)
    counts = trial_counts(max(len(each.study.trials) for each in comparison.contestants.values()))

    def of(contestant: Contestant, name: str) -> Gains:
        after = {
            count: measure.of_samples([_best_of(each.study, count) for each in contestant.tunings]) for count in counts
        }
        return Gains(measure.values(contestant.at_defaults), after, measure.of_samples(samples[name]))

    return {name: of(comparison.contestants[name], name) for name in samples}


def _best_of(study: Study, trials: int) -> measures.Sample:
    """By the study's own criterion."""
    return tuple(study.trials[number] for number in study.ranking if number < trials)[:1]
