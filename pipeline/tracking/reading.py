"""Read-only access to recorded runs.

A store's database is read directly with SQLite, since importing MLflow takes seconds. Any other goes through MLflow.
"""

import contextlib
import sqlite3
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pipeline.tracking import database
from pipeline.tracking.connecting import describe_location, every_page, explain_failures
from pipeline.tracking.dashboard import VIEW_TAG
from pipeline.tracking.run_client import RunClient
from pipeline.tracking.schema import Curves, is_unfinished
from tasks.errors import InputError

# The params of a study that say what it was tuned for.
SEARCH_PARAMS = tuple(
    f"search.{key}" for key in ("criterion", "metric", "direction", "reduce", "target", "target_measure")
)
# The direct reader fetches only these params, and all tags but these.
_READ_PARAMS = ("task.l2", "l2", "seed", "passes", "studies", "suite", *SEARCH_PARAMS)
_SKIPPED_TAGS = ("pipeline.config", "pipeline.environment", "pipeline.files")
_TAGGED_RUN_IDS = "SELECT run_uuid FROM tags WHERE key = ? AND value = ?"


@dataclass(frozen=True)
class RecordedRun:
    """An MLflow run that has not been deleted, as a `Reader` returns it."""

    run_id: str
    experiment_id: str
    name: str
    status: str  # MLflow's: RUNNING, FINISHED, FAILED or KILLED
    timestamp_ms: int  # since 1970, of its end or else its start
    start_ms: int | None = None
    tags: dict[str, str] = field(default_factory=dict)  # the longest ones may be left out
    params: dict[str, str] = field(default_factory=dict)  # those that nobody reads may be left out
    finals: dict[str, float] = field(default_factory=dict)  # the last value of each metric

    @property
    def is_unfinished(self) -> bool:
        """Whether the run is still waiting for its result to be recorded."""
        return is_unfinished(self.status, self.tags)


class Reader(ABC):
    """Read-only access to the recorded runs of all active experiments."""

    location: str  # of the record, for messages

    @abstractmethod
    def runs_with_tag(self, tag: str, value: str) -> list[RecordedRun]:
        """Return the runs whose `tag` has this value."""

    @abstractmethod
    def curves(self, record: RecordedRun) -> Curves:
        """Return all of a run's metrics, by name and step."""

    @abstractmethod
    def read_artifact(self, run_id: str, path: str) -> bytes | None:
        """Return the content of one of a run's artifacts, or None if it cannot be read."""

    @abstractmethod
    def views(self) -> set[tuple[str, str]]:
        """Return the experiment ID and the key of each saved view of the UI."""


@contextlib.contextmanager
def open_reader(store: Path, tracking_uri: str | None) -> Iterator[Reader]:
    """Yield a reader of the runs at `tracking_uri`, or else in the store.

    A store with no database, and any error of MLflow or SQLite inside the context, raise `InputError`.
    """
    store, tracking_uri = database.resolve_destination(store, tracking_uri)
    if not tracking_uri and not (store / database.FILE).is_file():
        advice = "run python -m pipeline.compare first, or set store=, or tracking_uri= if you record on a server"
        raise InputError(f"nothing is recorded in {store}; {advice}")
    where = describe_location(store, tracking_uri)
    with explain_failures(where), contextlib.ExitStack() as stack:
        reader: Reader
        if tracking_uri:
            reader = _MlflowReader(RunClient(store, tracking_uri, only_reads=True))
        else:
            reader = _SqliteReader(store, stack)
        reader.location = where
        yield reader


