"""`history` and `load`: the listing and opening of results that are in a store."""

import json
import os
from contextlib import AbstractContextManager
from pathlib import Path
from typing import cast

import pandas as pd

from pipeline.api.results import (
    CompareResult,
    ContestantRuns,
    TuneResult,
    build_budgets_result,
    build_compare_result,
    build_tune_result,
)
from pipeline.storage.store import locate_store
from pipeline.tracking import listing
from pipeline.tracking.database import store_at_uri
from pipeline.tracking.reading import Reader, RecordedRun, open_reader
from pipeline.tracking.schema import COMPARISONS, KEY, KIND
from pipeline.workflows import loading, past_studies
from pipeline.workflows.budget_results import BudgetsJson
from tasks.errors import InputError

_DEFAULT_STORE = "mlruns"


def history(store: str | os.PathLike[str] | None = None, *, tracking_uri: str | None = None) -> pd.DataFrame:
    """List the results in a store, oldest first. Nothing is written.

    The kinds are comparison, summary (a verdict across comparisons), study, run and night (a nightly sweep).

    Args:
        store: the store's folder. By default it is `mlruns`, or the server in $MLFLOW_TRACKING_URI.
        tracking_uri: an MLflow server to read from instead of the store's database.

    Returns:
        A row for each result, with the columns name (for `load`), kind, task, optimizers, about (what sets it apart),
            date, outcome, is_part and run_id. `is_part` is true of a study that is only one of a comparison's tunings.

    Examples:
        >>> from pipeline.api import tune
        >>> tuned = tune([[0], [1]] * 5, [0, 1] * 5, optimizer="gd", quiet=True, store="past")
        >>> history("past")[["kind", "task", "optimizers"]].values.tolist()
        [['study', 'arrays', 'gd']]
    """
    columns = ("name", "kind", "task", "optimizers", "about", "date", "outcome", "is_part")
    with _open_reader(store, tracking_uri) as reader:
        entries = listing.list_results(reader)
    rows = [[*(getattr(entry, name) for name in columns), entry.record.run_id] for entry in entries]
    return pd.DataFrame(rows, columns=[*columns, "run_id"])


def load(
    name: str, store: str | os.PathLike[str] | None = None, *, tracking_uri: str | None = None
) -> TuneResult | CompareResult:
    """Return a past study or comparison, as `tune` or `compare` returns it. Nothing is written.

    Args:
        name: a name from `history`, or an MLflow run's ID. A single run or trial becomes a study of one trial, so
            `load(model_run_id).predict` uses that run's model.
        store: the store's folder, as for `history`.
        tracking_uri: an MLflow server to read from instead of the store's database.

    Raises:
        InputError: if there is no such result, or it is unfinished, or it is a summary of tasks or a nightly sweep.

    Examples:
        >>> from pipeline.api import tune
        >>> tuned = tune([[0], [1]] * 5, [0, 1] * 5, optimizer="gd", quiet=True, store="past")
        >>> load(history("past").name.iloc[-1], "past").params == tuned.params
        True
    """
    with _open_reader(store, tracking_uri) as reader:
        record = loading.find_result(reader, name)
        if record.tags[KIND] == "summary" and record.tags.get("pipeline.across") == "budgets":
            return _load_budgets(reader, record, locate_store(store or _DEFAULT_STORE))
        if record.tags[KIND] == "summary":
            names = ", ".join(json.loads(record.tags[COMPARISONS]))
            raise InputError(f"{name} is a summary and has no trials; load one of its comparisons: {names}")
        if record.tags[KIND] == "comparison":
            return _load_comparison(reader, record, locate_store(store or _DEFAULT_STORE))
        return _load_study(reader, record, locate_store(store or _DEFAULT_STORE))


def _open_reader(store: str | os.PathLike[str] | None, tracking_uri: str | None) -> AbstractContextManager[Reader]:
    """Open the MLflow runs at `tracking_uri`, or else at $MLFLOW_TRACKING_URI, or else in the store."""
    from_environment = os.environ.get("MLFLOW_TRACKING_URI")
    # mlflow.set_tracking_uri sets that variable. The `store` argument wins if it only names another local store.
    if store and store_at_uri(from_environment):
        from_environment = None
    return open_reader(locate_store(store or _DEFAULT_STORE), tracking_uri or from_environment or None)


def _load_study(reader: Reader, record: RecordedRun, store: Path) -> TuneResult:
    """Read a study from its MLflow run. Any other run becomes a study of one trial."""
    if record.tags[KIND] == "study":
        trials = loading.read_trials(reader, record)
        best = loading.find_best_trial(record, trials)
        confirmed = loading.read_confirmed(reader, record, trials)
        study = past_studies.read_optuna_study(record, trials, store)
    else:
        best = loading.read_run(reader, record)
        trials = {int(record.tags.get("pipeline.trial", 0)): best}
        confirmed = None
        study = None
    return build_tune_result(
        trials,
        best,
        goal=loading.read_search(record).goal,
        largest_class_share=loading.read_largest_class_share(record),
        confirmed=confirmed,
        best_predictor=loading.read_predictor(reader, best.run_id),
        confirmed_predictor=loading.read_predictor(reader, confirmed["model_run_id"] if confirmed else None),
        study=study,
        page=past_studies.read_page(reader, record, store),
    )


def _load_budgets(reader: Reader, record: RecordedRun, store: Path) -> CompareResult:
    """Read a comparison at several budgets from its summary's MLflow run, and from the runs of its comparisons."""
    stored = cast(BudgetsJson, loading.read_result_json(reader, record))
    by_budget = {
        json.loads(budget): _load_comparison(reader, loading.find_result(reader, result["run_id"]), store)
        for budget, result in stored["budgets"].items()
    }
    report = store / "comparisons" / record.tags[KEY] / "budgets.html"
    return build_budgets_result(stored, by_budget, report=report, run_id=record.run_id)


def _load_comparison(reader: Reader, record: RecordedRun, store: Path) -> CompareResult:
    """Read a comparison from its MLflow run and the result.json that is logged with it."""
    stored = loading.read_result_json(reader, record)
    contestants = {}
    for name, entry in stored["optimizers"].items():
        contestants[name] = ContestantRuns(
            params=entry["params"],
            fresh_runs=loading.read_fresh_runs(reader, record, entry["run_ids"]),
            trials_by_tuning=loading.read_tuning_trials(reader, entry),
            model_run_id=entry.get("model_run_id"),
            predictor=loading.read_predictor(reader, entry.get("model_run_id")),
        )
    # Prefer the report that was logged with this run. The other is overwritten when the comparison is run again.
    logged_report = store / "artifacts" / record.run_id / "artifacts" / "report.html"
    latest_report = store / "comparisons" / record.tags[KEY] / "report" / "report.html"
    return build_compare_result(
        stored["verdict"],
        contestants,
        tuned_metric=stored.get("tuned_for", {}).get("metric", "objective"),
        report=logged_report if logged_report.exists() else latest_report,
        run_id=record.run_id,
        largest_class_share=stored.get("largest_class_share"),
    )
