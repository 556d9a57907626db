"""Downloads and unpacks files so that each is either whole and verified, or absent."""

import os
import re
import shutil
import tarfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock

from tasks.cache import cache_dir
from tasks.datasets.transfer import Resumable, reason, transfer
from tasks.errors import InputError

Check = Callable[[Path], bool]


class DownloadFailed(InputError):
    """Says which address failed and why; the caller knows what to change."""


def download(name: str, sites: Sequence[str], target: Path, is_genuine: Check, at_site: str | None = None) -> None:
    """Tries each site in turn, or only $PIPELINE_MIRROR if that is set. A mirror is laid out like a data folder."""
    mirror = os.environ.get("PIPELINE_MIRROR")
    failures = []
    for site in [mirror] if mirror else sites:
        url = f"{site.rstrip('/')}/{name if mirror else at_site or name}"
        try:
            with _staged(target, is_genuine) as partial:
                # What an earlier attempt left may be from another file, which only the whole one shows.
                if partial and transfer(url, partial) and not is_genuine(partial):
                    partial.unlink()
                    transfer(url, partial)
            return
        except (OSError, ValueError) as error:
            failures.append(f"{_without_password(url)} ({reason(error)})")
    raise DownloadFailed(f"could not be downloaded from {' or '.join(failures)}")


def unpack(archive: Path, folder: Path, wanted: dict[str, Check]) -> None:
    """Writes only the wanted members, under the caller's names: the archive never chooses a path."""
    try:
        with tarfile.open(archive) as packed:
            for member in packed:
                content = packed.extractfile(member) if member.name in wanted and member.isfile() else None
                if content:
                    with _staged(folder / member.name, wanted[member.name]) as partial:
                        if partial:
                            with partial.open("wb") as file:
                                shutil.copyfileobj(content, file)
    except (OSError, ValueError, tarfile.TarError) as error:
        raise DownloadFailed(f"could not be unpacked from {archive} ({reason(error)})") from None


@contextmanager
def _staged(target: Path, is_genuine: Check) -> Iterator[Path | None]:
    """A path to write to, which becomes `target` once verified; None if another command got there first."""
    target.parent.mkdir(parents=True, exist_ok=True)
    # One name under a lock: the next command goes on from what a killed one left.
    partial = target.with_name(f".{target.name}.part")
    locks = cache_dir() / "locks"
    locks.mkdir(parents=True, exist_ok=True)
    with FileLock(locks / f"{target.name}.lock"):
        if target.is_file() and is_genuine(target):
            yield None
            return
        try:
            yield partial
            if not is_genuine(partial):
                raise ValueError("its checksum or shape is wrong")
            partial.replace(target)
        except Resumable:
            raise
        except BaseException:
            partial.unlink(missing_ok=True)
            raise


def _without_password(url: str) -> str:
    return re.sub(r"//[^/]*@", "//", url)
