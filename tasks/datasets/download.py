"""Downloading and unpacking of data files, so that each is either whole and verified, or absent."""

import os
import re
import shutil
import tarfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import BinaryIO

from filelock import FileLock

from tasks.atomic_write import atomic_file, remove_abandoned_files
from tasks.cache import cache_dir
from tasks.errors import InputError

# Says whether the file at a path is the expected one, by its checksum or its shape.
FileCheck = Callable[[Path], bool]


class DownloadFailed(InputError):
    """A failure to download or unpack a file. Its message is the end of a sentence that the caller begins."""


def download(
    name: str, sites: Sequence[str], target: Path, is_genuine: FileCheck, name_at_site: str | None = None
) -> None:
    """Download a file to `target` from the first site that delivers a copy which `is_genuine` accepts.

    If $PIPELINE_MIRROR is set, only that server is tried. `name` is the file's path inside a local data folder, and a
    mirror uses the same paths. The publisher's `sites` are asked for `name_at_site` instead, if that is given.
    """
    from tasks.datasets.transfer import describe_failure, transfer

    mirror = os.environ.get("PIPELINE_MIRROR")
    if mirror:
        urls = [f"{mirror.rstrip('/')}/{name}"]
    else:
        urls = [f"{site.rstrip('/')}/{name_at_site or name}" for site in sites]
    failures = []
    for url in urls:
        try:
            _write_verified(target, partial(transfer, url), is_genuine)
            return
        except (OSError, ValueError) as error:
            failures.append(f"{_without_password(url)} ({describe_failure(error) or _describe_local_failure(error)})")
    raise DownloadFailed(f"could not be downloaded from {' or '.join(failures)}")


def unpack(archive: Path, folder: Path, wanted: dict[str, FileCheck]) -> None:
    """Extract the members of a tar archive that `wanted` names into `folder`, and verify each with its check.

    All other members are skipped, so the archive never chooses a path to write to.
    """
    try:
        with tarfile.open(archive) as packed:
            for member in packed:
                if member.name in wanted and member.isfile():
                    content = packed.extractfile(member)
                    assert content is not None
                    _write_verified(folder / member.name, partial(shutil.copyfileobj, content), wanted[member.name])
    except (OSError, ValueError, tarfile.TarError) as error:
        raise DownloadFailed(f"could not be unpacked from {archive} ({_describe_local_failure(error)})") from None


def _write_verified(target: Path, write: Callable[[BinaryIO], object], is_genuine: FileCheck) -> None:
    """Let `write` fill a temporary file, which becomes `target` only if `is_genuine` accepts it.

    A file lock makes concurrent commands take turns. If an earlier command has already written a genuine `target`,
    nothing is written.
    """
    locks = cache_dir() / "locks"
    locks.mkdir(parents=True, exist_ok=True)
    with FileLock(locks / f"{target.name}.lock"):
        if target.is_file() and is_genuine(target):
            return
        remove_abandoned_files(target)
        with atomic_file(target) as file:
            write(file)
            file.flush()
            if not is_genuine(Path(file.name)):
                raise ValueError("its checksum or shape is wrong")


def _describe_local_failure(error: Exception) -> str:
    """Return the error's message, with advice if it is about a file on this machine."""
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}; set PIPELINE_CACHE to a folder with room to write"
    return str(error)


def _without_password(url: str) -> str:
    """Return the address without the user name and password that it may hold, for use in a message."""
    return re.sub(r"//[^/]*@", "//", url)
