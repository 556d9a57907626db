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
    """Delete the folders in which a study's runs saved their files, except those that are still of use.

    The best trial and all runs of the selected hyperparameters keep their folders. So does an interrupted run, which
    has no result in its log, since a later command may resume it. `home` says where the study's runs keep their files.
    """
    best = home.files(study.best.params, study.best.seed).folder if study.best else None
    selected_prefix = home.prefix(study.selection.params) if study.selection else None
    for folder in home.folder.glob("*/"):
        is_kept = folder == best or (selected_prefix and folder.name.startswith(selected_prefix))
        if folder.is_dir() and not is_kept and RunFiles(folder).read_log().result:
            shutil.rmtree(folder, ignore_errors=True)


@contextlib.contextmanager
def single_run_folder(stem: Path) -> Iterator[Path]:
    """Lock and yield a folder for a single training run, named STEM-1, STEM-2 and so on.

    It is the first one that holds no finished run and that no other command has locked. Repeating a command therefore
    resumes an interrupted run, but starts a new run after a finished one.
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
