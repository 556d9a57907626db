"""The store's own SQLite file: creating it, and adding many runs at once."""

import contextlib
import importlib.metadata
import sqlite3
import tempfile
import time
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path
from urllib.parse import unquote

from pipeline.storage.store import is_store, locked, write_atomically
from pipeline.tracking.schema import Entry
from tasks.cache import cache_dir

FILE = "mlflow.db"
_SECONDS_TO_WAIT = 120  # for another command's write
_CACHE_KILOBYTES = 64_000  # at most; a transaction that outgrows it writes pages twice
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
    # MLflow keeps a connection for each address, so a file that takes the place of a deleted one needs its own.
    file_number = path.stat().st_ino if path.exists() else 0
    return f"sqlite:///{escaped}?timeout={_SECONDS_TO_WAIT}.{file_number}"


def artifact_root(store: Path) -> str:
    return (store / "artifacts").as_uri()


def local_file(tracking_uri: str) -> Path | None:
    """The file of an SQLite address."""
    if not tracking_uri.startswith("sqlite:///"):
        return None
    return Path(unquote(tracking_uri.removeprefix("sqlite:///").partition("?")[0])).resolve()


def store_of(tracking_uri: str | None) -> Path | None:
    """The store whose own database this address names, if any."""
    path = local_file(tracking_uri) if tracking_uri else None
    return path.parent if path and path.name == FILE and is_store(path.parent) else None


def located(store: Path, tracking_uri: str | None) -> tuple[Path, str | None]:
    """An address that names a store's own database stands for that store."""
    return (home, None) if (home := store_of(tracking_uri)) else (store, tracking_uri)


def prepare(store: Path) -> Path:
    """The database appears whole or not at all, so neither a kill nor a second command finds half a schema."""
    path = store / FILE
    if not path.exists():
        with locked(store):
            if not path.exists():
                write_atomically(path, _new_database(store))
    return path


def _new_database(store: Path) -> bytes:
    """MLflow's migrations take seconds, so their result is kept for the next new store."""
    template = cache_dir() / f"mlflow-{importlib.metadata.version('mlflow')}-empty.db"
    with contextlib.suppress(OSError, MemoryError, sqlite3.Error):
        return _settled_in(store, template.read_bytes())
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / FILE
        SqlAlchemyStore(uri(path), artifact_root(Path(folder))).engine.dispose()
        content = path.read_bytes()
    with contextlib.suppress(OSError):
        write_atomically(template, content)
    return _settled_in(store, content)


def _settled_in(store: Path, empty: bytes) -> bytes:
    """Through a file, since some builds of SQLite cannot take a database as bytes."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, FILE)).write_bytes(empty)
        with contextlib.closing(sqlite3.connect(path)) as database, database:
            database.execute("PRAGMA synchronous = OFF")
            if database.execute("PRAGMA quick_check").fetchone() != ("ok",):
                raise sqlite3.DatabaseError("the template is damaged")
            database.execute("UPDATE experiments SET artifact_location = ?", [f"{artifact_root(store)}/0"])
        return path.read_bytes()


def accepts_bulk(path: Path) -> bool:
    """Whether MLflow's tables are as `add_runs` knows them. If not, MLflow's slower client does the writing."""
    with transaction(path) as database:
        for table, columns in _COLUMNS.items():
            found = database.execute(f"PRAGMA table_info({table})").fetchall()
            required = {name for _, name, _, not_null, default, _ in found if not_null and default is None}
            if not required <= set(columns.split()) <= {column[1] for column in found}:
                return False
    return True


def add_runs(path: Path, experiment: str, artifacts: str, entries: Sequence[Entry]) -> list[str]:
    """Finished runs in one transaction. MLflow's client needs several for each run, and is far slower."""
    now = int(time.time() * 1000)
    rows: dict[str, list[tuple[object, ...]]] = {table: [] for table in _COLUMNS}
    run_ids = [uuid.uuid4().hex for _ in entries]
    for run, entry in sorted(zip(run_ids, entries, strict=True)):  # in the order of the indexes
        place = (experiment, f"{artifacts}/{run}/artifacts")
        rows["runs"].append(
            (run, entry.name, *place, now, now, "unknown", entry.status, "active", "UNKNOWN", "", "", "")
        )
        rows["params"] += [(run, *item) for item in entry.params.items()]
        rows["tags"] += [(run, *item) for item in (entry.tags | {"mlflow.runName": entry.name}).items()]
        for name, values in entry.metrics.items():
            points = [(run, name, step, value, now, False) for step, value in sorted(values.items())]
            rows["metrics"] += points
            rows["latest_metrics"] += points[-1:]
    with transaction(path) as database:
        database.execute(f"PRAGMA cache_size = -{_CACHE_KILOBYTES}")
        for table, columns in _COLUMNS.items():
            names = columns.split()
            statement = f"INSERT INTO {table} ({', '.join(names)}) VALUES ({', '.join('?' * len(names))})"
            database.executemany(statement, rows[table])
    return run_ids


@contextlib.contextmanager
def transaction(path: Path) -> Iterator[sqlite3.Connection]:
    with contextlib.closing(sqlite3.connect(path, timeout=_SECONDS_TO_WAIT)) as database, database:
        yield database
