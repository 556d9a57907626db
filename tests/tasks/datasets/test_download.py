"""Named data sets, replaced in the catalogue by tiny ones that a loopback mirror serves."""

import contextlib
import gzip
import hashlib
import io
import ssl
import struct
import subprocess
import sys
import tarfile
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
import requests
import urllib3
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from tasks import limits
from tasks.datasets import download, transfer
from tasks.datasets.catalogue import CATALOGUE, DataFile, Published
from tasks.errors import InputError
from tests.tasks.loading import dense, named, told

TRAIN, TEST = b"+1 1:1\n-1 2:1\n", b"+1 2:3\n"
BATCH = bytes([0] * 3073 + [1] * 3073)


def pinned(name, content, rows=None):
    return DataFile(name, hashlib.sha256(content).hexdigest(), rows)


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        mirror, name = self.server, self.path.lstrip("/")
        mirror.asked.append(name)
        fault = mirror.faults.pop(0) if mirror.faults else mirror.fault
        if fault == "silence":
            mirror.released.wait(20)
            return
        if fault == "hang up":
            return
        if fault == "slow":
            mirror.released.wait(4.5)
        if fault == "too many":
            self.send_response(429)
            self.send_header("Retry-After", "10")
            self.send_header("Content-Length", "0")
            self.end_headers()
            return
        if name not in mirror.files or fault == "busy":
            self.send_error(503 if fault == "busy" else 404)
            return
        content = mirror.files[name]
        self.send_response(200)
        if name.endswith(".gz"):  # as some servers do
            self.send_header("Content-Encoding", "gzip")
        self.send_header("Content-Length", str(len(content) + (10**6 if fault in ("cut", "stall") else 0)))
        self.end_headers()
        self.wfile.write(content[:200_000] if fault == "cut" else content)
        if fault == "stall":
            self.wfile.write(bytes(200_000))
            mirror.released.wait(20)

    def log_message(self, *arguments):
        pass


@pytest.fixture
def mirror(monkeypatch):
    tiny = Published("tiny", (), (pinned("a", TRAIN),), (pinned("a.t", TEST, rows=1),), width=3)
    monkeypatch.setitem(CATALOGUE, "w8a", tiny)
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files, server.asked, server.fault = {"a": TRAIN, "a.t": TEST}, [], None
        server.faults = []
        server.released = threading.Event()
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("PIPELINE_MIRROR", f"http://127.0.0.1:{server.server_port}/")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(transfer, "_PAUSE_SECONDS", 0)
        yield server
        server.released.set()
        server.shutdown()


def downloads(tmp_path):
    return sorted(path.name for path in (tmp_path / "cache/data").rglob("*") if path.is_file())


def test_concurrent_commands_download_once(mirror, tmp_path):
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(named, ["w8a"] * 4))
    assert [dense(data.test) for data in results] == [[[0, 3, 0]]] * 4
    assert mirror.asked == downloads(tmp_path) == ["a", "a.t"]


def test_a_damaged_download_is_made_again(mirror, tmp_path):
    first = named("w8a").fingerprint
    (tmp_path / "cache/data/a").write_bytes(TRAIN[:7])
    assert named("w8a").fingerprint == first
    assert mirror.asked == ["a", "a.t", "a"]


@pytest.mark.parametrize(
    ("files", "fault", "cause"),
    [
        ({}, None, "HTTP 404"),
        ({"a": TEST}, None, "checksum"),
        ({"a": TRAIN}, "cut", "broke off"),
        ({"a": TRAIN}, "stall", "broke off"),
        ({}, "busy", "HTTP 503"),
        ({}, "silence", "no answer"),
    ],
)
def test_a_failed_download_leaves_nothing_and_says_what_to_do(mirror, tmp_path, monkeypatch, files, fault, cause):
    mirror.files, mirror.fault = files, fault
    if fault in ("silence", "stall"):
        monkeypatch.setattr(transfer, "_SILENCE_SECONDS", 0.1)
    with pytest.raises(InputError, match=rf"^a was not found.*127.0.0.1:\d+/a .*{cause}.*mine.*digits1"):
        named("w8a", tmp_path / "mine")
    assert downloads(tmp_path) == []


def test_a_killed_download_does_not_pass_for_the_file(mirror, tmp_path):
    mirror.fault, target = "stall", tmp_path / "cache/data/a"
    code = "import sys, pathlib, tasks.datasets.download as d; d.download('a', (), pathlib.Path(sys.argv[1]), bool)"
    with subprocess.Popen([sys.executable, "-c", code, target]) as process:
        while process.poll() is None and not any(path.stat().st_size for path in target.parent.glob("*")):
            mirror.released.wait(0.01)
        process.kill()
    (abandoned,) = downloads(tmp_path)
    assert abandoned.startswith(".a.")
    mirror.fault = None
    assert dense(named("w8a").train) == [[1, 0, 0], [0, 1, 0]]
    assert downloads(tmp_path) == ["a", "a.t"]


