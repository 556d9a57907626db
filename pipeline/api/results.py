"""The objects that `tune`, `compare` and `load` return, and the functions that build them."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pipeline.analysis.outcomes import RunResult
from pipeline.api import display
from pipeline.config.suggestions import advise_on_name
from pipeline.engines.jobs import VALIDATION_METRICS, Trajectory
from pipeline.engines.metric_names import Direction, Goal
from pipeline.tracking.models import describe_predictor, problem_of_run
from pipeline.workflows.budget_results import BudgetsJson, SpeedupJson
from pipeline.workflows.results import ConfirmedResult
from pipeline.workflows.study_reports import Page
from tasks.errors import InputError
from tasks.predictor import Predictor
from tasks.problem import Problem

if TYPE_CHECKING:
    import optuna

# The metrics that are attributes of a `TuneResult`.
_METRIC_FIELDS = (
    "objective",
    "validation_loss",
    "test_accuracy",
    "test_loss",
    "test_balanced_accuracy",
    "test_auc",
    "test_rmse",
)


def _no_model(_rows: Any) -> np.ndarray:
    """Raise InputError; this stands in for the `predict` of a result that has no model.

    Pickled results refer to this function by name, so it must not be renamed.
    """
    raise InputError(
        "this result has no stored model. A training loop must save its model itself; "
        "for any other task, run the same command again"
    )


@dataclass(frozen=True, eq=False)
class TuneResult:
    """The result of `tune`.

    Most attributes describe the best single trial, which may have been lucky with its seed. To train with, take the
    selected hyperparameters in `confirmed`, which did best when the top trials were run again on further seeds.

    Attributes:
        params: the best trial's hyperparameters, by their names in a config.
        objective: the best trial's final objective.
        test_accuracy: the best trial's test accuracy, or None without test data.
        run_id: the ID of the best trial's run in MLflow.
        trials: a row for each trial, with the columns trial, state, the hyperparameters, objective, run_id, seconds,
            every metric that a loop reported or that was tuned on, and any error.
        curves: a row for each trial and pass, with the columns trial, passes and objective. The best trial has its
            other metrics too.
        predict: a function that returns the best trial's predicted labels or numbers for raw rows in the form of X.
        largest_class_share: the test accuracy of always predicting the largest class, or None without test data.
        confirmed: the selected hyperparameters, under `params`. Their results on fresh seeds are under `seeds`,
            `objectives`, `test_accuracies` and `test_losses`, and `failures` counts the unsuccessful runs.
            `model_run_id` is the MLflow run that holds their model.
        test_loss: the best trial's mean loss on the test rows, without the L2 penalty, or None without test data.
        validation_loss: the same on the validation rows, or None without any.
        test_balanced_accuracy: the mean of the per-class accuracies if the classes are imbalanced, else None.
        test_auc: the area under the ROC curve for two imbalanced classes, else None.
        test_rmse: a regression's root mean square error in the units of y, else None.
        predict_confirmed: like `predict`, with the model of the selected hyperparameters.
        dir: the best trial's `run.dir`, if a training loop has used it. `confirmed` has that of the selected trial.
        metric: the name of the metric that the study was tuned on.
        direction: whether that metric was to be minimized or maximized, as "minimize" or "maximize".
        metrics: every metric of the best trial, by name. `confirmed` has those of the fresh seeds under the same key.
        report: the path of the HTML report, or None if there is none on this disk, as with `report=False`.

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
    confirmed: ConfirmedResult | None = None
    test_loss: float | None = None
    validation_loss: float | None = None
    test_balanced_accuracy: float | None = None
    test_auc: float | None = None
    test_rmse: float | None = None
    predict_confirmed: Callable[[Any], np.ndarray] = field(default=_no_model, repr=False)
    dir: str | None = None
    metric: str = "objective"
    direction: Direction = "minimize"
    metrics: dict[str, float] = field(default_factory=dict, repr=False)
    report: Path | None = None
    _page: str = field(default="", repr=False)  # the report's HTML, since a longer study replaces the file
    _study: "optuna.Study | None" = field(default=None, repr=False)

    @property
    def study(self) -> "optuna.Study":
        """The trials as an Optuna study, for Optuna's own tools. It is in memory, and never writes to the store."""
        if self._study is None:
            raise InputError("this result is of a single run, or an earlier release pickled it; api.load the study")
        return self._study

    def _repr_html_(self) -> str:
        """Return the HTML that a notebook shows for this result: its report, or without one a short summary."""
        if self._page:
            return display.report_html(self._page)
        return display.study_html(
            self.confirmed, self.params, self.run_id, self.trials, self.curves, Goal(self.metric, self.direction)
        )


