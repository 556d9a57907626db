"""`tune` and `compare`."""

import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from pipeline.analysis.judging import judge
from pipeline.api.arguments import Rows, call_with, composed
from pipeline.api.optimizers import Optimizer, as_optimizer, file_of
from pipeline.api.results import (
    CompareResult,
    TuneResult,
    curves_frame,
    predictor_of,
    stacked,
    trials_frame,
    tune_result,
)
from pipeline.cli.progress import ShownProgress
from pipeline.config.comparison import GIVEN_OPTIMIZERS, parse_options, study_specs
from pipeline.config.composition import merged, quoted
from pipeline.config.specs import parse_study
from pipeline.report.standings import Standings
from pipeline.workflows import advice, publishing, results, tuning
from pipeline.workflows.planning import plan_comparison
from pipeline.workflows.session import Session, parse_session
from tasks.errors import InputError


def tune(
    X: Any = None,
    y: Any = None,
    X_test: Any = None,
    y_test: Any = None,
    *,
    optimizer: Any = "svrg2",
    pins: Mapping[str, Any] | None = None,
    quiet: bool = False,
    model: Any = None,
    loss: Any = None,
    dataset: Any = None,
    test_dataset: Any = None,
    loop: Callable[..., Any] | None = None,
    config_dir: str | os.PathLike[str] | None = None,
    **config: Any,
) -> TuneResult:
    """Search one optimizer's settings, and record the study as the command does.

    Args:
        X: the rows, as a NumPy array, a SciPy sparse matrix or a DataFrame, which is prepared like a CSV file.
        y: a label for each row.
        X_test: test rows in the form of X. Without them, a fifth of X is held out.
        y_test: their labels.
        optimizer: a shipped one's name, an `Optimizer`, a torch optimizer's class, or a function that makes one.
        pins: the keys under `optimizer`, such as {"batch_size": 1}.
        quiet: print nothing.
        model: a function that makes a torch module.
        loss: a torch loss, as a module or a function of the outputs and the targets.
        dataset: a torch Dataset, in place of X and y.
        test_dataset: its test items.
        loop: your own training function, in place of the data and the model.
        config_dir: a folder of your own task/ and optimizer/ files.
        **config: any other key of the command, with dicts for the nested ones. `task` may also be a task's name.

    Raises:
        InputError: for bad input, with the cause and what to change. It is a ValueError.

    Examples:
        >>> from sklearn.datasets import load_breast_cancer
        >>> X, y = load_breast_cancer(return_X_y=True, as_frame=True)
        >>> tuned = tune(X, y, optimizer="sgd", task={"loss": "logistic"}, search={"trials": 16}, quiet=True)
        >>> tuned.test_accuracy > 0.9
        True
    """
    rows = Rows(X, y, X_test, y_test)
    chosen = as_optimizer(optimizer)
    target_configs = {
        "module": model,
        "loss_module": loss,
        "dataset": dataset,
        "test_dataset": test_dataset,
        "loop": loop,
    }
    with call_with(config_dir):
        choices = [f"optimizer={quoted(chosen)}"] if isinstance(chosen, str) else []
        whole = composed("tune", choices, rows, target_configs, config | {"optimizer": pins or {}})
        if isinstance(chosen, Optimizer):
            whole["optimizer"] = merged(file_of(chosen, bool(whole["task"]["loop"]), pins or {}), dict(pins or {}))
        spec = parse_study(whole)
        with Session(parse_session(whole), None if quiet else ShownProgress()) as session:
            problem = rows.problem(session, spec.run.task)
            tuned = tuning.tune(session, problem, spec)
    study = tuned.study
    share = problem.data.largest_class_share
    best = study.best
    if best is None:
        raise InputError("every trial diverged or failed; lower alpha or its range")
    if warning := advice.warning_of(problem, tuned):
        warnings.warn(warning, stacklevel=2)
    trials = dict(enumerate(study.trials)) | {study.ranking[0]: best}
    predictors = predictor_of(problem, best), predictor_of(problem, tuned.model)
    return tune_result(trials, best, share, results.of_choice(tuned, share), *predictors)


