"""One file over HTTP, on a network that is slow or breaks off."""

import contextlib
import os
import re
import socket
import ssl
import sys
import threading
from pathlib import Path
from typing import Any, BinaryIO
from urllib.parse import urlparse

import requests
import urllib3
from requests.adapters import HTTPAdapter
from tqdm import tqdm

from tasks import limits

_LOOK_UP_SECONDS = 8
_CONNECT_SECONDS = 8
_SILENCE_SECONDS = 60


class _Retry(urllib3.Retry):
    def get_retry_after(self, response: Any) -> float | None:
        """A busy server is given the time that it asks for, within reason."""
        try:
            asked = super().get_retry_after(response)
        except urllib3.exceptions.InvalidHeader:
            return None
        return asked and min(asked, _SILENCE_SECONDS)


# A connection is tried only twice, so that a machine without a network soon hears so.
_RETRY = _Retry(
    total=4,
    connect=1,
    read=2,
    other=0,
    backoff_factor=0.5,
    status_forcelist=(429, 500, 502, 503, 504),
    raise_on_status=False,
)
_FRUITLESS_ATTEMPTS = 3
# LIBSVM's certificate chain is reported to lack a Subject Key Identifier, which Python 3.13 refuses.
_WITHOUT_STRICT_CHECKS = ("https://www.csie.ntu.edu.tw/",)


class Resumable(OSError):
    """It broke off, and the server can go on from there."""


def transfer(url: str, partial: Path) -> bool:
    """Complete the file from where it ends. Returns whether bytes of an earlier attempt were kept."""
    _look_up(url)
    name = url.rpartition("/")[2]
    is_pieced = False
    fruitless = 0
    furthest = 0
    with (
        _session() as session,
        partial.open("ab") as file,
        tqdm(desc=name, unit="B", unit_scale=True, leave=False, disable=None) as bar,
    ):
        can_resume = False
        while True:
            try:
                with _request(session, url, file) as response:
                    is_pieced = file.tell() > 0
                    can_resume = is_pieced or response.headers.get("Accept-Ranges") == "bytes"
                    if bar.disable:
                        print(f"{'Resuming' if is_pieced else 'Downloading'} {name}", file=sys.stderr)
                    if _receive(response, file, bar):
                        return is_pieced
            except requests.ConnectionError as error:
                if file.tell() and (can_resume or not furthest):
                    raise Resumable(reason(error)) from None
                raise
            fruitless = 0 if file.tell() > furthest else fruitless + 1
            furthest = max(furthest, file.tell())
            if fruitless == _FRUITLESS_ATTEMPTS:
                raise (Resumable if can_resume else OSError)("it broke off")


def reason(error: Exception) -> str:
    if isinstance(error, requests.exceptions.SSLError):
        return "its certificate was not accepted"
    if isinstance(error, TimeoutError | requests.ConnectionError | requests.Timeout):
        is_silent = isinstance(getattr(error.args[0], "reason", None), urllib3.exceptions.ReadTimeoutError)
        return f"no answer for {_SILENCE_SECONDS} s" if is_silent else "no connection"
    if isinstance(error, requests.RequestException) and isinstance(error, ValueError):
        return "not an http or https address"
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}; set PIPELINE_CACHE to a folder with room to write"
    return str(error)


def _request(session: requests.Session, url: str, file: BinaryIO) -> requests.Response:
    """The rest of the file. If the server sends the whole of it, what was there is cleared."""
    start = file.tell()
    headers = {"Accept-Encoding": "identity"}
    if start:
        headers["Range"] = f"bytes={start}-"
    response = session.get(url, headers=headers, stream=True, timeout=(_CONNECT_SECONDS, _SILENCE_SECONDS))
    if url.endswith(".gz"):  # some servers call such a file's own compression an encoding, which would be undone
        response.raw.headers.pop("Content-Encoding", None)
    if response.status_code == 206 and re.match(rf"bytes {start}-", response.headers.get("Content-Range", "")):
        return response
    if response.status_code == 200 or (start and response.status_code in (206, 416)):
        file.seek(0)
        file.truncate()
    if response.status_code == 200:
        return response
    response.close()
    if start and not file.tell():
        return _request(session, url, file)
    raise (Resumable if start else OSError)(f"HTTP {response.status_code}")


def _receive(response: requests.Response, file: BinaryIO, bar: tqdm) -> bool:
    """Whether it came to its end."""
    left = int(response.headers.get("Content-Length", 0))
    bar.reset(file.tell() + left if left else None)
    bar.update(file.tell())
    try:
        for block in response.iter_content(2**16):
            bar.update(file.write(block))
            if file.tell() > limits.MAX_DOWNLOAD_BYTES:
                raise ValueError("it is far too large")
    except (requests.ConnectionError, requests.exceptions.ChunkedEncodingError):
        return False
    file.flush()
    os.fsync(file.fileno())
    return True


def _look_up(url: str) -> None:
    """No timeout covers the look-up of a name, which can hang for long without a network."""
    if not (host := urlparse(url).hostname) or requests.utils.select_proxy(
        url, requests.utils.get_environ_proxies(url)
    ):
        return

    def ask() -> None:
        with contextlib.suppress(OSError, UnicodeError):  # the request will meet the same failure, and report it
            socket.getaddrinfo(host, None)

    asking = threading.Thread(target=ask, daemon=True)
    asking.start()
    asking.join(_LOOK_UP_SECONDS)
    if asking.is_alive():
        raise TimeoutError(host)


def _session() -> requests.Session:
    session = requests.Session()
    for scheme in ("http://", "https://"):
        session.mount(scheme, HTTPAdapter(max_retries=_RETRY))
    for site in _WITHOUT_STRICT_CHECKS:
        session.mount(site, _WithoutStrictChecks(max_retries=_RETRY))
    return session


class _WithoutStrictChecks(HTTPAdapter):
    """Verifies the chain and the host's name as Python 3.12 does."""

    def build_connection_pool_key_attributes(self, *arguments: Any, **options: Any) -> Any:
        host, pool = super().build_connection_pool_key_attributes(*arguments, **options)
        context = urllib3.util.create_urllib3_context()
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        if not pool.keys() & {"ca_certs", "ca_cert_dir"}:  # some versions of requests load none into our context
            context.load_verify_locations(requests.utils.DEFAULT_CA_BUNDLE_PATH)
        return host, pool | {"ssl_context": context}
