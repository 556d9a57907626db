"""Named data sets, replaced in the catalogue by tiny ones that a loopback mirror serves."""

import hashlib
import io
import subprocess
import sys
import tarfile
import threading
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from tasks.datasets import download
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
        if mirror.fault == "silence":
            mirror.released.wait(20)
            return
        if name not in mirror.files:
            self.send_error(404)
            return
        self.send_response(200)
        self.send_header("Content-Length", str(len(mirror.files[name]) + (10**6 if mirror.fault else 0)))
        self.end_headers()
        self.wfile.write(mirror.files[name])
        if mirror.fault == "stall":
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
        server.released = threading.Event()
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("PIPELINE_MIRROR", f"http://127.0.0.1:{server.server_port}/")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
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
        ({}, "silence", "no connection"),
    ],
)
def test_a_failed_download_leaves_nothing_and_says_what_to_do(mirror, tmp_path, monkeypatch, files, fault, cause):
    mirror.files, mirror.fault = files, fault
    if fault == "silence":
        monkeypatch.setattr(download, "_ANSWER_SECONDS", 0.1)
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
    assert downloads(tmp_path) == [".a.part"]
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
