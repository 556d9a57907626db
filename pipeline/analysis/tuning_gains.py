"""The gain from tuning: an optimizer's result at its defaults, after some trials, and with what was selected."""

import itertools
from typing import NamedTuple

import numpy as np

from pipeline.analysis.metrics import Metric, Sample, metric_tuned_for
from pipeline.analysis.outcomes import Comparison, Study
from pipeline.analysis.samples import samples_by_optimizer


class Gains(NamedTuple):
    """One optimizer's values of the metric that was tuned on. A missing value is the worst possible."""

    defaults: np.ndarray  # the default hyperparameters on fresh seeds; empty if nothing was searched
    after: dict[int, np.ndarray]  # by the number of trials, each tuning's best trial so far, on the tuning's seed
    confirmed: np.ndarray  # the selected hyperparameters on fresh seeds, one value per sample


def tuned_metric(comparison: Comparison) -> Metric:
    """Return the final value of the metric that the optimizers were tuned on."""
    return metric_tuned_for(comparison.search)


def trial_counts(most: int) -> list[int]:
    """Return the numbers of trials after which the best so far is reported: 1, 2, 5, 10, 20, … and `most`."""
    counts = (digit * 10**power for power in itertools.count() for digit in (1, 2, 5))
    return [*itertools.takewhile(lambda count: count < most, counts), most]


def gains_by_optimizer(comparison: Comparison) -> dict[str, Gains]:
    """Return what tuning gained for each optimizer that has a result.

    That is its result with the default hyperparameters, after various numbers of trials, and with the selected
    hyperparameters.
    """
    metric = tuned_metric(comparison)
    counts = trial_counts(max(len(contestant.study.trials) for contestant in comparison.contestants.values()))
    by_optimizer = {}
    for name, samples in samples_by_optimizer(comparison).items():
        contestant = comparison.contestants[name]
        after = {}
        for count in counts:
            after[count] = metric.sample_medians([_best_trial(tuning.study, count) for tuning in contestant.tunings])
        by_optimizer[name] = Gains(
            defaults=metric.values(contestant.at_defaults), after=after, confirmed=metric.sample_medians(samples)
        )
    return by_optimizer


def _best_trial(study: Study, count: int) -> Sample:
    """Return the best of the study's first `count` trials in a tuple, which is empty if none of them completed."""
    for number in study.ranking:
        if number < count:
            return (study.trials[number],)
    return ()
