"""Finished trials as Optuna's `FrozenTrial`s, with the curves, times and run IDs that Optuna's own tools show."""

import time
from collections.abc import Mapping
from datetime import datetime
from typing import Any

import numpy as np
import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.storages import InMemoryStorage
from optuna.trial import FrozenTrial, TrialState

from pipeline.analysis.metrics import ranking_metric, trial_score
from pipeline.analysis.outcomes import RunResult
from pipeline.analysis.search_ranges import SearchRange
from pipeline.config.specs import SearchSpec
from pipeline.engines.jobs import Timing, Trajectory

RUN_ID = "mlflow_run_id"  # a trial's user attribute
_OPTUNA_STATES = {"pruned": TrialState.PRUNED, "failed": TrialState.FAIL}  # any other is COMPLETE


def frozen_trial(
    trial: RunResult, search: SearchSpec, distributions: Mapping[str, BaseDistribution], user_attrs: dict[str, Any]
) -> FrozenTrial:
    """Return a trial as Optuna's record of it, which has those of the searched hyperparameters that were active."""
    trajectory = trial.trajectory
    active = {name: distribution for name, distribution in distributions.items() if name in trial.params}
    now = time.time()
    timing = trajectory.timing or Timing(now - (trajectory.last_value("seconds") or 0), now)
    return FrozenTrial(
        number=-1,
        trial_id=-1,
        state=_OPTUNA_STATES.get(trajectory.state, TrialState.COMPLETE),
        value=None if trajectory.state == "failed" else trial_score(trial, search),
        datetime_start=datetime.fromtimestamp(timing.started),
        datetime_complete=datetime.fromtimestamp(timing.ended),
        params={name: trial.params[name] for name in active},
        distributions=active,
        user_attrs=user_attrs,
        system_attrs={},
        intermediate_values=_intermediate_values(trajectory, search.tuned_curve),
    )


def in_memory_study(
    name: str, trials: Mapping[int, RunResult], search: SearchSpec, distributions: Mapping[str, BaseDistribution]
) -> optuna.Study:
    """Return an Optuna study of these trials, by number, that has no connection to the store."""
    storage = InMemoryStorage()
    study = optuna.create_study(storage=storage, study_name=name, direction=ranking_metric(search).direction)
    study_id = storage.get_study_id_from_name(name)
    for number, trial in trials.items():
        user_attrs = {"number": number, "state": trial.trajectory.state, RUN_ID: trial.run_id}
        if trial.trajectory.failure:
            user_attrs["error"] = trial.trajectory.failure.cause
        # `study.add_trial` would refuse a stored trial that lies outside the ranges.
        storage.create_new_trial(study_id, frozen_trial(trial, search, distributions, user_attrs))
    return study


def spanning_distributions(trials: Mapping[int, RunResult]) -> dict[str, BaseDistribution]:
    """Return a distribution that spans the values of each hyperparameter that differs between the trials."""
    all_params = [trial.params for trial in trials.values()]
    distributions: dict[str, BaseDistribution] = {}
    for name in dict.fromkeys(name for params in all_params for name in params):
        if len({repr(params.get(name)) for params in all_params}) == 1:
            continue
        span = SearchRange.spanning(all_params, name)
        if span.choices:
            distributions[name] = CategoricalDistribution(span.choices)
        elif span.is_integer:
            distributions[name] = IntDistribution(int(span.low), int(span.high), log=span.is_log)
        else:
            distributions[name] = FloatDistribution(span.low, span.high, log=span.is_log)
    return distributions


def _intermediate_values(trajectory: Trajectory, curve: str) -> dict[int, float]:
    """Return a curve's finite values by step. A trial of an earlier release may have only the objective's curve.

    Optuna's steps are integers. They are the run's steps, or its passes, or else the numbers of its evaluation points.
    """
    values = trajectory.curves.get(curve, trajectory.curves["objective"])
    steps = trajectory.positions("steps" if "steps" in trajectory.curves else "passes")
    if (steps % 1).any():
        steps = np.arange(len(steps))
    is_finite = np.isfinite(values)
    return dict(zip(steps[: len(values)][is_finite].astype(int).tolist(), values[is_finite].tolist(), strict=True))