class _SqliteReader(Reader):
    """The reader that queries MLflow's tables in the store's SQLite file. `stack` closes its connection."""

    def __init__(self, store: Path, stack: contextlib.ExitStack) -> None:
        self._store = store
        read_only_uri = f"{(store / database.FILE).as_uri()}?mode=ro"
        connection = sqlite3.connect(read_only_uri, uri=True, timeout=120)
        self._database = stack.enter_context(contextlib.closing(connection))

    def runs_with_tag(self, tag: str, value: str) -> list[RecordedRun]:
        """Return the active runs whose `tag` has this value, with only the tags and params that readers need."""
        rows = self._database.execute(
            "SELECT run_uuid, CAST(experiment_id AS TEXT), runs.name, status, coalesce(end_time, start_time), "
            "start_time "
            "FROM runs JOIN experiments USING (experiment_id) "
            f"WHERE run_uuid IN ({_TAGGED_RUN_IDS}) AND runs.lifecycle_stage = 'active' "
            "AND experiments.lifecycle_stage = 'active'",
            (tag, value),
        )
        runs = [RecordedRun(*row) for row in rows]
        if not runs:
            return []
        tags = self._read_key_values("tags", f"NOT IN {_SKIPPED_TAGS}", tag, value)
        params = self._read_key_values("params", f"IN {_READ_PARAMS}", tag, value)
        last_values = self._read_key_values("latest_metrics", "IS NOT NULL", tag, value)
        for run in runs:
            run.tags.update(tags[run.run_id])
            run.params.update(params[run.run_id])
            run.finals.update(last_values[run.run_id])
        return runs

    def curves(self, record: RecordedRun) -> Curves:
        """Return a run's metrics by name and step. Where a step was logged twice, the later value counts."""
        curves: Curves = defaultdict(dict)
        query = "SELECT key, step, value FROM metrics WHERE run_uuid = ? ORDER BY timestamp"
        for name, step, value in self._database.execute(query, (record.run_id,)):
            curves[name][step] = value
        return dict(curves)

    def read_artifact(self, run_id: str, path: str) -> bytes | None:
        # The run's recorded artifact URI is not used, since it may be from before the store was moved.
        with contextlib.suppress(OSError):
            return (self._store / "artifacts" / run_id / "artifacts" / path).read_bytes()
        return None

    def views(self) -> set[tuple[str, str]]:
        """Return the experiment ID and key of each saved view of the UI, which MLflow keeps as an experiment tag."""
        rows = self._database.execute(
            "SELECT experiment_id, key FROM experiment_tags JOIN experiments USING (experiment_id) "
            f"WHERE lifecycle_stage = 'active' AND key LIKE '{VIEW_TAG}%'"
        )
        return {(str(experiment_id), tag.removeprefix(VIEW_TAG)) for experiment_id, tag in rows}

    def _read_key_values(
        self, table: str, key_condition: str, tag: str, tag_value: str
    ) -> defaultdict[str, dict[str, Any]]:
        """Read one of MLflow's key-value tables for the runs whose `tag` is `tag_value`, by run ID and then by key.

        `key_condition` is the SQL that follows the column `key` in the WHERE clause, such as "IS NOT NULL".
        """
        # The unary plus stops SQLite from using an index on `key`, which is slow when there are many trials.
        query = (
            f"SELECT run_uuid, key, value FROM {table} WHERE run_uuid IN ({_TAGGED_RUN_IDS}) AND +key {key_condition}"
        )
        by_run: defaultdict[str, dict[str, Any]] = defaultdict(dict)
        for run_id, key, value in self._database.execute(query, (tag, tag_value)):
            by_run[run_id][key] = value
        return by_run


class _MlflowReader(Reader):
    """The reader that goes through MLflow's client, for a server or any database other than a store's."""

    def __init__(self, client: RunClient) -> None:
        self._client = client
        self._experiments = list(every_page(client.mlflow.search_experiments))

    def runs_with_tag(self, tag: str, value: str) -> list[RecordedRun]:
        experiment_ids = [experiment.experiment_id for experiment in self._experiments]
        return [
            RecordedRun(
                run_id=run.info.run_id,
                experiment_id=run.info.experiment_id,
                name=run.info.run_name,
                status=run.info.status,
                timestamp_ms=run.info.end_time or run.info.start_time,
                start_ms=run.info.start_time,
                tags=run.data.tags,
                params=run.data.params,
                finals=run.data.metrics,
            )
            for run in self._client.search(experiment_ids, tag, value)
        ]

    def curves(self, record: RecordedRun) -> Curves:
        """Return a run's metrics by name and step. `record.finals` has the name of every metric."""
        return {name: self._client.curve(record.run_id, name) for name in record.finals}

    def read_artifact(self, run_id: str, path: str) -> bytes | None:
        return self._client.read_artifact(run_id, path)

    def views(self) -> set[tuple[str, str]]:
        """Return the experiment ID and key of each saved view of the UI, which MLflow keeps as an experiment tag."""
        views = set()
        for experiment in self._experiments:
            for tag in experiment.tags:
                if tag.startswith(VIEW_TAG):
                    views.add((experiment.experiment_id, tag.removeprefix(VIEW_TAG)))
        return views
