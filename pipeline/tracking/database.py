"""The store's SQLite file, which is an ordinary MLflow database: its URI, its creation, and fast inserts of runs.

The `Client` is the one that writes here, in the recorder's process or thread. When it is made, it calls `ensure_exists`
and `accepts_direct_inserts`. It then adds child runs with `insert_runs`, which fills MLflow's tables in one transaction
for hundreds of runs. `MlflowClient` needs several transactions for each run, and is far slower. Live runs are changed
here too, by `update_run`. `MlflowClient` is still used for all other writes, and for these too if the installed MLflow
has unexpected columns.

`insert_runs` does not look for duplicates: the client passes only the entries whose keys it did not find. A crash
leaves all the runs of a transaction or none, so the next command finds whole runs and adds the rest. Several commands
can share the file, and each waits for the others' transactions.
"""

import contextlib
import importlib.metadata
import sqlite3
import tempfile
import time
import uuid
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from urllib.parse import unquote

from pipeline.storage.store import is_store, locked
from pipeline.tracking.schema import Curves, Entry
from tasks.atomic_write import write_atomically
from tasks.cache import cache_dir

FILE = "mlflow.db"
_SECONDS_TO_WAIT = 120  # for another command's write
_CACHE_KILOBYTES = 64_000  # at most; a transaction that outgrows it writes pages twice
# By table, the columns that `insert_runs` fills, in the order of its rows.
_COLUMNS = {
    "runs": "run_uuid name experiment_id artifact_uri start_time end_time user_id status lifecycle_stage "
    "source_type source_name entry_point_name source_version",
    "params": "run_uuid key value",
    "tags": "run_uuid key value",
    "metrics": "run_uuid key step value timestamp is_nan",
    "latest_metrics": "run_uuid key step value timestamp is_nan",
}


def sqlite_uri(path: Path) -> str:
    """Return the URI by which MLflow opens an SQLite file."""
    escaped = path.as_posix().replace("%", "%25").replace("?", "%3F")
    # MLflow keeps a connection for each URI, so a file that takes the place of a deleted one needs another URI. The
    # inode number, written as the decimals of the timeout, makes it differ.
    inode = path.stat().st_ino if path.exists() else 0
    return f"sqlite:///{escaped}?timeout={_SECONDS_TO_WAIT}.{inode}"


def artifact_root(store: Path) -> str:
    """Return the URI of the folder in a store that holds its runs' artifacts."""
    return (store / "artifacts").as_uri()


def sqlite_file(tracking_uri: str) -> Path | None:
    """Return the file that an SQLite URI names, or None for any other URI."""
    if not tracking_uri.startswith("sqlite:///"):
        return None
    escaped_path = tracking_uri.removeprefix("sqlite:///").partition("?")[0]
    return Path(unquote(escaped_path)).resolve()


def store_at_uri(tracking_uri: str | None) -> Path | None:
    """Return the folder of the store whose database a tracking URI names, or None if it names anything else."""
    path = sqlite_file(tracking_uri) if tracking_uri else None
    if path and path.name == FILE and is_store(path.parent):
        return path.parent
    return None


def resolve_destination(store: Path, tracking_uri: str | None) -> tuple[Path, str | None]:
    """Return the results folder (the store) and the tracking URI under which runs are recorded.

    If `tracking_uri` points at the database inside a store, the answer is that store and no URI. Otherwise both
    arguments are returned unchanged.
    """
    if named_store := store_at_uri(tracking_uri):
        return named_store, None
    return store, tracking_uri


def ensure_exists(store: Path) -> Path:
    """Return the path of a store's database, which is created if it is missing.

    The file is written atomically and under a lock, so no command ever sees a half-created database.
    """
    path = store / FILE
    if not path.exists():
        with locked(store):
            if not path.exists():
                write_atomically(path, _new_database_content(store))
    return path


def _new_database_content(store: Path) -> bytes:
    """Return the bytes of an empty MLflow database for a store.

    MLflow's migrations take seconds, so their result is cached as a template for the next new store.
    """
    template = cache_dir() / f"mlflow-{importlib.metadata.version('mlflow')}-empty.db"
    with contextlib.suppress(OSError, MemoryError, sqlite3.Error):
        return _adapt_template(store, template.read_bytes())
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / FILE
        SqlAlchemyStore(sqlite_uri(path), artifact_root(Path(folder))).engine.dispose()
        content = path.read_bytes()
    with contextlib.suppress(OSError):
        write_atomically(template, content)
    return _adapt_template(store, content)


def _adapt_template(store: Path, template: bytes) -> bytes:
    """Return a copy of an empty MLflow database in which the Default experiment keeps its artifacts in `store`.

    The bytes are edited in a temporary file, since some builds of SQLite cannot open a database from memory. A damaged
    template raises `sqlite3.Error`.
    """
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, FILE)
        path.write_bytes(template)
        with contextlib.closing(sqlite3.connect(path)) as database, database:
            database.execute("PRAGMA synchronous = OFF")
            if database.execute("PRAGMA quick_check").fetchone() != ("ok",):
                raise sqlite3.DatabaseError("the template is damaged")
            database.execute("UPDATE experiments SET artifact_location = ?", [f"{artifact_root(store)}/0"])
        return path.read_bytes()


def accepts_direct_inserts(path: Path) -> bool:
    """Return whether MLflow's tables have every column that `insert_runs` fills, and require no other."""
    with transaction(path) as database:
        for table, columns in _COLUMNS.items():
            existing = set()
            required = set()
            for _, name, _, not_null, default, _ in database.execute(f"PRAGMA table_info({table})").fetchall():
                existing.add(name)
                if not_null and default is None:
                    required.add(name)
            if not required <= set(columns.split()) <= existing:
                return False
    return True


