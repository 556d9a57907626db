"""A recorded study as an Optuna study in memory, and its report. Nothing is written."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from pipeline.analysis.outcomes import RunResult
from pipeline.search.journal import JOURNAL_FILE, read_journal
from pipeline.search.optuna_trials import in_memory_study, spanning_distributions
from pipeline.tracking.reading import Reader, RecordedRun
from pipeline.tracking.schema import COMPUTATION, KEY
from pipeline.workflows.loading import read_search
from pipeline.workflows.study_reports import PAGE, Page

if TYPE_CHECKING:
    import optuna


def read_optuna_study(record: RecordedRun, trials: Mapping[int, RunResult], store: Path) -> "optuna.Study":
    """Return the study of the MLflow run `record`, given the `trials` that MLflow has, by number.

    The study's journal is preferred if it is in the store, since it has the search ranges, and any trials that were
    deleted in MLflow.
    """
    name = record.tags[KEY]
    search = read_search(record)
    seed = next(iter(trials.values())).seed
    stored, distributions = read_journal(
        store / "studies" / name / JOURNAL_FILE, record.tags.get(COMPUTATION, ""), seed
    )
    if len(stored) <= max(trials):
        return in_memory_study(name, trials, search, spanning_distributions(trials))
    with_ids = {
        number: dataclasses.replace(trial, run_id=trials[number].run_id if number in trials else "")
        for number, trial in enumerate(stored[: max(trials) + 1])
    }
    return in_memory_study(name, with_ids, search, distributions)


def read_page(reader: Reader, record: RecordedRun, store: Path) -> Page:
    """Return the report that was uploaded to a study's run. It has a path only if the artifacts are in the store."""
    content = reader.read_artifact(record.run_id, PAGE) or b""
    path = store / "artifacts" / record.run_id / "artifacts" / PAGE
    return Page(path if path.is_file() else None, content.decode(errors="replace"))
