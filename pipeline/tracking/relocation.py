"""The repair of artifact URIs in a store that was moved or copied.

MLflow keeps absolute URIs, so a copy would read and write the original's files. The database may also hold other
people's runs, or be theirs altogether. Only rows that this program wrote are changed, and only after a move.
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

# Marks an experiment that this program created. One without it can still be recognized by its runs.
PIPELINE_EXPERIMENT_TAG = "pipeline.format"
# An SQL condition for the runs that this program wrote, and whose artifacts are still recorded under the root `:old`.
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
    """Update the absolute artifact URIs in MLflow's database after the store's folder has been moved or copied.

    Only the experiments, runs and models that this program wrote are changed. The database is the store's own, or the
    copy of it at `path` if that is given.
    """
    with transaction(path or store / FILE) as database:
        for experiment_id, old_root in _find_moved_experiments(database, store):
            values = {"experiment": experiment_id, "old": old_root, "new": artifact_root(store)}
            database.execute(
                "UPDATE experiments SET artifact_location = :new WHERE experiment_id = :experiment", values
            )
            database.execute(
                f"UPDATE runs SET artifact_uri = :new || '/' || run_uuid || '/artifacts' WHERE {_OUR_RUNS}", values
            )
            if database.execute("SELECT 1 FROM sqlite_master WHERE name = 'logged_models'").fetchone():
                database.execute(_MOVE_OUR_MODELS, values)
            # The Default experiment came with the database. It is updated only if nobody has put runs in it.
            database.execute(
                "UPDATE experiments SET artifact_location = :new || '/0' WHERE artifact_location = :old || '/0' "
                "AND NOT EXISTS (SELECT 1 FROM runs WHERE runs.experiment_id = experiments.experiment_id)",
                values,
            )


def database_for_viewing(store: Path) -> Path:
    """Return the path of a database for the MLflow UI to show, without writing to the store.

    Normally that is the store's own database. If the store's folder has been moved, the absolute artifact URIs in it
    are wrong, so a corrected copy is made in the cache.
    """
    with transaction(store / FILE) as database:
        if not _find_moved_experiments(database, store):
            return store / FILE
        copy = cache_dir() / "views" / f"{digest(str(store))[:16]}.db"
        copy.parent.mkdir(parents=True, exist_ok=True)
        with contextlib.closing(sqlite3.connect(copy)) as target:
            database.backup(target)
    follow_move(store, copy)
    return copy


def _find_moved_experiments(database: sqlite3.Connection, store: Path) -> list[tuple[int, str]]:
    """Return the ID and the old artifact root of each experiment that was moved or copied along with the store.

    Such an experiment's recorded root is not the store's present `artifacts` folder. In addition, either the files of
    its runs are found in that folder, or this program created the experiment and the recorded root no longer exists.
    """
    candidates = database.execute(
        "SELECT experiment_id, artifact_location, EXISTS (SELECT 1 FROM experiment_tags tags "
        "WHERE tags.experiment_id = experiments.experiment_id AND key = ?) "
        "FROM experiments WHERE artifact_location LIKE 'file://%/artifacts' AND artifact_location != ?",
        [PIPELINE_EXPERIMENT_TAG, artifact_root(store)],
    )
    moved = []
    for experiment_id, old_root, is_ours in candidates.fetchall():
        old_folder = Path(url2pathname(urlparse(old_root).path))
        if old_folder.resolve() == (store / "artifacts").resolve():
            continue  # the same place by another name
        run_ids = database.execute(
            f"SELECT run_uuid FROM runs WHERE experiment_id = :experiment AND {_OUR_RUNS}",
            {"experiment": experiment_id, "old": old_root},
        ).fetchall()
        has_files_here = any((store / "artifacts" / run_id).is_dir() for (run_id,) in run_ids)
        if has_files_here or (is_ours and not old_folder.exists()):
            moved.append((experiment_id, old_root))
    return moved