def insert_runs(path: Path, experiment_id: str, artifact_location: str, entries: Sequence[Entry]) -> list[str]:
    """Insert a run for each entry straight into MLflow's SQLite tables, and return the new IDs in the same order.

    All runs go into one transaction, which is far faster than `MlflowClient`. The fields of each row are in the order
    that `_COLUMNS` gives for its table.
    """
    now = int(time.time() * 1000)
    rows: dict[str, list[tuple[object, ...]]] = {table: [] for table in _COLUMNS}
    run_ids = [uuid.uuid4().hex for _ in entries]
    for run_id, entry in sorted(zip(run_ids, entries, strict=True)):  # inserting in index order is faster
        rows["runs"].append(
            (
                run_id,
                entry.name,
                experiment_id,
                f"{artifact_location}/{run_id}/artifacts",
                entry.start_ms or now,
                _end_time(entry, now),
                "unknown",  # user_id
                entry.status,
                "active",  # lifecycle_stage
                "UNKNOWN",  # source_type
                "",  # source_name
                "",  # entry_point_name
                "",  # source_version
            )
        )
        tags = entry.tags | {"mlflow.runName": entry.name}
        rows["params"] += [(run_id, name, value) for name, value in entry.params.items()]
        rows["tags"] += [(run_id, name, value) for name, value in tags.items()]
        for name, curve in entry.metrics.items():
            # The last field is `is_nan`.
            points = [(run_id, name, step, value, now, False) for step, value in sorted(curve.items())]
            rows["metrics"] += points
            rows["latest_metrics"] += points[-1:]
    with transaction(path) as database:
        # A transaction that outgrows the cache writes pages twice. The minus sign tells SQLite that the size is in KiB.
        database.execute(f"PRAGMA cache_size = -{_CACHE_KILOBYTES}")
        for table, columns in _COLUMNS.items():
            names = columns.split()
            placeholders = ", ".join("?" * len(names))
            database.executemany(f"INSERT INTO {table} ({', '.join(names)}) VALUES ({placeholders})", rows[table])
    return run_ids


def update_run(path: Path, run_id: str, entry: Entry, withdrawn: Sequence[Curves], old_tag: str) -> None:
    """Make a run in MLflow's SQLite file match `entry`, in one transaction.

    The run's name, tags, status and end time are overwritten, and any params and metric values that it lacks are added.
    Before that, the tag named `old_tag` and the `withdrawn` metric values are deleted. Those are values that no longer
    count, such as those of an interrupted attempt at the run.
    """
    tags = entry.tags | {"mlflow.runName": entry.name}
    with transaction(path) as database:
        database.execute(
            "UPDATE runs SET name = ?, status = ?, end_time = ? WHERE run_uuid = ?",
            (entry.name, entry.status, _end_time(entry, int(time.time() * 1000)), run_id),
        )
        database.execute("DELETE FROM tags WHERE run_uuid = ? AND key = ?", (run_id, old_tag))
        for conflict, table, values in (("REPLACE", "tags", tags), ("IGNORE", "params", entry.params)):
            database.executemany(
                f"INSERT OR {conflict} INTO {table} (run_uuid, key, value) VALUES (?, ?, ?)",
                [(run_id, name, value) for name, value in values.items()],
            )
        for curves in withdrawn:
            database.executemany(
                "DELETE FROM metrics WHERE run_uuid = ? AND key = ? AND step = ? AND value = ?",
                [(run_id, name, step, value) for name, curve in curves.items() for step, value in curve.items()],
            )
        _update_latest(database, run_id, {name for curves in withdrawn for name in curves})
        add_points(database, run_id, entry.metrics)


def add_points(database: sqlite3.Connection, run_id: str, curves: Curves) -> None:
    """Insert metric values for a run into MLflow's tables, skipping the steps at which a metric already has one."""
    now = int(time.time() * 1000)
    for name, curve in curves.items():
        query = "SELECT step FROM metrics WHERE run_uuid = ? AND key = ? AND step >= ?"
        logged_steps = {step for (step,) in database.execute(query, (run_id, name, min(curve, default=0)))}
        database.executemany(
            "INSERT INTO metrics (run_uuid, key, step, value, timestamp, is_nan) VALUES (?, ?, ?, ?, ?, 0)",
            [(run_id, name, step, value, now) for step, value in curve.items() if step not in logged_steps],
        )
    _update_latest(database, run_id, curves)


def _update_latest(database: sqlite3.Connection, run_id: str, names: Iterable[str]) -> None:
    """Rebuild a run's rows in `latest_metrics`, where MLflow keeps the last value of each of these metrics."""
    columns = ", ".join(_COLUMNS["latest_metrics"].split())
    for name in names:
        database.execute("DELETE FROM latest_metrics WHERE run_uuid = ? AND key = ?", (run_id, name))
        database.execute(
            f"INSERT INTO latest_metrics ({columns}) SELECT {columns} FROM metrics WHERE run_uuid = ? AND key = ? "
            "ORDER BY step DESC, timestamp DESC LIMIT 1",
            (run_id, name),
        )


def _end_time(entry: Entry, now: int) -> int | None:
    """Return the end of an entry's run in milliseconds, or None if it is still going on."""
    return None if entry.status == "RUNNING" else entry.end_ms or now


@contextlib.contextmanager
def transaction(path: Path) -> Iterator[sqlite3.Connection]:
    """Yield a connection to an SQLite file, commit unless there is an error, and close it."""
    with contextlib.closing(sqlite3.connect(path, timeout=_SECONDS_TO_WAIT)) as database, database:
        yield database