def compare(
    X: Any = None,
    y: Any = None,
    X_test: Any = None,
    y_test: Any = None,
    *,
    optimizers: Sequence[Any] | None = None,
    pins: Mapping[str, Any] | None = None,
    quiet: bool = False,
    model: Any = None,
    loss: Any = None,
    dataset: Any = None,
    test_dataset: Any = None,
    loop: Callable[..., Any] | None = None,
    config_dir: str | os.PathLike[str] | None = None,
    **config: Any,
) -> CompareResult:
    """Tune optimizers several times on an equal budget, run their settings on fresh seeds, and write a report.

    Args:
        X: the rows, as a NumPy array, a SciPy sparse matrix or a DataFrame, which is prepared like a CSV file.
        y: a label for each row.
        X_test: test rows in the form of X. Without them, a fifth of X is held out.
        y_test: their labels.
        optimizers: each as for `tune`. By default they are SGD, AdaGrad and SVRG-1 to 4.
        pins: the keys under `optimizer`. Each goes to every optimizer that has it.
        quiet: print nothing.
        model: a function that makes a torch module.
        loss: a torch loss, as a module or a function of the outputs and the targets.
        dataset: a torch Dataset, in place of X and y.
        test_dataset: its test items.
        loop: your own training function, in place of the data and the model.
        config_dir: a folder of your own task/ and optimizer/ files.
        **config: any other key of the command, with dicts for the nested ones. `task` may also be a task's name.

    Raises:
        InputError: for bad input, with the cause and what to change. It is a ValueError.

    Examples:
        >>> from sklearn.datasets import load_breast_cancer
        >>> X, y = load_breast_cancer(return_X_y=True, as_frame=True)
        >>> compared = compare(X, y, optimizers=["gd", "svrg2"], task={"loss": "logistic"}, quiet=True)
        >>> compared.best
        'svrg2'
    """
    rows = Rows(X, y, X_test, y_test)
    is_list = isinstance(optimizers, Iterable) and not isinstance(optimizers, str)
    chosen = [as_optimizer(each) for each in (optimizers if is_list else filter(None, [optimizers]))]  # type: ignore[union-attr]
    target_configs = {
        "module": model,
        "loss_module": loss,
        "dataset": dataset,
        "test_dataset": test_dataset,
        "loop": loop,
    }
    with call_with(config_dir):
        whole = composed("compare", [], rows, target_configs, config | {"optimizer": pins or {}})
        if optimizers is not None:
            given = [each for each in chosen if isinstance(each, Optimizer)]
            whole[GIVEN_OPTIMIZERS] = {
                each.name: file_of(each, bool(whole["task"]["loop"]), pins or {}) for each in given
            }
            whole["optimizers"] = [getattr(each, "name", each) for each in chosen]
        specs = study_specs(whole)
        options = parse_options(whole)
        with Session(parse_session(whole), None if quiet else ShownProgress()) as session:
            problem = rows.problem(session, specs[0].run.task)
            (comparison,), report = publishing.compare_and_report(session, [plan_comparison(problem, specs, options)])
    verdict = judge(comparison)
    contestants = comparison.contestants.items()
    statement = Standings.of(comparison).statement
    if verdict.learned_nothing:
        warnings.warn(f"{statement.headline} {comparison.advice}", stacklevel=2)
    return CompareResult(
        verdict=statement.text,
        best=verdict.best,
        params={name: each.params for name, each in contestants},
        report=report,
        run_id=comparison.run_id,
        curves=stacked(
            [curves_frame(run, optimizer=name, seed=run.seed) for name, each in contestants for run in each.reruns]
        ),
        largest_class_share=comparison.largest_class_share,
        scope=verdict.scope,
        remarks=statement.remarks,
        trials=stacked(
            [trials_frame(dict(enumerate(t.study.trials)), name) for name, c in contestants for t in c.tunings]
        ),
        model_run_ids={name: each.chosen.model.run_id if each.chosen.model else None for name, each in contestants},
        _predictors={
            name: predictor_of(problem, comparison.contestants[name].chosen.model) for name in verdict.ranking
        },
    )
