"""The hash of `task.files` follows their content, and nothing else."""

import os
import shutil

import pytest

from pipeline.storage.store import open_store
from tasks.datasets.listed_files import content_hash
from tasks.errors import InputError


@pytest.fixture(autouse=True)
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data/inner").mkdir(parents=True)
    for name in ("data/inner/rows", "train", "test"):
        (tmp_path / name).write_text(name)
    return tmp_path / "data"


def test_the_spelling_the_order_and_the_place_do_not_count(data):
    first = content_hash(["data", "train", "test"])
    assert content_hash(["./test", "data/../train", "train", f"{data}/"]) == first
    shutil.move(data, data.parent / "data2")
    assert content_hash(["data2", "train", "test"]) == first


def test_caches_stores_and_what_is_no_file_do_not_count(data):
    first = content_hash(["data"])
    for folder in (data / "inner/__pycache__", data / ".git", open_store(data / "results")):
        folder.mkdir(exist_ok=True)
        (folder / "new").write_text("new")
    (data / "inner/circle").symlink_to(data)
    (data / "broken").symlink_to("nowhere")
    os.mkfifo(data / "pipe")
    assert content_hash(["data"]) == first


def test_every_change_of_content_counts(data, tmp_path):
    changes = [
        lambda: None,
        lambda: (data / "inner/store.json").write_text('{"city": "Graz"}'),
        lambda: (data / "inner/rows").write_text("other"),
        lambda: (data / "inner/rows").rename(data / "inner/renamed"),
        lambda: (data / "link").symlink_to(data / "inner"),
        lambda: [(tmp_path / name).write_text(text) for name, text in (("train", "test"), ("test", "train"))],
    ]
    hashes = set()
    for change in changes:
        change()
        hashes.add(content_hash(["data", "train", "test"]))
    assert len(hashes) == len(changes)


@pytest.mark.parametrize("listed", ["missing", "", "~nobody_here/rows", "train/below", "store"])
def test_what_cannot_be_hashed_is_refused(listed):
    open_store("store")
    with pytest.raises(InputError, match=r"task\.files"):
        content_hash([listed])
