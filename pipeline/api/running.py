"""`tune` and `compare`: the commands of those names as Python functions."""

import dataclasses
import functools
import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from pipeline.analysis.judging import judge
from pipeline.analysis.outcomes import Comparison, Contestant
from pipeline.api.arguments import ArrayData, api_call, compose_call, is_task_pin
from pipeline.api.optimizers import Optimizer, as_optimizer, optimizer_section
from pipeline.api.results import (
    CompareResult,
    ContestantRuns,
    TuneResult,
    build_budgets_result,
    build_compare_result,
    build_predictor,
    build_tune_result,
)
from pipeline.api.variants import compose_with_variants
from pipeline.cli.progress import ShownProgress
from pipeline.config.comparison import parse_options, study_specs
from pipeline.config.composition import Config, merged, override_key, quoted
from pipeline.config.contestants import PYTHON_OPTIMIZERS
from pipeline.config.hints import criterion_warning
from pipeline.config.reporting import wants_page
from pipeline.config.several_budgets import parse_budgets
from pipeline.config.specs import parse_study
from pipeline.report.failures import why_comparison_failed, why_tuning_failed
from pipeline.report.standings import Standings
from pipeline.search.optuna_trials import in_memory_study
from pipeline.workflows import publishing, results, tuning
from pipeline.workflows.budgets import BudgetsOutcome, compare_at_budgets
from pipeline.workflows.fairness import Shortfall
from pipeline.workflows.planning import ComparisonPlan, load_and_plan
from pipeline.workflows.progress import Progress
from pipeline.workflows.session import Session, parse_session
from pipeline.workflows.study_reports import ReportOptions
from tasks.errors import InputError
from tasks.problem import Problem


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
    command: str | Sequence[str | os.PathLike[str]] | None = None,
    config_dir: str | os.PathLike[str] | None = None,
    **config: Any,
) -> TuneResult:
    """Search one optimizer's hyperparameters with Optuna, and record every trial in MLflow, as the command does.

    Args:
        X: the features, as a NumPy array, a SciPy sparse matrix or a DataFrame. The last is prepared like a CSV file.
        y: a label for each row.
        X_test: test rows in the form of X. Without them, a fifth of X is held out.
        y_test: a label for each test row.
        optimizer: a built-in optimizer's name, an `Optimizer`, a torch optimizer class, or a function that makes one.
        pins: hyperparameters to fix, and other keys under `optimizer`, such as {"batch_size": 1}.
        quiet: whether to hide the progress display. A warning still tells if `time_limit` cut the work short.
        model: a function that makes a torch module.
        loss: a torch loss, as a module or a function of the outputs and the targets.
        dataset: a torch Dataset, in place of X and y.
        test_dataset: a torch Dataset to test on.
        loop: your training function, in place of the data and the model.
        command: a program to run for each trial, in place of those, as in "python train.py {flags} --seed {seed}".
        config_dir: a folder with your task/ and optimizer/ files.
        **config: any other config key of the command, with a dict for a section, as in search={"trials": 16}.
            `task` may also be a task's name.

    Raises:
        InputError: for bad input, or if no hyperparameters can be recommended. It gives the cause, and is a ValueError.

    Examples:
        >>> from sklearn.datasets import load_breast_cancer
        >>> X, y = load_breast_cancer(return_X_y=True, as_frame=True)
        >>> tuned = tune(X, y, optimizer="sgd", task={"loss": "logistic"}, search={"trials": 16}, quiet=True)
        >>> tuned.test_accuracy > 0.9
        True
    """
    if "vary" in config:
        raise InputError("vary= belongs to compare, not to tune")
    progress = _QuietProgress() if quiet else ShownProgress()
    arrays = ArrayData(X, y, X_test, y_test)
    optimizer = as_optimizer(optimizer)
    pins = pins or {}
    task_objects = _by_task_key(model, loss, dataset, test_dataset, loop, command)
    with api_call(config_dir):
        choices = [f"optimizer={quoted(optimizer)}"] if isinstance(optimizer, str) else []
        full_config = compose_call("tune", choices, arrays, task_objects, config | {"optimizer": pins})
        if isinstance(optimizer, Optimizer):
            section = optimizer_section(optimizer, is_for_loop=_is_for_loop(full_config), pins=pins)
            full_config["optimizer"] = merged(section, {name: pins[name] for name in pins if not is_task_pin(name)})
        spec = parse_study(full_config)
        report_options = ReportOptions(wants_page(full_config))
        _warn_about_criterion(full_config)
        with Session(parse_session(full_config), progress) as session:
            problem = arrays.load_problem(session, spec.run.task)
            tuned, report = tuning.tune_and_report(session, problem, spec, report_options)

    study = tuned.study
    if failure := why_tuning_failed(tuned):
        raise InputError(f"{failure} The report is {report.page.path}" if report.page.path else failure)
    assert study.best
    if isinstance(progress, _QuietProgress):
        _warn_about_time_limit(progress.shortfalls)
    if warning := report.findings.warning:
        warnings.warn(warning, stacklevel=2)
    trials = dict(enumerate(study.trials))
    # The best trial was run again for all of its metrics, but keeps the time that it took as a trial.
    timed = dataclasses.replace(study.best.trajectory, timing=trials[study.ranking[0]].trajectory.timing)
    trials[study.ranking[0]] = dataclasses.replace(study.best, trajectory=timed)
    return build_tune_result(
        trials,
        study.best,
        goal=spec.search.goal,
        largest_class_share=problem.data.largest_class_share,
        confirmed=results.confirmed_result(tuned, problem.data.largest_class_share),
        best_predictor=build_predictor(problem, study.best),
        confirmed_predictor=build_predictor(problem, tuned.model),
        study=in_memory_study(study.key, dict(enumerate(study.trials)), spec.search, report.distributions),
        page=report.page,
    )