def test_a_file_without_a_published_checksum_is_judged_by_shape(mirror, tmp_path):
    mirror.files["a.t"] = TRAIN
    assert named("w8a").test is None
    mirror.files["a.t"] = b"-1 1:9\n"
    data = named("w8a")
    assert dense(data.test) == [[9, 0, 0]]
    assert "unknown checksum" in told(data)


def test_folders_are_searched_in_order_and_other_data_is_refused(mirror, tmp_path, write, monkeypatch):
    write(TRAIN, "a")
    (tmp_path / "other").mkdir()
    write(TEST, "other/a")
    monkeypatch.setenv("PIPELINE_DATA", str(tmp_path / "other"))
    data = named("w8a", tmp_path)
    assert data.test is None
    assert "a.t was not found, so there is no test accuracy" in told(data)
    with pytest.raises(InputError, match="is not tiny's file"):
        named("w8a")
    assert mirror.asked == []


def test_replacement_files_are_named_in_place_of_the_data_set(mirror, write):
    data = named("w8a", train=write(TRAIN, "mine"), test=write(TEST, "mine.t"))
    assert (data.source, data.train.features.shape) == ("mine, tested on mine.t", (2, 3))
    assert mirror.asked == []


def test_an_archive_yields_only_its_known_members(mirror, tmp_path, write, monkeypatch):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:gz") as archive:
        for name in ("../escaped", "set/train.bin", "set/test.bin"):
            member = tarfile.TarInfo(name)
            member.size = len(BATCH)
            archive.addfile(member, io.BytesIO(BATCH))
    mirror.files = {"set.tar.gz": buffer.getvalue()}
    members = [(pinned(f"set/{part}.bin", BATCH),) for part in ("train", "test")]
    published = Published("tiny", (), *members, archive=pinned("set.tar.gz", buffer.getvalue()))
    monkeypatch.setitem(CATALOGUE, "cifar10", published)
    assert named("cifar10", model="blocks").test.labels.tolist() == [0, 1]
    assert not list(tmp_path.rglob("escaped"))

    (tmp_path / "cache/data/set/test.bin").unlink()
    (tmp_path / "cache/data/set.tar.gz").unlink()
    assert "no test accuracy" in told(named("cifar10", model="blocks"))
    assert "mine.bin" in named("cifar10", model="blocks", test=write(BATCH, "mine.bin")).source
    assert mirror.asked == ["set.tar.gz"]


LONG = bytes(range(256)) * 2000


def fetched(tmp_path):
    (tmp_path / "cache").mkdir(exist_ok=True)
    download.download("long", (), tmp_path / "long", lambda path: path.read_bytes() == LONG)
    return (tmp_path / "long").read_bytes()


@pytest.mark.parametrize("fault", [pytest.param("slow", marks=pytest.mark.slow), "busy", "cut", "hang up"])
def test_a_server_that_is_slow_busy_or_breaks_off_once_is_borne_with(mirror, tmp_path, fault):
    mirror.files, mirror.faults = {"long": LONG}, [fault]
    assert fetched(tmp_path) == LONG
    assert len(mirror.asked) == (1 if fault == "slow" else 2)


@pytest.mark.parametrize("is_libsvm_site", [False, True])
def test_a_download_past_the_size_limit_is_stopped_and_not_tried_again(mirror, tmp_path, monkeypatch, is_libsvm_site):
    mirror.files = {"long": LONG}
    monkeypatch.setattr(limits, "MAX_DOWNLOAD_BYTES", len(LONG) - 1)
    if is_libsvm_site:
        monkeypatch.setattr(transfer, "_WITHOUT_STRICT_CHECKS", (f"http://127.0.0.1:{mirror.server_port}/",))
    with pytest.raises(InputError, match="far too large"):
        fetched(tmp_path)
    assert mirror.asked == ["long"]
    assert not list(tmp_path.glob("*long*"))


def test_the_next_site_is_tried_and_no_password_is_shown(mirror, tmp_path, monkeypatch, capfd):
    monkeypatch.delenv("PIPELINE_MIRROR")
    site = f"http://me:secret@127.0.0.1:{mirror.server_port}"
    download.download("a", [f"{site}/moved", site], tmp_path / "a", bool)
    assert mirror.asked == ["moved/a", "a"]
    assert capfd.readouterr() == ("", "Downloading a\n")
    with pytest.raises(InputError, match="HTTP 404") as failure:
        download.download("b", [site], tmp_path / "b", bool)
    assert "secret" not in str(failure.value)


def test_pooch_is_not_imported_before_a_download():
    code = "import sys, tasks.load, tasks.datasets.download; print('pooch' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"


def test_a_look_up_that_hangs_is_not_waited_for(mirror, tmp_path, monkeypatch):
    monkeypatch.setattr(transfer, "_LOOK_UP_SECONDS", 0.05)
    monkeypatch.setattr("socket.getaddrinfo", lambda *_: mirror.released.wait(60))
    with pytest.raises(InputError, match="no connection"):
        fetched(tmp_path)


