"""`tune` and `compare` on arrays, and what a store holds, for notebooks and scripts."""

import os
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pipeline.analysis.judging import judge
from pipeline.analysis.outcomes import Run
from pipeline.cli.progress import ShownProgress
from pipeline.config.comparison import parse_options, study_specs
from pipeline.config.composition import Config, compose, quoted
from pipeline.config.specs import parse_study
from pipeline.report.standings import Standings
from pipeline.storage.store import locate_store
from pipeline.tracking import listing
from pipeline.tracking.database import store_of
from pipeline.tracking.models import describe
from pipeline.tracking.reading import Reader, Record, reading
from pipeline.tracking.schema import KEY, KIND
from pipeline.workflows import cures, loading, publishing, results, tuning
from pipeline.workflows.session import Session, parse_session
from tasks.errors import InputError
from tasks.load import from_arrays
from tasks.predictor import Predictor
from tasks.problem import Problem

__all__ = ["CompareResult", "InputError", "TuneResult", "compare", "history", "load", "tune"]
_STORE = "mlruns"


def _no_model(_rows: Any) -> np.ndarray:
    raise InputError("no model was recorded for this setting; run its command again, which adds one")


@dataclass(frozen=True, eq=False)
class TuneResult:
    """What `tune` found. The winner is the best single trial.

    Attributes:
        params: the winner's settings, by their names in a config.
        objective: the winner's final objective.
        test_accuracy: the winner's, or None without test data.
        run_id: the winner's run in MLflow.
        trials: a row for each trial: trial, state, the params, objective and run_id.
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
        return _predict(self._predictors.get(optimizer or next(iter(self._predictors), "")))(rows)


def tune(
    X: Any,
    y: Any,
    X_test: Any = None,
    y_test: Any = None,
    *,
    optimizer: str = "svrg2",
    pins: Mapping[str, Any] | None = None,
    quiet: bool = False,
    **config: Any,
) -> TuneResult:
    """Search one optimizer's settings on these rows, and record the study as the command does.

    Args:
        X: the rows, as a NumPy array, a SciPy sparse matrix or a DataFrame, which is prepared like a CSV file.
        y: a label for each row.
        X_test: test rows in the form of X. Without them, a fifth of X is held out.
        y_test: their labels.
        optimizer: the name of a file in conf/optimizer.
        pins: the keys under `optimizer`, such as {"batch_size": 1}.
        quiet: print nothing.
        **config: any other key of the command, with dicts for the nested ones.

    Raises:
        InputError: for bad input, with the cause and the cure. It is a ValueError.

    Example:
        >>> from sklearn.datasets import load_breast_cancer
        >>> X, y = load_breast_cancer(return_X_y=True, as_frame=True)
        >>> tuned = tune(X, y, optimizer="sgd", task={"loss": "logistic"}, search={"trials": 16}, quiet=True)
        >>> tuned.test_accuracy > 0.9
        True
    """
    composed = _compose("tune", [f"optimizer={quoted(optimizer)}"], pins, config)
    spec = parse_study(composed)
    problem = from_arrays(spec.run.task, X, y, X_test, y_test)
    with Session(parse_session(composed), None if quiet else ShownProgress()) as session:
        session.announce(problem)
        tuned = tuning.tune(session, problem, spec)
    study, share = tuned.study, problem.data.largest_class_share
    best = study.best
    if best is None or best.trajectory.weights is None:
        raise InputError("every trial diverged; lower alpha or its range")
    if warning := cures.warning_of(problem, tuned):
        warnings.warn(warning, stacklevel=2)
    trials = dict(enumerate(study.trials)) | {study.ranking[0]: best}
    predictors = _predictor(problem, best), _predictor(problem, tuned.model)
    return _tune_result(trials, best, share, results.of_choice(tuned, share), *predictors)


def compare(
    X: Any,
    y: Any,
    X_test: Any = None,
    y_test: Any = None,
    *,
    optimizers: Sequence[str] | None = None,
    pins: Mapping[str, Any] | None = None,
    quiet: bool = False,
    **config: Any,
) -> CompareResult:
    """Tune optimizers several times on an equal budget, run their settings on fresh seeds, and write a report.

    Args:
        X: the rows, as a NumPy array, a SciPy sparse matrix or a DataFrame, which is prepared like a CSV file.
        y: a label for each row.
        X_test: test rows in the form of X. Without them, a fifth of X is held out.
        y_test: their labels.
        optimizers: names of files in conf/optimizer. By default they are SGD, AdaGrad and SVRG-1 to 4.
        pins: the keys under `optimizer`. Each goes to every optimizer that has it.
        quiet: print nothing.
        **config: any other key of the command, with dicts for the nested ones.

    Raises:
        InputError: for bad input, with the cause and the cure. It is a ValueError.

    Example:
        >>> from sklearn.datasets import load_breast_cancer
        >>> X, y = load_breast_cancer(return_X_y=True, as_frame=True)
        >>> compared = compare(X, y, optimizers=["gd", "svrg2"], task={"loss": "logistic"}, quiet=True)
        >>> compared.best
        'svrg2'
    """
    composed = _compose("compare", [], pins, config | ({} if optimizers is None else {"optimizers": optimizers}))
    specs = study_specs(composed)
    options = parse_options(composed)
    problem = from_arrays(specs[0].run.task, X, y, X_test, y_test)
    with Session(parse_session(composed), None if quiet else ShownProgress()) as session:
        session.announce(problem)
        (comparison,), report = publishing.compare_and_report(session, [problem], [specs], options)
    verdict, contenders = judge(comparison), comparison.contenders.items()
    statement = Standings.of(comparison).statement
    if verdict.learned_nothing:
        warnings.warn(f"{statement.headline} {comparison.cure}", stacklevel=2)
    return CompareResult(
        verdict=statement.text,
        best=verdict.best,
        params={name: each.params for name, each in contenders},
        report=report,
        run_id=comparison.run_id,
        curves=_stack(
            [_curves(run, optimizer=name, seed=run.seed) for name, each in contenders for run in each.reruns]
        ),
        largest_class_share=comparison.largest_class_share,
        scope=verdict.scope,
        remarks=statement.remarks,
        trials=_stack([_trials(dict(enumerate(t.study.trials)), name) for name, c in contenders for t in c.tunings]),
        model_run_ids={name: each.chosen.model.run_id if each.chosen.model else None for name, each in contenders},
        _predictors={name: _predictor(problem, comparison.contenders[name].chosen.model) for name in verdict.ranking},
    )


def history(store: str | os.PathLike[str] | None = None, *, tracking_uri: str | None = None) -> pd.DataFrame:
    """The comparisons, studies, single runs and nights of a store, oldest first. It only reads.

    Args:
        store: the store's folder. By default it is `mlruns`, or the server in $MLFLOW_TRACKING_URI.
        tracking_uri: an MLflow server that holds the record in place of the store.

    Returns:
        A row for each: name (for `load`), kind, task, optimizers, about (what sets it apart), date, outcome, run_id,
        and is_part, which is true of a study that is only one of a comparison's tunings.

    Example:
        >>> tuned = tune([[0], [1]] * 5, [0, 1] * 5, optimizer="gd", quiet=True, store="past")
        >>> history("past")[["kind", "task", "optimizers"]].values.tolist()
        [['study', 'arrays', 'gd']]
    """
    columns = ("name", "kind", "task", "optimizers", "about", "date", "outcome", "is_part")
    with _reading(store, tracking_uri) as reader:
        rows = [[*(getattr(each, name) for name in columns), each.record.run_id] for each in listing.results(reader)]
    return pd.DataFrame(rows, columns=[*columns, "run_id"])


def load(
    name: str, store: str | os.PathLike[str] | None = None, *, tracking_uri: str | None = None
) -> TuneResult | CompareResult:
    """A past study or comparison, as `tune` or `compare` returns it. It only reads.

    Args:
        name: a name from `history`, or a run's ID. A single run or trial comes as a study of one trial, so
            `load(model_run_id).predict` uses that run's model.
        store: the store's folder, as for `history`.
        tracking_uri: an MLflow server that holds the record in place of the store.

    Raises:
        InputError: if there is no such result, or it is unfinished, or it is a night.

    Example:
        >>> tuned = tune([[0], [1]] * 5, [0, 1] * 5, optimizer="gd", quiet=True, store="past")
        >>> load(history("past").name.iloc[-1], "past").params == tuned.params
        True
    """
    with _reading(store, tracking_uri) as reader:
        record = loading.find(reader, name)
        if record.tags[KIND] == "comparison":
            return _loaded_comparison(reader, record, locate_store(store or _STORE))
        if record.tags[KIND] == "study":
            trials = loading.trials_of(reader, record)
            best, confirmed = loading.best_of(record, trials), loading.confirmed_of(reader, record, trials)
        else:
            best, confirmed = loading.run_of(reader, record), None
            trials = {int(record.tags.get("pipeline.trial", 0)): best}
        models = (loading.predictor_of(reader, each) for each in (best.run_id, (confirmed or {}).get("model_run_id")))
        return _tune_result(trials, best, loading.share_of(record), confirmed, *models)


def _reading(store: str | os.PathLike[str] | None, tracking_uri: str | None) -> AbstractContextManager[Reader]:
    usual = None if store and store_of(os.environ.get("MLFLOW_TRACKING_URI")) else os.environ.get("MLFLOW_TRACKING_URI")
    return reading(locate_store(store or _STORE), tracking_uri or usual or None)


def _loaded_comparison(reader: Reader, record: Record, store: Path) -> CompareResult:
    stored = loading.result_of(reader, record)
    verdict, contenders = stored["verdict"], stored["optimizers"]
    fresh = {name: loading.fresh_runs(reader, record, each["run_ids"]) for name, each in contenders.items()}
    report = store / "comparisons" / record.tags[KEY] / "report" / "report.html"
    recorded = store / "artifacts" / record.run_id / "artifacts" / report.name
    return CompareResult(
        verdict=verdict["text"],
        best=verdict["best"],
        params={name: each["params"] for name, each in contenders.items()},
        report=recorded if recorded.exists() else report,
        run_id=record.run_id,
        curves=_stack([_curves(run, optimizer=name, seed=run.seed) for name in fresh for run in fresh[name]]),
        largest_class_share=stored.get("largest_class_share"),
        scope=verdict.get("scope", "settings"),
        remarks=tuple(verdict.get("remarks", ())),
        trials=_stack(
            [_trials(t, name) for name, each in contenders.items() for t in loading.tunings_of(reader, each)]
        ),
        model_run_ids={name: each.get("model_run_id") for name, each in contenders.items()},
        _predictors={n: loading.predictor_of(reader, contenders[n].get("model_run_id")) for n in verdict["ranking"]},
    )


def _tune_result(
    trials: dict[int, Run],
    best: Run,
    largest_class_share: float | None,
    confirmed: dict[str, Any] | None,
    *predictors: Predictor | None,
) -> TuneResult:
    finals: dict[str, Any] = {name: best.trajectory.final(name) for name in ("objective", "test_accuracy", "test_loss")}
    return TuneResult(
        params=best.params,
        run_id=best.run_id,
        trials=_trials(trials),
        curves=_stack([_curves(run, trial=number) for number, run in trials.items()]),
        predict=_predict(predictors[0]),
        largest_class_share=largest_class_share,
        confirmed=confirmed,
        validation_loss=best.trajectory.validation_loss,
        predict_confirmed=_predict(predictors[1]),
        **finals | best.trajectory.finals,
    )


def _trials(trials: dict[int, Run], optimizer: str | None = None) -> pd.DataFrame:
    return pd.DataFrame(
        ({"optimizer": optimizer, "seed": run.seed} if optimizer else {})
        | {"trial": number, "state": run.trajectory.state, **run.params}
        | {"objective": run.trajectory.final(), "run_id": run.run_id}
        for number, run in trials.items()
    )


def _predictor(problem: Problem, run: Run | None) -> Predictor | None:
    return (
        None if run is None or run.trajectory.weights is None else Predictor(describe(problem), run.trajectory.weights)
    )


def _predict(predictor: Predictor | None) -> Callable[[Any], np.ndarray]:
    return predictor.predict if predictor else _no_model


def _compose(command: str, choices: list[str], pins: Mapping[str, Any] | None, config: Config) -> Config:
    if not isinstance(config.get("task", {}), Mapping) or config.get("tasks"):
        raise InputError("the arrays are the task; task= takes a dict of its keys, such as loss and l2")
    task = {"name": "arrays", **config.get("task", {}), "data": "arrays"}
    values = config | {"task": task, "optimizer": pins or {}}
    # mlflow.set_tracking_uri sets this variable. Having looked at one store must not send the next study there.
    if "store" in config and store_of(os.environ.get("MLFLOW_TRACKING_URI")):
        values.setdefault("tracking_uri", None)
    return compose(command, ["task=file", *choices, *_overrides(values)])


def _overrides(values: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    for key, value in values.items():
        if isinstance(value, Mapping) and key != "class_weight":  # whose keys are labels
            yield from _overrides(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}={_literal(value)}"


def _literal(value: Any) -> str:
    if isinstance(value, str | os.PathLike):
        return quoted(os.fspath(value).replace("${", r"\${"))
    if isinstance(value, Mapping):
        return f"{{{','.join(f'{_key(key)}:{_literal(item)}' for key, item in value.items())}}}"
    if isinstance(value, Sequence | np.ndarray):
        return f"[{','.join(map(_literal, value))}]"
    return "null" if value is None else str(value)


def _key(key: Any) -> str:
    """Hydra takes no quotes around a key, and wants these signs escaped."""
    return re.sub(r"[\\()\[\]{}:=, \t]", r"\\\g<0>", str(key))


def _curves(run: Run, **labels: Any) -> pd.DataFrame:
    curves = run.trajectory.curves
    return pd.DataFrame(labels | {"passes": np.arange(len(curves["objective"]))} | curves)


def _stack(frames: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()
