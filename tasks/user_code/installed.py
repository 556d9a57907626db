"""The distinction between the files of installed libraries and the user's own."""

import csv
import functools
import re
from pathlib import Path, PurePosixPath


def is_installed(path: str | Path) -> bool:
    """Return whether a file or folder belongs to an installed library, so that it is not the user's.

    It does if it lies in site-packages, or if an installer has recorded it, as `pip install --target` does. An editable
    install records only a pointer to the project, whose files therefore remain the user's.
    """
    if re.search(r"(site|dist)-packages", str(path)):
        return True
    path = Path(path).absolute()
    return any(path.relative_to(folder).as_posix() in _recorded_paths(folder) for folder in path.parents)


def _recorded_paths(folder: Path) -> frozenset[str]:
    """Return the relative paths of the files and folders that were installed into a folder."""
    try:
        return _read_records(folder, folder.stat().st_mtime_ns)
    except (OSError, ValueError, csv.Error):  # without a readable record, all that is there counts as the user's
        return frozenset()


@functools.cache
def _read_records(folder: Path, _modified: int) -> frozenset[str]:
    """Return the relative paths of all files and folders that the RECORD files of a folder's distributions list.

    `_modified`, the folder's modification time, is only part of the cache key, so that a later install is noticed.
    """
    files: set[str] = set()
    for record in folder.glob("*.dist-info/RECORD"):
        rows = csv.reader(record.read_text(encoding="utf-8").splitlines())
        files.update(row[0] for row in rows if row)
    direct_parents = {file.rpartition("/")[0] for file in files}
    folders = {str(above) for parent in direct_parents for above in PurePosixPath(parent).parents}
    return frozenset(files | direct_parents | folders)
