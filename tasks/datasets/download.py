"""Downloads and unpacks files so that each is either whole and verified, or absent."""

import os
import re
import shutil
import sys
import tarfile
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from pathlib import Path

import requests
from filelock import FileLock
from tqdm import tqdm

from tasks import limits
from tasks.cache import cache_dir
from tasks.errors import InputError

_ANSWER_SECONDS = 4
_STALL_SECONDS = 30
Check = Callable[[Path], bool]


class DownloadFailed(InputError):
    """Says which address failed and why; the caller knows the cure."""


def download(name: str, sites: Sequence[str], target: Path, is_genuine: Check) -> None:
    """Tries each site in turn, or only $PIPELINE_MIRROR if that is set."""
    mirror = os.environ.get("PIPELINE_MIRROR")
    failures = []
    for site in [mirror] if mirror else sites:
        url = f"{site.rstrip('/')}/{name}"
        try:
            with _staged(target, is_genuine) as partial:
                if partial:
                    _transfer(url, partial)
            return
        except (OSError, ValueError) as error:
            failures.append(f"{_without_password(url)} ({_reason(error)})")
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
        raise DownloadFailed(f"could not be unpacked from {archive} ({_reason(error)})") from None


@contextmanager
def _staged(target: Path, is_genuine: Check) -> Iterator[Path | None]:
    """A path to write to, which becomes `target` once verified; None if another command got there first."""
    target.parent.mkdir(parents=True, exist_ok=True)
    # One name under a lock: what a killed command left is overwritten by the next.
    partial = target.with_name(f".{target.name}.part")
    locks = cache_dir() / "locks"
    locks.mkdir(exist_ok=True)
    with FileLock(locks / f"{target.name}.lock"):
        if target.is_file() and is_genuine(target):
            yield None
            return
        try:
            yield partial
            if not is_genuine(partial):
                raise ValueError("its checksum or shape is wrong")
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)


def _transfer(url: str, partial: Path) -> None:
    with _request(url) as response, partial.open("wb") as file:
        if not response.ok:
            raise ValueError(f"HTTP {response.status_code}")
        size = int(response.headers.get("Content-Length", 0)) or None
        name = url.rpartition("/")[2]
        with tqdm(desc=name, total=size, unit="B", unit_scale=True, leave=False, disable=None) as bar:
            if bar.disable:
                print(f"Downloading {name}", file=sys.stderr)
            for block in response.iter_content(2**16):
                bar.update(file.write(block))
                if file.tell() > limits.MAX_DOWNLOAD_BYTES:
                    raise ValueError("it is far too large")
        file.flush()
        os.fsync(file.fileno())


def _request(url: str) -> requests.Response:
    answer: Future[requests.Response] = Future()

    def ask() -> None:
        try:
            headers = {"Accept-Encoding": "identity"}
            answer.set_result(requests.get(url, headers=headers, stream=True, timeout=_STALL_SECONDS))
        except Exception as error:
            answer.set_exception(error)

    # No timeout covers the look-up of a name, which can hang for long without a network.
    threading.Thread(target=ask, daemon=True).start()
    return answer.result(_ANSWER_SECONDS)


def _reason(error: Exception) -> str:
    if isinstance(error, requests.exceptions.ChunkedEncodingError):
        return "it broke off"
    if isinstance(error, requests.exceptions.SSLError):
        return "its certificate was not accepted"
    if isinstance(error, TimeoutError | requests.ConnectionError | requests.Timeout):
        return "no connection"
    if isinstance(error, requests.RequestException) and isinstance(error, ValueError):
        return "not an http or https address"
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}; set PIPELINE_CACHE to a folder with room to write"
    return str(error)


def _without_password(url: str) -> str:
    return re.sub(r"//[^/]*@", "//", url)
