"""Following a store that was moved or copied.

MLflow keeps absolute addresses, so a copy would read and write the original's files. The database may also hold
other people's runs, or be theirs altogether. Only rows that this program wrote are changed, and only after a move.
"""

import contextlib
import sqlite3
from pathlib import Path
from urllib.parse import urlparse
from urllib.request import url2pathname

from pipeline.storage.store import digest
from pipeline.tracking.database import FILE, artifact_root, transaction
from pipeline.tracking.schema import KEY
from tasks.cache import cache_dir

OWN_EXPERIMENT = "pipeline.format"  # a tag. An experiment without it can still be known by its runs
_OUR_RUNS = f"""
    artifact_uri = :old || '/' || run_uuid || '/artifacts'
    AND EXISTS (SELECT 1 FROM tags WHERE tags.run_uuid = runs.run_uuid AND key = '{KEY}')
"""
_MOVE_OUR_MODELS = f"""
    UPDATE logged_models SET artifact_location = :new || '/models/' || model_id || '/artifacts'
    WHERE artifact_location = :old || '/models/' || model_id || '/artifacts'
    AND model_id IN (SELECT model_id FROM logged_model_tags WHERE tag_key = '{KEY}')
"""


def follow_move(store: Path, path: Path | None = None) -> None:
    """In the store's database, or in a copy of it at `path`."""
    with transaction(path or store / FILE) as database:
        for experiment, old in _left_behind(database, store):
            values = {"experiment": experiment, "old": old, "new": artifact_root(store)}
            database.execute(
                "UPDATE experiments SET artifact_location = :new WHERE experiment_id = :experiment", values
            )
            database.execute(
                f"UPDATE runs SET artifact_uri = :new || '/' || run_uuid || '/artifacts' WHERE {_OUR_RUNS}", values
            )
            if database.execute("SELECT 1 FROM sqlite_master WHERE name = 'logged_models'").fetchone():
                database.execute(_MOVE_OUR_MODELS, values)
            # The Default experiment came with the database. Once someone has used it, it is theirs.
            database.execute(
                "UPDATE experiments SET artifact_location = :new || '/0' WHERE artifact_location = :old || '/0' "
                "AND NOT EXISTS (SELECT 1 FROM runs WHERE runs.experiment_id = experiments.experiment_id)",
                values,
            )


def for_viewing(store: Path) -> Path:
    """A database whose addresses hold, without a write to the store: its own, or after a move a copy."""
    with transaction(store / FILE) as database:
        if not _left_behind(database, store):
            return store / FILE
        copy = cache_dir() / "views" / f"{digest(str(store))[:16]}.db"
        copy.parent.mkdir(parents=True, exist_ok=True)
        with contextlib.closing(sqlite3.connect(copy)) as target:
            database.backup(target)
    follow_move(store, copy)
    return copy


def _left_behind(database: sqlite3.Connection, store: Path) -> list[tuple[int, str]]:
    """Our experiments whose files came here with the store, each with the address that it still has."""
    elsewhere = database.execute(
        "SELECT experiment_id, artifact_location, EXISTS (SELECT 1 FROM experiment_tags tags "
        "WHERE tags.experiment_id = experiments.experiment_id AND key = ?) "
        "FROM experiments WHERE artifact_location LIKE 'file://%/artifacts' AND artifact_location != ?",
        [OWN_EXPERIMENT, artifact_root(store)],
    )
    found = []
    for experiment, old, is_tagged in elsewhere.fetchall():
        folder = Path(url2pathname(urlparse(old).path))
        if folder.resolve() == (store / "artifacts").resolve():
            continue  # the same place by another name
        values = {"experiment": experiment, "old": old}
        ours = database.execute(f"SELECT run_uuid FROM runs WHERE experiment_id = :experiment AND {_OUR_RUNS}", values)
        if any((store / "artifacts" / run).is_dir() for (run,) in ours.fetchall()) or (
            is_tagged and not folder.exists()
        ):
            found.append((experiment, old))
    return found