@dataclass(frozen=True, eq=False)
class CompareResult:
    """The result of `compare`.

    Attributes:
        verdict: the conclusion, in three sentences at most.
        best: the optimizer that is significantly better than all others, or None.
        params: each optimizer's selected hyperparameters, or None if no trial completed or they diverged or failed
            on every fresh seed.
        report: the path of the HTML report.
        run_id: the ID of the comparison's run in MLflow.
        curves: the runs of `params` on fresh seeds. There is a row for each run and pass, with the columns optimizer,
            seed, passes, objective, grad_norm_sq, seconds, test_accuracy and the losses.
        largest_class_share: the test accuracy of always predicting the largest class, or None without test data.
        scope: what the verdict is about. It is "optimizers" if it accounts for the variance between tunings, and
            "settings" if each optimizer was tuned once, so that it holds only for the selected hyperparameters.
        remarks: caveats on the verdict, such as unsuccessful runs or unequal treatment of the optimizers.
        trials: a row for each trial of each tuning, with the columns optimizer, seed, trial, state, the
            hyperparameters, and the rest of the columns of `TuneResult.trials`.
        model_run_ids: for each optimizer, the MLflow run that holds the model of its selected hyperparameters.
        budgets: with `budgets=`, each budget's own result. `verdict`, `best`, `remarks`, `report` and `run_id` are
            then about all budgets, and the other attributes are those of the largest.
        speedups: with `budgets=`, for each optimizer but the baseline, a list of dicts with the `budget`, the
            speed-up (`ratio`) and its interval (`low`, `high`). A value outside the measured budgets is None.
        speedups_in_seconds: the same in seconds, if those are comparable.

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
    budgets: dict[float, "CompareResult"] = field(default_factory=dict, repr=False)
    speedups: dict[str, list[SpeedupJson]] = field(default_factory=dict, repr=False)
    speedups_in_seconds: dict[str, list[SpeedupJson]] = field(default_factory=dict, repr=False)

    def predict(self, rows: Any, optimizer: str | None = None) -> np.ndarray:
        """Return predicted labels or numbers, from the model of an optimizer's selected hyperparameters.

        Args:
            rows: raw rows in the form of X.
            optimizer: the optimizer's name. By default it is the one with the best median.
        """
        if optimizer is not None and optimizer not in self._predictors:
            raise InputError(f"{optimizer} was not compared; {advise_on_name(str(optimizer), self.params)}")
        name = optimizer or next(iter(self._predictors), "")
        predict = _predict_function(self._predictors.get(name))
        return predict(rows)

    def _repr_html_(self) -> str:
        """Return the HTML that a notebook shows for this result."""
        return display.comparison_html(self.verdict, self.remarks, self.report)


@dataclass(frozen=True)
class ContestantRuns:
    """What a `CompareResult` needs of one optimizer, whether it has just been run or was read from the store."""

    params: dict[str, Any] | None  # the selected hyperparameters
    fresh_runs: Sequence[RunResult]  # their runs on fresh seeds
    trials_by_tuning: Sequence[dict[int, RunResult]]  # for each tuning, its trials by number
    model_run_id: str | None  # the MLflow run that holds their model
    predictor: Predictor | None  # that model


def build_tune_result(
    trials: dict[int, RunResult],
    best: RunResult,
    *,
    goal: Goal,
    largest_class_share: float | None,
    confirmed: ConfirmedResult | None,
    best_predictor: Predictor | None,
    confirmed_predictor: Predictor | None,
    study: "optuna.Study | None",
    page: Page,
) -> TuneResult:
    """Build the result of a study, new or loaded, from its trials by number and the best of them.

    `confirmed` describes the selected hyperparameters, which need not be the best trial's. Each predictor is the
    trained model of one of the two, or None if no model was kept.
    """
    metric_fields: dict[str, Any] = {name: best.trajectory.final(name) for name in _METRIC_FIELDS}
    return TuneResult(
        params=best.params,
        run_id=best.run_id,
        trials=_trials_frame(trials, goal.curve),
        curves=_concatenate([_curves_frame(run, trial=number) for number, run in trials.items()]),
        predict=_predict_function(best_predictor),
        largest_class_share=largest_class_share,
        confirmed=confirmed,
        predict_confirmed=_predict_function(confirmed_predictor),
        dir=best.folder,
        metric=goal.curve,
        direction=goal.direction,
        metrics=best.trajectory.last_values(),
        report=page.path,
        _page=page.html,
        _study=study,
        **metric_fields,
    )


def build_compare_result(
    verdict: Mapping[str, Any],
    contestants: Mapping[str, ContestantRuns],
    *,
    tuned_metric: str,
    report: Path,
    run_id: str,
    largest_class_share: float | None,
) -> CompareResult:
    """Build the result of a comparison, new or loaded. `verdict` is the entry of that name in its result.json."""
    curves = []
    trials = []
    for name, contestant in contestants.items():
        curves += [_curves_frame(run, optimizer=name, seed=run.seed) for run in contestant.fresh_runs]
        trials += [_trials_frame(tuning, tuned_metric, optimizer=name) for tuning in contestant.trials_by_tuning]
    return CompareResult(
        verdict=verdict["text"],
        best=verdict["best"],
        params={name: contestant.params for name, contestant in contestants.items()},
        report=report,
        run_id=run_id,
        curves=_concatenate(curves),
        largest_class_share=largest_class_share,
        # An earlier release stored no scope and no remarks.
        scope=verdict.get("scope", "settings"),
        remarks=tuple(verdict.get("remarks", ())),
        trials=_concatenate(trials),
        model_run_ids={name: contestant.model_run_id for name, contestant in contestants.items()},
        _predictors={name: contestants[name].predictor for name in verdict["ranking"]},
    )


def build_budgets_result(
    result: BudgetsJson, by_budget: dict[float, CompareResult], *, report: Path, run_id: str
) -> CompareResult:
    """Build the result of a comparison at several budgets, new or loaded. `result` is what its result.json has."""
    return dataclasses.replace(
        by_budget[max(by_budget)],
        verdict=result["verdict"]["text"],
        best=result["verdict"]["best"],
        remarks=tuple(result["verdict"]["remarks"]),
        report=report,
        run_id=run_id,
        budgets=by_budget,
        speedups=result["speedups"],
        speedups_in_seconds=result["speedups_in_seconds"],
    )


def build_predictor(problem: Problem, run: RunResult | None) -> Predictor | None:
    """Return a predictor with a run's final weights, or None if there is no run or it kept no weights."""
    if run is None or run.trajectory.weights is None:
        return None
    return Predictor(describe_predictor(problem_of_run(problem, run)), run.trajectory.weights)


