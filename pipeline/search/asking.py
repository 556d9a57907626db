"""Optuna's samplers as a pure function."""

import warnings
from collections.abc import Collection, Sequence
from datetime import datetime
from typing import Any

import optuna
from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler
from optuna.storages import InMemoryStorage
from optuna.trial import FrozenTrial, TrialState

Point = dict[str, Any]
Distributions = dict[str, BaseDistribution]
optuna.logging.set_verbosity(optuna.logging.ERROR)
warnings.filterwarnings("ignore", "PartialFixedSampler", optuna.exceptions.ExperimentalWarning)


def study_of_ranks(
    ranked: Sequence[Point], distributions: Distributions, sampler: BaseSampler | None = None
) -> optuna.Study:
    """TPE uses only the order of results. Ranks give it every criterion, and diverged trials as the worst."""
    storage = InMemoryStorage()
    now = datetime.now()
    study = optuna.create_study(storage=storage, sampler=sampler)
    study_id = storage.get_study_id_from_name(study.study_name)
    for place, point in enumerate(ranked):  # `add_trial` would refuse a stored trial that lies outside the ranges
        params = {name: point[name] for name in distributions}
        trial = FrozenTrial(-1, TrialState.COMPLETE, place, now, now, params, distributions, {}, {}, {}, -1)
        storage.create_new_trial(study_id, trial)
    return study


def ask(
    ranked: Sequence[Point] | None, distributions: Distributions, shared: Collection[str], count: int, seed: int
) -> list[Point]:
    """From TPE, or without `ranked` at random. All take their `shared` settings from the first."""
    sampler = optuna.samplers.RandomSampler(seed) if ranked is None else optuna.samplers.TPESampler(seed=seed)
    study = study_of_ranks(ranked or (), distributions, sampler)
    first = study.ask(distributions).params
    study.sampler = optuna.samplers.PartialFixedSampler(
        {name: first[name] for name in first if name in shared}, sampler
    )
    return [first, *(study.ask(distributions).params for _ in range(count - 1))]
