"""What a store holds."""

import os
from contextlib import AbstractContextManager
from pathlib import Path

import pandas as pd

from pipeline.api.results import (
    CompareResult,
    TuneResult,
    curves_frame,
    stacked,
    trials_frame,
    tune_result,
)
from pipeline.storage.store import locate_store
from pipeline.tracking import listing
from pipeline.tracking.database import store_of
from pipeline.tracking.reading import Reader, Record, reading
from pipeline.tracking.schema import KEY, KIND
from pipeline.workflows import loading

_STORE = "mlruns"


def history(store: str | os.PathLike[str] | None = None, *, tracking_uri: str | None = None) -> pd.DataFrame:
    """The comparisons, studies, single runs and nights of a store, oldest first. It only reads.

    Args:
        store: the store's folder. By default it is `mlruns`, or the server in $MLFLOW_TRACKING_URI.
        tracking_uri: an MLflow server that holds the record in place of the store.

    Returns:
        A row for each: name (for `load`), kind, task, optimizers, about (what sets it apart), date, outcome, run_id,
            and is_part, which is true of a study that is only one of a comparison's tunings.

    Examples:
        >>> from pipeline.api import tune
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

    Examples:
        >>> from pipeline.api import tune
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
            best = loading.best_of(record, trials)
            confirmed = loading.confirmed_of(reader, record, trials)
        else:
            best = loading.run_of(reader, record)
            confirmed = None
            trials = {int(record.tags.get("pipeline.trial", 0)): best}
        models = (loading.predictor_of(reader, each) for each in (best.run_id, (confirmed or {}).get("model_run_id")))
        return tune_result(trials, best, loading.share_of(record), confirmed, *models)


def _reading(store: str | os.PathLike[str] | None, tracking_uri: str | None) -> AbstractContextManager[Reader]:
    usual = None if store and store_of(os.environ.get("MLFLOW_TRACKING_URI")) else os.environ.get("MLFLOW_TRACKING_URI")
    return reading(locate_store(store or _STORE), tracking_uri or usual or None)


def _loaded_comparison(reader: Reader, record: Record, store: Path) -> CompareResult:
    stored = loading.result_of(reader, record)
    verdict = stored["verdict"]
    contestants = stored["optimizers"]
    fresh = {name: loading.fresh_runs(reader, record, each["run_ids"]) for name, each in contestants.items()}
    report = store / "comparisons" / record.tags[KEY] / "report" / "report.html"
    recorded = store / "artifacts" / record.run_id / "artifacts" / report.name
    return CompareResult(
        verdict=verdict["text"],
        best=verdict["best"],
        params={name: each["params"] for name, each in contestants.items()},
        report=recorded if recorded.exists() else report,
        run_id=record.run_id,
        curves=stacked([curves_frame(run, optimizer=name, seed=run.seed) for name in fresh for run in fresh[name]]),
        largest_class_share=stored.get("largest_class_share"),
        scope=verdict.get("scope", "settings"),
        remarks=tuple(verdict.get("remarks", ())),
        trials=stacked(
            [trials_frame(t, name) for name, each in contestants.items() for t in loading.tunings_of(reader, each)]
        ),
        model_run_ids={name: each.get("model_run_id") for name, each in contestants.items()},
        _predictors={n: loading.predictor_of(reader, contestants[n].get("model_run_id")) for n in verdict["ranking"]},
    )