def _predict_function(predictor: Predictor | None) -> Callable[[Any], np.ndarray]:
    """Return the predictor's `predict`, or without one a function that raises InputError."""
    return predictor.predict if predictor else _no_model


def _trials_frame(trials: dict[int, RunResult], tuned_metric: str, optimizer: str | None = None) -> pd.DataFrame:
    """Return a row for each trial. With an optimizer's name, the rows begin with that name and the seed."""
    rows = []
    for number, run in trials.items():
        trajectory = run.trajectory
        row: dict[str, Any] = {"optimizer": optimizer, "seed": run.seed} if optimizer else {}
        row |= {"trial": number, "state": trajectory.state, **run.params}
        row |= {"objective": trajectory.last_value(), "run_id": run.run_id, "seconds": trajectory.wall_seconds}
        for name, value in _trial_metrics(trajectory, tuned_metric).items():
            is_taken = name in row or name == "error"
            row[f"reported_{name}" if is_taken else name] = value
        if trajectory.failure:
            row["error"] = trajectory.failure.text
        rows.append(row)
    return pd.DataFrame(rows)


def _trial_metrics(trajectory: Trajectory, tuned_metric: str) -> dict[str, float]:
    """Return a trial's metrics other than the objective, by name.

    A built-in engine measures more when it runs the best trial again. Only what all trials have is listed.
    """
    values = trajectory.last_values()
    names = list(values) if trajectory.is_reported else [*VALIDATION_METRICS, tuned_metric]
    return {name: values[name] for name in names if name in values and name != "objective"}


def _curves_frame(run: RunResult, **constant_columns: Any) -> pd.DataFrame:
    """Return a row for each evaluation point of a run, with a column for each of its curves."""
    curves = run.trajectory.curves
    # A run that is evaluated once in each pass has no curve of passes. If it has one, that replaces this default.
    default_axis = {} if "steps" in curves else {"passes": np.arange(len(curves["objective"]))}
    return pd.DataFrame(constant_columns | default_axis | curves)


def _concatenate(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """Stack DataFrames. Unlike `pd.concat`, accept an empty list."""
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()
