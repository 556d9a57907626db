"""The folders of a user's loop's runs: which one a single run gets, and which are deleted when a study ends."""

import contextlib
import itertools
import shutil
from collections.abc import Iterator
from pathlib import Path

import filelock

from pipeline.analysis.outcomes import Study
from pipeline.engines.run_files import RunFiles
from pipeline.workflows.live_runs import RunHome


def delete_unselected(home: RunHome, study: Study) -> None:
    """Delete the folders of a study's ended runs, but for its best trial and the runs of its selected hyperparameters.

    An interrupted run keeps its folder, as a later command may go on with it.
    """
    best = home.files(study.best.params, study.best.seed).folder if study.best else None
    selected_prefix = home.prefix(study.selection.params) if study.selection else None
    for folder in home.folder.glob("*/"):
        is_kept = folder == best or (selected_prefix and folder.name.startswith(selected_prefix))
        if folder.is_dir() and not is_kept and RunFiles(folder).read_log().result:
            shutil.rmtree(folder, ignore_errors=True)


@contextlib.contextmanager
def single_run_folder(stem: Path) -> Iterator[Path]:
    """Hold the first of the folders STEM-1, STEM-2 and so on that has no ended run, and that no other command holds.

    So the same command goes on with an interrupted run, and makes a new one after a finished one.
    """
    stem.parent.mkdir(parents=True, exist_ok=True)
    for number in itertools.count(1):
        folder = Path(f"{stem}-{number}")
        lock = filelock.FileLock(f"{folder}.lock")
        try:
            lock.acquire(timeout=0)
        except filelock.Timeout:
            continue
        try:
            if not any(RunFiles(events.with_suffix("")).read_log().result for events in folder.glob("*.events")):
                yield folder
                return
        finally:
            lock.release()
            Path(lock.lock_file).unlink(missing_ok=True)
