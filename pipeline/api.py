"""`tune` and `compare` on arrays, for notebooks and scripts.

X is a NumPy array, a SciPy sparse matrix or a DataFrame. Without X_test, a fifth of the rows is held out.
Further keyword arguments are the commands' config keys, with dicts for the nested ones:

    tune(X, y, optimizer="sgd", passes=20, task={"loss": "logistic"}, search={"trials": 32})

Bad input raises `InputError`, a ValueError.
"""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pipeline import lineup
from pipeline.config import Config, compose, quoted
from pipeline.outcomes import Run
from pipeline.report.statistics import judge
from pipeline.specs import parse, parse_study
from pipeline.tracking.model import Predictor
from pipeline.workflows import comparing, results, tuning
from pipeline.workflows.session import Session, parse_session
from tasks.errors import InputError
from tasks.load import from_arrays

__all__ = ["CompareResult", "InputError", "TuneResult", "compare", "tune"]


@dataclass(frozen=True, eq=False)
class TuneResult:
    params: dict[str, Any]  # of the winner, as are the next three
    objective: float | None
    test_accuracy: float | None
    run_id: str
    trials: pd.DataFrame = field(repr=False)  # trial, state, the params, objective, run_id
    curves: pd.DataFrame = field(repr=False)  # trial, passes, objective; for the winner, its other curves too
    predict: Callable[[Any], np.ndarray] = field(repr=False)  # the winner's labels for raw rows


@dataclass(frozen=True, eq=False)
class CompareResult:
    verdict: str
    best: str | None  # None unless one optimizer is clearly ahead of all others
    params: dict[str, dict[str, Any] | None]  # each optimizer's winner
    report: Path
    run_id: str
    # optimizer, seed, passes, objective, grad_norm_sq, test_accuracy, seconds
    curves: pd.DataFrame = field(repr=False)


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
    """One study, recorded like that of the command. `pins` holds the keys under `optimizer`."""
    composed = _compose("tune", [f"optimizer={quoted(optimizer)}"], pins, config)
    spec = parse_study(composed)
    problem = from_arrays(spec.run.task, X, y, X_test, y_test)
    with Session(parse_session(composed), quiet) as session:
        session.announce(problem)
        study = tuning.tune(session, problem, spec)
    best = study.best
    if best is None or best.trajectory.weights is None:
        raise InputError("every trial diverged; lower alpha or its range")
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
        predict=Predictor.of(problem, best.trajectory.weights).predict,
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
    """A comparison with its report, recorded like that of the command. The curves are the fresh seeds'."""
    composed = _compose("compare", [], pins, config | ({} if optimizers is None else {"optimizers": optimizers}))
    specs = lineup.study_specs(composed)
    options = parse(comparing.CompareOptions, {key: composed[key] for key in ("seeds", "level")})
    problem = from_arrays(specs[0].run.task, X, y, X_test, y_test)
    with Session(parse_session(composed), quiet) as session:
        session.announce(problem)
        (comparison,), report = comparing.compare_and_report(session, [problem], [specs], options)
    verdict, contenders = judge(comparison), comparison.contenders.items()
    return CompareResult(
        verdict=verdict.text,
        best=verdict.best,
        params={name: each.study.best.params if each.study.best else None for name, each in contenders},
        report=report,
        run_id=comparison.run_id,
        curves=_stack(
            [_curves(run, optimizer=name, seed=run.seed) for name, each in contenders for run in each.reruns]
        ),
    )


def _compose(command: str, choices: list[str], pins: Mapping[str, Any] | None, config: Config) -> Config:
    if not isinstance(config.get("task", {}), Mapping) or config.get("tasks"):
        raise InputError("the arrays are the task; task= takes a dict of its keys, such as loss and l2")
    task = {"name": "arrays", **config.get("task", {}), "data": "arrays"}
    values = config | {"task": task, "optimizer": pins or {}}
    return compose(command, ["task=file", *choices, *_overrides(values)])


def _overrides(values: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    for key, value in values.items():
        if isinstance(value, Mapping):
            yield from _overrides(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}={_literal(value)}"


def _literal(value: Any) -> str:
    if isinstance(value, str | os.PathLike):
        return quoted(os.fspath(value).replace("${", r"\${"))
    if isinstance(value, Sequence | np.ndarray):
        return f"[{','.join(map(_literal, value))}]"
    return "null" if value is None else str(value)


def _curves(run: Run, **labels: Any) -> pd.DataFrame:
    curves = run.trajectory.curves
    return pd.DataFrame(labels | {"passes": np.arange(len(curves["objective"]))} | curves)


def _stack(frames: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()