def compare(
    X: Any = None,
    y: Any = None,
    X_test: Any = None,
    y_test: Any = None,
    *,
    optimizers: Sequence[Any] | None = None,
    vary: Mapping[str, Any] | None = None,
    budgets: Sequence[float] | None = None,
    pins: Mapping[str, Any] | None = None,
    quiet: bool = False,
    model: Any = None,
    loss: Any = None,
    dataset: Any = None,
    test_dataset: Any = None,
    loop: Callable[..., Any] | None = None,
    command: str | Sequence[str | os.PathLike[str]] | None = None,
    config_dir: str | os.PathLike[str] | None = None,
    **config: Any,
) -> CompareResult:
    """Tune several optimizers on an equal budget, compare them on fresh seeds, and write a report.

    Args:
        X: the features, as a NumPy array, a SciPy sparse matrix or a DataFrame. The last is prepared like a CSV file.
        y: a label for each row.
        X_test: test rows in the form of X. Without them, a fifth of X is held out.
        y_test: a label for each test row.
        optimizers: the contestants, each given like `optimizer` in `tune`. By default SGD, AdaGrad and SVRG-1 to 4.
        vary: for keys of the task or the optimizer, the values to compare, as in {"task.depth": [2, 4]}. Each value
            becomes a contestant, here "depth=2" and "depth=4". The values of "task.module", "task.loss_module" and
            "task.loop" are given like `model`, `loss` and `loop`.
        budgets: passes or steps at each of which to compare, as in [5, 10, 20]. For a loop, `budget_key=` names the
            argument that they set. `baseline=` names the optimizer that speed-ups refer to.
        pins: hyperparameters to fix, and other keys under `optimizer`. Each goes to all optimizers that have it.
        quiet: whether to hide the progress display. A warning still tells if `time_limit` cut the work short.
        model: a function that makes a torch module.
        loss: a torch loss, as a module or a function of the outputs and the targets.
        dataset: a torch Dataset, in place of X and y.
        test_dataset: a torch Dataset to test on.
        loop: your training function, in place of the data and the model.
        command: a program to run for each trial, in place of those, as in "python train.py {flags} --seed {seed}".
        config_dir: a folder with your task/ and optimizer/ files.
        **config: any other config key of the command, with a dict for a section, as in search={"trials": 16}.
            `task` may also be a task's name.

    Raises:
        InputError: for bad input, or if no hyperparameters can be recommended. It gives the cause, and is a ValueError.

    Examples:
        >>> from sklearn.datasets import load_breast_cancer
        >>> X, y = load_breast_cancer(return_X_y=True, as_frame=True)
        >>> compared = compare(X, y, optimizers=["gd", "svrg2"], task={"loss": "logistic"}, quiet=True)
        >>> compared.best
        'svrg2'
    """
    arrays = ArrayData(X, y, X_test, y_test)
    if "optimizer" in config:
        if optimizers is not None or isinstance(config["optimizer"], Mapping):
            raise InputError("give the contestants as optimizers=, and keys for all of them as pins=")
        optimizers = config["optimizer"]
    requested = _as_optimizer_list(optimizers)
    pins = pins or {}
    task_objects = _by_task_key(model, loss, dataset, test_dataset, loop, command)
    keys = config | {"optimizer": pins, "budgets": budgets}

    def compose(overrides: list[str]) -> Config:
        """Return the call's whole config, with these further overrides."""
        replaced = set(map(override_key, overrides))
        kept = {key: value for key, value in keys.items() if key not in replaced}
        composed = compose_with_variants(arrays, task_objects, kept, vary or {}, overrides)
        if optimizers is not None:
            is_for_loop = _is_for_loop(composed)
            composed[PYTHON_OPTIMIZERS] = {
                optimizer.name: optimizer_section(optimizer, is_for_loop, pins)
                for optimizer in requested
                if isinstance(optimizer, Optimizer)
            }
            composed["optimizers"] = [getattr(optimizer, "name", optimizer) for optimizer in requested]
        return composed

    with api_call(config_dir):
        full_config = compose([])
        progress = None if quiet else ShownProgress()
        if at_budgets := parse_budgets(full_config, compose):
            _warn_about_criterion(full_config)
            with Session(parse_session(full_config), progress) as session:
                outcome = compare_at_budgets(session, functools.partial(arrays.load_problem, session), at_budgets)
            return _budgets_result(outcome)
        specs = study_specs(full_config)
        options = parse_options(full_config)
        _warn_about_criterion(full_config)
        with Session(parse_session(full_config), progress) as session:
            plan = load_and_plan(functools.partial(arrays.load_problem, session), specs, options)
            (comparison,), report = publishing.compare_and_report(session, [plan])

    if failure := why_comparison_failed(comparison):
        raise InputError(f"{failure} The report is {report}")
    _warn_about_time_limit([caveat for caveat in comparison.caveats if isinstance(caveat, Shortfall)])
    verdict = judge(comparison)
    statement = Standings.of(comparison).statement
    if verdict.self_seeded:
        warnings.warn(statement.text, stacklevel=2)
    elif verdict.learned_nothing:
        warnings.warn(f"{statement.headline} {comparison.advice}", stacklevel=2)
    return _compare_result(plan, comparison, report)


