"""Optuna's samplers and importances, as pure functions of a ranked list of trials."""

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

_LEAST_TRIALS_FOR_IMPORTANCES = 16
_MOST_TRIALS_FOR_IMPORTANCES = 500  # a longer list is thinned evenly

optuna.logging.set_verbosity(optuna.logging.ERROR)
warnings.filterwarnings("ignore", "PartialFixedSampler", optuna.exceptions.ExperimentalWarning)
warnings.filterwarnings("ignore", "Some regimes for parameter")  # one that was hardly ever active gets no importance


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


def importances(ranked: Sequence[Point], distributions: Distributions) -> dict[str, float]:
    """Return how much each searched hyperparameter matters, by PED-ANOVA on the trials' hyperparameters, best first.

    The result is empty if there are too few trials, or fewer than two hyperparameters to compare.
    """
    if len(ranked) < _LEAST_TRIALS_FOR_IMPORTANCES or len(distributions) < 2:
        return {}
    # A long list of trials is thinned evenly.
    stride = 1 + len(ranked) // _MOST_TRIALS_FOR_IMPORTANCES
    study = _study_of_ranks(ranked[::stride], distributions)
    evaluator = optuna.importance.PedAnovaImportanceEvaluator()
    by_name = optuna.importance.get_param_importances(study, evaluator=evaluator)
    return {name: by_name.get(name, 0.0) for name in distributions}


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
