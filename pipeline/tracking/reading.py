"""Reading the record, without a write. A store's own database is read directly, as importing MLflow takes seconds."""

import contextlib
import sqlite3
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from pipeline.tracking import database
from pipeline.tracking.client import Client, every_page
from pipeline.tracking.connecting import failures_explained, location
from pipeline.tracking.dashboard import VIEW_TAG
from tasks.errors import InputError

Curves = dict[str, dict[int, float]]  # by metric and step
_PARAMS = ("task.l2", "l2", "seed", "passes", "studies", "suite")
_LONG_TAGS = ("pipeline.config", "pipeline.environment", "pipeline.files")


@dataclass(frozen=True)
class Record:
    """A run that has not been deleted. It may lack its longest tags, and the params that nobody reads."""

    run_id: str
    experiment_id: str
    name: str
    status: str
    milliseconds: int  # since 1970, of its end or else its start
    tags: dict[str, str] = field(default_factory=dict)
    params: dict[str, str] = field(default_factory=dict)
    finals: dict[str, float] = field(default_factory=dict)


class Reader(ABC):
    location: str

    @abstractmethod
    def tagged(self, tag: str, value: str) -> list[Record]: ...

    @abstractmethod
    def curves(self, record: Record) -> Curves: ...

    @abstractmethod
    def file(self, run_id: str, path: str) -> bytes | None: ...

    @abstractmethod
    def views(self) -> set[tuple[str, str]]:
        """The experiment and the key of each saved view."""


@contextlib.contextmanager
def reading(store: Path, tracking_uri: str | None) -> Iterator[Reader]:
    store, tracking_uri = database.located(store, tracking_uri)
    if not tracking_uri and not (store / database.FILE).is_file():
        advice = "run python -m pipeline.compare first, or set store=, or tracking_uri= if you record on a server"
        raise InputError(f"nothing is recorded in {store}; {advice}")
    with failures_explained(where := location(store, tracking_uri)), contextlib.ExitStack() as stack:
        reader = _ThroughMlflow(Client(store, tracking_uri, only_reads=True)) if tracking_uri else _Direct(store, stack)
        reader.location = where
        yield reader


class _Direct(Reader):
    def __init__(self, store: Path, stack: contextlib.ExitStack) -> None:
        self._store = store
        address = f"{(store / database.FILE).as_uri()}?mode=ro"
        self._database = stack.enter_context(contextlib.closing(sqlite3.connect(address, uri=True, timeout=120)))

    def tagged(self, tag: str, value: str) -> list[Record]:
        wanted = "SELECT run_uuid FROM tags WHERE key = ? AND value = ?"
        rows = self._database.execute(
            "SELECT run_uuid, CAST(experiment_id AS TEXT), runs.name, status, coalesce(end_time, start_time) "
            "FROM runs JOIN experiments USING (experiment_id) "
            f"WHERE run_uuid IN ({wanted}) AND runs.lifecycle_stage = 'active' "
            "AND experiments.lifecycle_stage = 'active'",
            (tag, value),
        )
        records = {row[0]: Record(*row) for row in rows}
        for part, table, keys in (
            ("tags", "tags", f"NOT IN {_LONG_TAGS}"),
            ("params", "params", f"IN {_PARAMS}"),
            ("finals", "latest_metrics", "IS NOT NULL"),
        ):
            # The plus keeps SQLite from scanning the table by key, which is slow beside many trials.
            query = f"SELECT run_uuid, key, value FROM {table} WHERE run_uuid IN ({wanted}) AND +key {keys}"
            for run_id, key, found in self._database.execute(query, (tag, value)) if records else ():
                if run_id in records:
                    getattr(records[run_id], part)[key] = found
        return list(records.values())

    def curves(self, record: Record) -> Curves:
        curves: Curves = defaultdict(dict)
        query = "SELECT key, step, value FROM metrics WHERE run_uuid = ? ORDER BY timestamp"
        for name, step, value in self._database.execute(query, (record.run_id,)):
            curves[name][step] = value
        return dict(curves)

    def file(self, run_id: str, path: str) -> bytes | None:
        """By its place in the store, as its address may be from before a move."""
        with contextlib.suppress(OSError):
            return (self._store / "artifacts" / run_id / "artifacts" / path).read_bytes()
        return None

    def views(self) -> set[tuple[str, str]]:
        query = "SELECT experiment_id, key FROM experiment_tags JOIN experiments USING (experiment_id) "
        rows = self._database.execute(f"{query} WHERE lifecycle_stage = 'active' AND key LIKE '{VIEW_TAG}%'")
        return {(str(experiment), key.removeprefix(VIEW_TAG)) for experiment, key in rows}


class _ThroughMlflow(Reader):
    def __init__(self, client: Client) -> None:
        self._client = client
        self._experiments = list(every_page(client.mlflow.search_experiments))

    def tagged(self, tag: str, value: str) -> list[Record]:
        runs = self._client.search([each.experiment_id for each in self._experiments], tag, value)
        return [
            Record(info.run_id, info.experiment_id, info.run_name, info.status, info.end_time or info.start_time, *data)
            for info, *data in ((run.info, run.data.tags, run.data.params, run.data.metrics) for run in runs)
        ]

    def curves(self, record: Record) -> Curves:
        return {name: self._client.curve(record.run_id, name) for name in record.finals}

    def file(self, run_id: str, path: str) -> bytes | None:
        return self._client.file(run_id, path)

    def views(self) -> set[tuple[str, str]]:
        tags: Sequence[tuple[str, str]] = [(each.experiment_id, tag) for each in self._experiments for tag in each.tags]
        return {(experiment, tag.removeprefix(VIEW_TAG)) for experiment, tag in tags if tag.startswith(VIEW_TAG)}
