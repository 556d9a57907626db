"""The store's own SQLite file: creating it, following a store that moved, and adding many runs at once."""

import contextlib
import importlib.metadata
import os
import sqlite3
import tempfile
import time
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path

from pipeline.storage.store import locked, write_atomically
from pipeline.tracking.entries import Entry
from tasks.cache import cache_dir

_SECONDS_TO_WAIT = 120  # for another command's write
_COLUMNS = {
    "runs": "run_uuid name experiment_id artifact_uri start_time end_time user_id status lifecycle_stage "
    "source_type source_name entry_point_name source_version",
    "params": "run_uuid key value",
    "tags": "run_uuid key value",
    "metrics": "run_uuid key step value timestamp is_nan",
    "latest_metrics": "run_uuid key step value timestamp is_nan",
}


def uri(path: Path) -> str:
    escaped = path.as_posix().replace("%", "%25").replace("?", "%3F")
    return f"sqlite:///{escaped}?timeout={_SECONDS_TO_WAIT}"


def artifact_root(store: Path) -> str:
    return (store / "artifacts").as_uri()


def prepare(store: Path) -> Path:
    """The database appears whole or not at all, so neither a kill nor a second command finds half a schema."""
    path = store / "mlflow.db"
    if not path.exists():
        with locked(store):
            if not path.exists():
                write_atomically(path, _empty_database())
    if os.access(path, os.W_OK):
        _follow_move(path, artifact_root(store))
    return path


def _empty_database() -> bytes:
    """MLflow's migrations take seconds, so their result is kept for the next new store."""
    template = cache_dir() / f"mlflow-{importlib.metadata.version('mlflow')}-empty.db"
    with contextlib.suppress(OSError):
        return template.read_bytes()
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "mlflow.db"
        SqlAlchemyStore(uri(path), artifact_root(Path(folder))).engine.dispose()
        content = path.read_bytes()
    with contextlib.suppress(OSError):
        write_atomically(template, content)
    return content


def _follow_move(path: Path, root: str) -> None:
    """MLflow keeps absolute paths. Without this, a copied store would read and write the original's files."""
    with _transaction(path) as database:
        (default,) = database.execute("SELECT artifact_location FROM experiments WHERE experiment_id = 0").fetchone()
        old = default.removesuffix("/0")
        if old == root or not old.endswith("/artifacts"):
            return
        for table, column in (("experiments", "artifact_location"), ("runs", "artifact_uri")):
            database.execute(
                f"UPDATE {table} SET {column} = :new || substr({column}, length(:old) + 1) "
                f"WHERE substr({column}, 1, length(:old)) = :old",
                {"old": old, "new": root},
            )


def accepts_bulk(path: Path) -> bool:
    """Whether MLflow's tables are as `add_runs` knows them. If not, MLflow's slower client does the writing."""
    with _transaction(path) as database:
        for table, columns in _COLUMNS.items():
            found = database.execute(f"PRAGMA table_info({table})").fetchall()
            required = {name for _, name, _, not_null, default, _ in found if not_null and default is None}
            if not required <= set(columns.split()) <= {column[1] for column in found}:
                return False
    return True


def add_runs(path: Path, experiment: str, artifacts: str, entries: Sequence[Entry], tags: dict[str, str]) -> list[str]:
    """Finished runs in one transaction. MLflow's client needs several for each run, and is far slower."""
    now = int(time.time() * 1000)
    rows: dict[str, list[tuple[object, ...]]] = {table: [] for table in _COLUMNS}
    run_ids = [uuid.uuid4().hex for _ in entries]
    for run, entry in zip(run_ids, entries, strict=True):
        place = (experiment, f"{artifacts}/{run}/artifacts")
        rows["runs"].append((run, entry.name, *place, now, now, "unknown", "FINISHED", "active", "UNKNOWN", "", "", ""))
        rows["params"] += [(run, *item) for item in entry.params.items()]
        rows["tags"] += [(run, *item) for item in (tags | entry.tags | {"mlflow.runName": entry.name}).items()]
        for name, values in entry.metrics.items():
            points = [(run, name, step, value, now, False) for step, value in sorted(values.items())]
            rows["metrics"] += points
            rows["latest_metrics"] += points[-1:]
    with _transaction(path) as database:
        for table, columns in _COLUMNS.items():
            names = columns.split()
            statement = f"INSERT INTO {table} ({', '.join(names)}) VALUES ({', '.join('?' * len(names))})"
            database.executemany(statement, rows[table])
    return run_ids


@contextlib.contextmanager
def _transaction(path: Path) -> Iterator[sqlite3.Connection]:
    with contextlib.closing(sqlite3.connect(path, timeout=_SECONDS_TO_WAIT)) as database, database:
        yield database
