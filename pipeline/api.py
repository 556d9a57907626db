"""`tune` and `compare` on arrays, for notebooks and scripts."""

import os
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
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
from pipeline.report.statement import state
from pipeline.tracking.database import store_of
from pipeline.tracking.models import describe
from pipeline.workflows import cures, publishing, results, tuning
from pipeline.workflows.session import Session, parse_session
from tasks.errors import InputError
from tasks.load import from_arrays
from tasks.predictor import Predictor

__all__ = ["CompareResult", "InputError", "TuneResult", "compare", "tune"]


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
            `objectives`, `test_accuracies`, `test_losses` and the number of `failures`.
        test_loss: the winner's mean loss on the test rows, without the penalty, or None without test data.
        validation_loss: the same on the validation rows, or None without any.
        test_balanced_accuracy: the mean of the classes' own accuracies, where they are uneven; else None.
        test_auc: the area under the ROC curve, where two classes are uneven; else None.
        test_rmse: a regression's root mean square error in the units of y; else None.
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
    runs = [best if number == study.ranking[0] else trial for number, trial in enumerate(study.trials)]
    trials = [
        {"trial": number, "state": run["state"], **run["params"]}
        | {"objective": run["objective"], "run_id": run["run_id"]}
        for number, run in enumerate(map(results.of_run, runs))
    ]
    return TuneResult(
        params=best.params,
        objective=best.trajectory.final(),
        test_accuracy=best.trajectory.final("test_accuracy"),
        run_id=best.run_id,
        trials=pd.DataFrame(trials),
        curves=_stack([_curves(run, trial=number) for number, run in enumerate(runs)]),
        predict=Predictor(describe(problem), best.trajectory.weights).predict,
        largest_class_share=share,
        confirmed=results.of_choice(tuned, share),
        test_loss=best.trajectory.final("test_loss"),
        validation_loss=best.trajectory.validation_loss,
        **best.trajectory.finals,
    )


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
    statement = state(comparison, verdict)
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
    )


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
