"""The transfer of one file over HTTP by pooch, with a size limit, retries and a progress bar."""

import contextlib
import socket
import ssl
import sys
import threading
import time
from typing import Any, BinaryIO
from urllib.parse import urlparse

import pooch
import requests
import urllib3
from requests.adapters import HTTPAdapter
from requests.exceptions import ChunkedEncodingError
from tqdm import tqdm

from tasks import limits

_LOOK_UP_SECONDS = 8
_CONNECT_SECONDS = 8
_SILENCE_SECONDS = 60
_CHUNK_BYTES = 2**16
_ATTEMPTS = 3
_PAUSE_SECONDS = 1.0  # between attempts, unless the server asks for another
_BUSY_STATUSES = (429, 500, 502, 503, 504)
# LIBSVM's certificate chain is reported to lack a Subject Key Identifier, which Python 3.13 refuses.
_WITHOUT_STRICT_CHECKS = ("https://www.csie.ntu.edu.tw/",)


def transfer(url: str, file: BinaryIO) -> None:
    """Download `url` into the open `file`, starting over if the server is busy or the connection breaks."""
    _check_name_lookup(url)
    for attempt in range(1, _ATTEMPTS + 1):
        file.seek(0)
        file.truncate()
        try:
            _transfer_once(url, file)
            return
        except requests.RequestException as error:
            if attempt == _ATTEMPTS or not _is_temporary(error):
                raise
            time.sleep(_pause_after(error))


def describe_failure(error: Exception) -> str | None:
    """Return a few words that tell a user why a transfer failed, or None if the network is not the cause."""
    if isinstance(error, requests.HTTPError) and error.response is not None:
        return f"HTTP {error.response.status_code}"
    if isinstance(error, requests.exceptions.SSLError):
        return "its certificate was not accepted"
    if isinstance(error, requests.ReadTimeout):
        return f"no answer for {_SILENCE_SECONDS} s"
    if _broke_off(error):
        return "it broke off"
    if isinstance(error, TimeoutError | requests.ConnectionError):
        return "no connection"
    if isinstance(error, requests.RequestException) and isinstance(error, ValueError):
        return "not an http or https address"
    return None


def _transfer_once(url: str, file: BinaryIO) -> None:
    """Make one attempt to download `url` into `file`."""
    name = url.rpartition("/")[2]
    with tqdm(desc=name, unit="B", unit_scale=True, leave=False, disable=None) as progress_bar:
        receiver = _Receiver(name, file, progress_bar)
        request_options: dict[str, Any] = {
            "headers": {"Accept-Encoding": "identity"},
            "timeout": (_CONNECT_SECONDS, _SILENCE_SECONDS),
            "hooks": {"response": receiver.on_response},
        }
        # Python 3.13's strict checks are reported to refuse the certificate chain of LIBSVM's site.
        if url.startswith(_WITHOUT_STRICT_CHECKS):
            _download_without_strict_checks(url, receiver, request_options)
        else:
            downloader = pooch.HTTPDownloader(chunk_size=_CHUNK_BYTES, **request_options)
            downloader(url, receiver, pooch=None)


class _Receiver:
    """The file-like object that a download is written to. It enforces the size limit and shows the progress."""

    def __init__(self, name: str, file: BinaryIO, progress_bar: tqdm) -> None:
        self._name = name
        self._file = file
        self._progress_bar = progress_bar

    def on_response(self, response: requests.Response, **_: Any) -> None:
        """Prepare for the body of a response, once its headers have arrived."""
        if response.status_code != 200:
            return  # a redirect or an error
        if self._name.endswith(".gz"):
            # Some servers call such a file's own compression an encoding, which requests would then undo.
            response.raw.headers.pop("Content-Encoding", None)
        self._progress_bar.reset(int(response.headers.get("Content-Length", 0)) or None)
        if self._progress_bar.disable:  # there is no terminal to draw it on
            print(f"Downloading {self._name}", file=sys.stderr)

    def write(self, chunk: bytes) -> None:
        """Append a chunk to the file, and raise a ValueError if that takes it past the size limit."""
        self._progress_bar.update(self._file.write(chunk))
        if self._file.tell() > limits.MAX_DOWNLOAD_BYTES:
            raise ValueError("it is far too large")

    def flush(self) -> None:
        self._file.flush()


def _is_temporary(error: requests.RequestException) -> bool:
    """Return whether another attempt may succeed: the server was busy or silent, or the connection broke.

    A failure to connect does not count, so that a machine without a network reports the error quickly.
    """
    if error.response is not None:
        return error.response.status_code in _BUSY_STATUSES
    return isinstance(error, requests.ReadTimeout) or _broke_off(error)


def _broke_off(error: Exception) -> bool:
    """Return whether the error means that a connection was made, and then dropped or stalled."""
    if isinstance(error, requests.ConnectionError) and error.args:
        return isinstance(error.args[0], urllib3.exceptions.ProtocolError | urllib3.exceptions.ReadTimeoutError)
    return isinstance(error, ChunkedEncodingError)


def _pause_after(error: requests.RequestException) -> float:
    """Return the seconds to wait before the next attempt: as many as a busy server asks for, within reason."""
    retry_after = "" if error.response is None else error.response.headers.get("Retry-After", "")
    return min(int(retry_after), _SILENCE_SECONDS) if retry_after.isdecimal() else _PAUSE_SECONDS


def _check_name_lookup(url: str) -> None:
    """Raise a TimeoutError if the DNS look-up of the host hangs.

    Without a network a look-up can take a long time, and the timeouts of `requests` do not cover it. The check is
    skipped if a proxy is in use, since the proxy then does the look-up.
    """
    host = urlparse(url).hostname
    if not host or requests.utils.select_proxy(url, requests.utils.get_environ_proxies(url)):
        return

    def look_up() -> None:
        with contextlib.suppress(OSError, UnicodeError):  # the request will meet the same failure, and report it
            socket.getaddrinfo(host, None)

    thread = threading.Thread(target=look_up, daemon=True)
    thread.start()
    thread.join(_LOOK_UP_SECONDS)
    if thread.is_alive():
        raise TimeoutError(host)


def _download_without_strict_checks(url: str, receiver: _Receiver, request_options: dict[str, Any]) -> None:
    """Download from a site whose certificate fails Python 3.13's strict checks.

    pooch cannot do this, because its downloader takes neither a session nor an SSL context.
    """
    with requests.Session() as session:
        for site in _WITHOUT_STRICT_CHECKS:
            session.mount(site, _WithoutStrictChecks())
        with session.get(url, stream=True, **request_options) as response:
            response.raise_for_status()
            for chunk in response.iter_content(_CHUNK_BYTES):
                receiver.write(chunk)


class _WithoutStrictChecks(HTTPAdapter):
    """An adapter for requests that verifies the certificate chain and the host's name as Python 3.12 does."""

    def build_connection_pool_key_attributes(self, *arguments: Any, **options: Any) -> Any:
        """Return the usual parameters of a connection, with an SSL context that lacks VERIFY_X509_STRICT."""
        host, pool = super().build_connection_pool_key_attributes(*arguments, **options)
        context = urllib3.util.create_urllib3_context()
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        if not pool.keys() & {"ca_certs", "ca_cert_dir"}:  # some versions of requests load none into our context
            context.load_verify_locations(requests.utils.DEFAULT_CA_BUNDLE_PATH)
        return host, pool | {"ssl_context": context}
