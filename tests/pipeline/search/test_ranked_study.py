"""A bundle's proposals are those that Optuna makes through its public interface."""

import numpy as np
import optuna
import pytest
from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution

from pipeline.search import ranked_study

RANGES = {
    "beta": FloatDistribution(0, 1),
    "alpha": FloatDistribution(1e-3, 10, log=True),
    "batch_size": IntDistribution(1, 256, log=True),
    "history": IntDistribution(3, 9),
    "nesterov": CategoricalDistribution((False, True)),
}


def by_optuna_alone(ranked, ranges, shared, count, seed):
    sampler = optuna.samplers.TPESampler(seed=seed)
    study = optuna.create_study(sampler=sampler)
    for place, point in enumerate(ranked):
        study.add_trial(optuna.trial.create_trial(params=point, distributions=ranges, value=place))
    first = study.ask(ranges).params
    study.sampler = optuna.samplers.PartialFixedSampler({name: first[name] for name in shared}, sampler)
    return [first, *(study.ask(ranges).params for _ in range(count - 1))]


def case(seed):
    random = np.random.default_rng(seed)
    ranges = {name: each for name, each in RANGES.items() if name == "alpha" or random.random() < 0.6}
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(seed))
    ranked = [study.ask(ranges).params for _ in range(random.choice([10, 11, 26, 60, 160]))]
    return ranked, ranges, ranges.keys() & {"batch_size"}, int(random.choice([1, 2, 8])), seed


@pytest.mark.parametrize("seed", range(20))
def test_a_bundle_is_what_optunas_sampler_proposes(seed):
    assert ranked_study.ask(*case(seed)) == by_optuna_alone(*case(seed))
