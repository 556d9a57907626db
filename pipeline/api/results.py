"""What `tune`, `compare` and `load` return."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pipeline.analysis.outcomes import RunResult
from pipeline.api import display
from pipeline.tracking.models import describe
from tasks.errors import InputError
from tasks.predictor import Predictor
from tasks.problem import Problem


def _no_model(_rows: Any) -> np.ndarray:
    raise InputError("this setting has no model. A loop keeps its own; for any other task, run its command again")


@dataclass(frozen=True, eq=False)
class TuneResult:
    """What `tune` found. The winner is the best single trial.

    Attributes:
        params: the winner's settings, by their names in a config.
        objective: the winner's final objective.
        test_accuracy: the winner's, or None without test data.
        run_id: the winner's run in MLflow.
        trials: a row for each trial: trial, state, the params, objective, run_id and any validation
            measure or error.
        curves: a row for each trial and pass: trial, passes and objective, and for the winner its other curves too.
        predict: gives the winner's labels or numbers for raw rows in the form of X.
        largest_class_share: the test accuracy that predicting one class gives, or None without test data.
        confirmed: the setting to use, which held on further seeds. It has `params`, and for fresh seeds `seeds`,
            `objectives`, `test_accuracies`, `test_losses` and the number of `failures`. `model_run_id` is the run
            that has its model.
        test_loss: the winner's mean loss on the test rows, without the penalty, or None without test data.
        validation_loss: the same on the validation rows, or None without any.
        test_balanced_accuracy: the mean of the classes' own accuracies, where they are uneven; else None.
        test_auc: the area under the ROC curve, where two classes are uneven; else None.
        test_rmse: a regression's root mean square error in the units of y; else None.
        predict_confirmed: like `predict`, with the model of the setting to use.

    Examples:
        >>> from pipeline.api import tune
        >>> tuned = tune([[-1], [1]] * 5, ["no", "yes"] * 5, optimizer="gd", quiet=True)
        >>> tuned.predict_confirmed([[2]]).tolist()
        ['yes']
    """

    params: dict[str, Any]
    objective: float | None
    test_accuracy: float | None
    run_id: str
    trials: pd.DataFrame = field(repr=False)
    curves: pd.DataFrame = field(repr=False)
    predict: Callable[[Any], np.ndarray] = field(repr=False)
    largest_class_share: float | None = None
    confirmed: dict[str, Any] | None = None
    test_loss: float | None = None
    validation_loss: float | None = None
    test_balanced_accuracy: float | None = None
    test_auc: float | None = None
    test_rmse: float | None = None
    predict_confirmed: Callable[[Any], np.ndarray] = field(default=_no_model, repr=False)

    def _repr_html_(self) -> str:
        return display.of_study(self.confirmed, self.params, self.run_id, self.trials, self.curves)


@dataclass(frozen=True, eq=False)
class CompareResult:
    """What `compare` found.

    Attributes:
        verdict: the finding, in three sentences at most.
        best: the optimizer that is clearly ahead of all others, or None.
        params: by optimizer, the settings to use; None if all of its trials diverged.
        report: the path of the report's page.
        run_id: the comparison's run in MLflow.
        curves: a row for each fresh run and pass: optimizer, seed, passes, objective, grad_norm_sq, seconds,
            test_accuracy and the losses. These are the runs of `params`.
        largest_class_share: the test accuracy that predicting one class gives, or None without test data.
        scope: "optimizers" if the luck of tuning is counted, and "settings" if each was tuned only once.
        remarks: what limits the verdict, such as failed runs or an unequal contest.
        trials: a row for each trial of each tuning: optimizer, seed, trial, state, the params, objective and run_id.
        model_run_ids: by optimizer, the run that has the model of its setting to use.

    Examples:
        >>> from pipeline.api import compare
        >>> compared = compare([[-1], [1]] * 5, ["no", "yes"] * 5, optimizers=["gd", "sgd"], tunings=1, quiet=True)
        >>> compared.scope, compared.predict([[2]], "sgd").tolist()
        ('settings', ['yes'])
    """

    verdict: str
    best: str | None
    params: dict[str, dict[str, Any] | None]
    report: Path
    run_id: str
    curves: pd.DataFrame = field(repr=False)
    largest_class_share: float | None = None
    scope: str = "settings"
    remarks: tuple[str, ...] = ()
    trials: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    model_run_ids: dict[str, str | None] = field(default_factory=dict)
    _predictors: dict[str, Predictor | None] = field(default_factory=dict, repr=False)  # best first

    def predict(self, rows: Any, optimizer: str | None = None) -> np.ndarray:
        """Labels or numbers for raw rows, from an optimizer's setting to use. By default that of the best median."""
        if optimizer is not None and optimizer not in self._predictors:
            raise InputError(f"{optimizer} was not compared; choose from {', '.join(self.params)}")
        return predict_with(self._predictors.get(optimizer or next(iter(self._predictors), "")))(rows)

    def _repr_html_(self) -> str:
        return display.of_comparison(self.verdict, self.remarks, self.report)


def tune_result(
    trials: dict[int, RunResult],
    best: RunResult,
    largest_class_share: float | None,
    confirmed: dict[str, Any] | None,
    *predictors: Predictor | None,
) -> TuneResult:
    finals: dict[str, Any] = {name: best.trajectory.final(name) for name in ("objective", "test_accuracy", "test_loss")}
    return TuneResult(
        params=best.params,
        run_id=best.run_id,
        trials=trials_frame(trials),
        curves=stacked([curves_frame(run, trial=number) for number, run in trials.items()]),
        predict=predict_with(predictors[0]),
        largest_class_share=largest_class_share,
        confirmed=confirmed,
        validation_loss=best.trajectory.validation_loss,
        predict_confirmed=predict_with(predictors[1]),
        **finals | best.trajectory.finals,
    )


def trials_frame(trials: dict[int, RunResult], optimizer: str | None = None) -> pd.DataFrame:
    return pd.DataFrame(
        ({"optimizer": optimizer, "seed": run.seed} if optimizer else {})
        | {"trial": number, "state": run.trajectory.state, **run.params}
        | {"objective": run.trajectory.at_end(), "run_id": run.run_id}
        | {name: value for name, value in run.trajectory.validation.items() if value is not None}
        | ({"error": run.trajectory.failure.text} if run.trajectory.failure else {})
        for number, run in trials.items()
    )


def predictor_of(problem: Problem, run: RunResult | None) -> Predictor | None:
    return (
        None if run is None or run.trajectory.weights is None else Predictor(describe(problem), run.trajectory.weights)
    )


def predict_with(predictor: Predictor | None) -> Callable[[Any], np.ndarray]:
    return predictor.predict if predictor else _no_model


def curves_frame(run: RunResult, **labels: Any) -> pd.DataFrame:
    curves = run.trajectory.curves
    passes = {} if "steps" in curves else {"passes": np.arange(len(curves["objective"]))}
    return pd.DataFrame(labels | passes | curves)


def stacked(frames: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()
