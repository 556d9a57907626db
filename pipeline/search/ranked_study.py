"""Optuna's samplers, as pure functions of a ranked list of trials."""

import warnings
from collections.abc import Collection, Sequence
from datetime import datetime
from typing import Any

import optuna
from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler
from optuna.storages import InMemoryStorage
from optuna.trial import FrozenTrial, TrialState

Point = dict[str, Any]  # hyperparameters by name
Distributions = dict[str, BaseDistribution]

optuna.logging.set_verbosity(optuna.logging.ERROR)
warnings.filterwarnings("ignore", "PartialFixedSampler", optuna.exceptions.ExperimentalWarning)
# Optuna warns of choices such as [32, 32], although a list or a dict comes back from its JSON as it went in.
warnings.filterwarnings("ignore", "Choices for a categorical distribution .* of type (list|dict)")


def ask(
    ranked: Sequence[Point] | None, distributions: Distributions, shared: Collection[str], count: int, seed: int
) -> list[Point]:
    """Ask Optuna for the hyperparameters of `count` trials.

    Args:
        ranked: the hyperparameters of earlier trials, best first, for TPE to learn from. None samples at random.
        distributions: what is searched.
        shared: the hyperparameters that all of the new trials take from the first of them.
        count: the number of trials.
        seed: the sampler's seed.
    """
    sampler = optuna.samplers.RandomSampler(seed) if ranked is None else optuna.samplers.TPESampler(seed=seed)
    study = _study_of_ranks(ranked or (), distributions, sampler)
    first = study.ask(distributions).params
    fixed = {name: value for name, value in first.items() if name in shared}
    study.sampler = optuna.samplers.PartialFixedSampler(fixed, sampler)
    others = [study.ask(distributions).params for _ in range(count - 1)]
    return [first, *others]


def _study_of_ranks(
    ranked: Sequence[Point], distributions: Distributions, sampler: BaseSampler | None = None
) -> optuna.Study:
    """Build an Optuna study in memory, in which each trial's value is its place in `ranked`.

    TPE uses only the order of the results. With ranks it works for every metric, and sees diverged trials as the
    worst.
    """
    storage = InMemoryStorage()
    now = datetime.now()
    study = optuna.create_study(storage=storage, sampler=sampler)
    study_id = storage.get_study_id_from_name(study.study_name)
    for place, point in enumerate(ranked):
        active = {name: distribution for name, distribution in distributions.items() if name in point}
        trial = FrozenTrial(
            number=-1,
            state=TrialState.COMPLETE,
            value=place,
            datetime_start=now,
            datetime_complete=now,
            params={name: point[name] for name in active},
            distributions=active,
            user_attrs={},
            system_attrs={},
            intermediate_values={},
            trial_id=-1,
        )
        # `study.add_trial` would refuse a stored trial that lies outside the ranges.
        storage.create_new_trial(study_id, trial)
    return study
