from concurrent.futures import ThreadPoolExecutor

import pytest

from tasks.atomic_write import atomic_file, remove_abandoned_files, write_atomically


def test_the_old_content_stays_until_the_new_is_whole(tmp_path):
    path = tmp_path / "new/folder/file"
    write_atomically(path, b"old")
    with atomic_file(path) as file:
        file.write(b"new")
        file.flush()
        assert path.read_bytes() == b"old"
    assert path.read_bytes() == b"new"
    assert list(path.parent.iterdir()) == [path]


def test_an_interrupted_write_changes_nothing(tmp_path):
    path = tmp_path / "file"
    path.write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt), atomic_file(path) as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert path.read_bytes() == b"old"
    assert list(tmp_path.iterdir()) == [path]


def test_concurrent_writers_do_not_mix_their_bytes(tmp_path):
    contents = [bytes([byte]) * 100_000 for byte in range(8)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write_atomically, [tmp_path / "file"] * 8, contents))
    assert (tmp_path / "file").read_bytes() in contents


def test_only_the_abandoned_files_of_one_path_are_removed(tmp_path):
    for name in ("w8a", ".w8a.12.345", ".w8a.t.12.345"):
        (tmp_path / name).touch()
    remove_abandoned_files(tmp_path / "w8a")
    assert sorted(path.name for path in tmp_path.iterdir()) == [".w8a.t.12.345", "w8a"]