def _budgets_result(outcome: BudgetsOutcome) -> CompareResult:
    """Build the result of a comparison at several budgets that has just finished, and warn of any missing work."""
    if outcome.failure:
        raise InputError(f"{outcome.failure} The report is {outcome.page}")
    if not any(outcome.summary.verdict.contenders.values()):
        warnings.warn(outcome.summary.statement.text, stacklevel=3)
    caveats = [caveat for comparison in outcome.comparisons.values() for caveat in comparison.caveats]
    _warn_about_time_limit([caveat for caveat in dict.fromkeys(caveats) if isinstance(caveat, Shortfall)])
    by_budget = {
        budget: _compare_result(plan, outcome.comparisons[budget], outcome.reports[budget])
        for budget, plan in outcome.plans.items()
    }
    return build_budgets_result(outcome.result, by_budget, report=outcome.page, run_id=outcome.run_id)


def _compare_result(plan: ComparisonPlan, comparison: Comparison, report: Path) -> CompareResult:
    """Build the result of one comparison that has just finished."""
    contestants = comparison.contestants
    return build_compare_result(
        Standings.of(comparison).statement.as_json() | judge(comparison).as_json(),
        {name: _contestant_runs(problem, contestants[name]) for name, problem in plan.problems.items()},
        tuned_metric=comparison.search.metric_name,
        report=report,
        run_id=comparison.run_id,
        largest_class_share=comparison.largest_class_share,
    )


def _is_for_loop(config: Config) -> bool:
    """Return whether the task is a user's training loop or program."""
    return bool(config["task"]["loop"] or config["task"]["command"])


class _QuietProgress(Progress):
    """A progress display that shows nothing, and keeps the messages on work that was left out for lack of time."""

    def __init__(self) -> None:
        self.shortfalls: list[Shortfall] = []

    def say(self, message: str) -> None:
        if isinstance(message, Shortfall):
            self.shortfalls.append(message)


def _by_task_key(model: Any, loss: Any, dataset: Any, test_dataset: Any, loop: Any, command: Any) -> dict[str, Any]:
    """Return a call's Python objects by the keys that they have under `task`."""
    return {
        "module": model,
        "loss_module": loss,
        "dataset": dataset,
        "test_dataset": test_dataset,
        "loop": loop,
        "command": command,
    }


def _warn_about_time_limit(shortfalls: Sequence[Shortfall]) -> None:
    """Warn the caller of `tune` or `compare` if `time_limit` has cut the work short."""
    findings = [shortfall.finding for shortfall in shortfalls if "time_limit" in shortfall.finding]
    if findings:
        warnings.warn(f"{'; '.join(findings)}. The same call goes on from there.", stacklevel=3)


def _warn_about_criterion(config: Config) -> None:
    """Warn the caller of `tune` or `compare` if the criterion's name is likely to be misread."""
    if warning := criterion_warning(config):
        warnings.warn(warning, stacklevel=3)


def _as_optimizer_list(optimizers: Any) -> list[Optimizer | str]:
    """Return the argument `optimizers=` as a list of names and `Optimizer`s. A single one counts as a list of one."""
    if isinstance(optimizers, Iterable) and not isinstance(optimizers, str):
        return [as_optimizer(optimizer) for optimizer in optimizers]
    return [as_optimizer(optimizers)] if optimizers else []


def _contestant_runs(problem: Problem, contestant: Contestant) -> ContestantRuns:
    """Collect the runs and the model of one optimizer in a comparison that has just finished."""
    # `chosen` is the optimizer's best tuning, and its `model` is the run that kept the trained weights.
    model_run = contestant.chosen.model if contestant.recommended else None
    return ContestantRuns(
        params=contestant.params,
        fresh_runs=contestant.reruns,
        trials_by_tuning=[dict(enumerate(tuned.study.trials)) for tuned in contestant.tunings],
        model_run_id=model_run.run_id if model_run else None,
        predictor=build_predictor(problem, model_run),
    )