def certificate(name, key, issuer_key, is_authority):
    """With no Subject Key Identifier."""
    now, subjects = datetime.now(UTC), [x509.Name.from_rfc4514_string(f"CN={each}") for each in (name, "authority")]
    made = x509.CertificateBuilder(*subjects[::-1], key.public_key(), 1, now - timedelta(1), now + timedelta(1))
    extension = x509.BasicConstraints(True, None) if is_authority else x509.SubjectAlternativeName([x509.DNSName(name)])
    return made.add_extension(extension, is_authority).sign(issuer_key, hashes.SHA256()).public_bytes(Encoding.PEM)


@pytest.mark.parametrize(
    ("name", "is_trusted", "is_excepted", "is_accepted"),
    [
        ("localhost", True, True, True),
        ("localhost", True, False, False),
        ("localhost", False, True, False),
        ("other", True, True, False),
    ],
    ids=["the one site", "any other site", "an unknown authority", "another host's certificate"],
)
def test_only_one_site_is_spared_the_strict_checks_and_only_those(
    mirror, tmp_path, monkeypatch, name, is_trusted, is_excepted, is_accepted
):
    authority, stranger, key = (ec.generate_private_key(ec.SECP256R1()) for _ in range(3))
    (tmp_path / "trusted.pem").write_bytes(certificate("authority", authority, authority, True))
    private = key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
    (tmp_path / "server.pem").write_bytes(
        private + certificate(name, key, authority if is_trusted else stranger, False)
    )
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(tmp_path / "server.pem")
    accept, usual = mirror.get_request, urllib3.util.create_urllib3_context
    mirror.get_request = lambda: (context.wrap_socket((pair := accept())[0], server_side=True), pair[1])

    def as_on_python_3_13(**options):
        strict = usual(**options)
        strict.verify_flags |= ssl.VERIFY_X509_STRICT
        return strict

    for module in (urllib3.util, urllib3.connection):
        monkeypatch.setattr(module, "create_urllib3_context", as_on_python_3_13)
    site, mirror.files = f"https://localhost:{mirror.server_port}/", {"long": LONG}
    for variable, value in (
        ("PIPELINE_MIRROR", site),
        ("no_proxy", "localhost"),
    ):
        monkeypatch.setenv(variable, str(value))
    for variable in ("REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE"):
        monkeypatch.delenv(variable, raising=False)
    for module in (requests.utils, requests.adapters):
        monkeypatch.setattr(module, "DEFAULT_CA_BUNDLE_PATH", str(tmp_path / "trusted.pem"))
    if is_excepted:  # as in requests 2.32.3, which loads no certificates into a context that it is given
        monkeypatch.setattr(transfer._WithoutStrictChecks, "cert_verify", lambda *_: None)
    assert CATALOGUE["a9a"].sites[0].startswith(transfer._WITHOUT_STRICT_CHECKS)
    monkeypatch.setattr(transfer, "_WITHOUT_STRICT_CHECKS", (site,) if is_excepted else ())
    with contextlib.nullcontext() if is_accepted else pytest.raises(InputError, match="certificate was not accepted"):
        assert fetched(tmp_path) == LONG


def test_images_are_recognised_however_they_were_compressed_and_a_site_has_its_own_names(mirror, monkeypatch, tmp_path):
    images, labels = b"\0\0\x08\x03" + struct.pack(">3I", 2, 28, 28) + bytes(2 * 784), b"\0\0\x08\x01\0\0\0\x02\0\x01"
    files = [
        replace(pinned(f"folder/{name}", content, rows), is_hashed_unpacked=True, name_at_site=name)
        for name, content, rows in (("images.gz", images, 2), ("labels.gz", labels, None))
    ]
    site = f"http://127.0.0.1:{mirror.server_port}"
    monkeypatch.delenv("PIPELINE_MIRROR")
    monkeypatch.setitem(CATALOGUE, "fashion", Published("tiny", (site,), tuple(files), tuple(files)))
    mirror.files = {"images.gz": gzip.compress(images, 1), "labels.gz": gzip.compress(labels, 9)}
    assert "Warning" not in told(named("fashion"))
    (tmp_path / "cache/data/folder/images.gz").write_bytes(gzip.compress(images[:-1] + b"\1"))
    assert "right shape but an unknown checksum" in told(named("fashion"))
    assert mirror.asked == ["images.gz", "labels.gz"]


def test_a_busy_server_gets_the_time_that_it_asks_for(mirror, monkeypatch):
    waits = []
    monkeypatch.setattr(transfer.time, "sleep", waits.append)
    mirror.faults = ["too many"]
    assert dense(named("w8a").train) == [[1, 0, 0], [0, 1, 0]]
    assert waits == [10]


def test_a_packed_file_arrives_as_it_is_though_the_server_calls_that_an_encoding(mirror, tmp_path):
    mirror.files["a.gz"] = gzip.compress(TRAIN)
    download.download("a.gz", (), tmp_path / "a.gz", bool)
    assert (tmp_path / "a.gz").read_bytes() == mirror.files["a.gz"]
