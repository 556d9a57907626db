"""Fixtures for all tests of the `tasks` package."""

import pytest


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    """Give each test an empty cache, no data folder, and a mirror that is no address, so that nothing is downloaded."""
    monkeypatch.setenv("PIPELINE_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("PIPELINE_MIRROR", "no-mirror")
    monkeypatch.delenv("PIPELINE_DATA", raising=False)


@pytest.fixture
def write(tmp_path):
    """Return a function that saves text or bytes in the test's folder, and returns the file's path as a string."""

    def write(content, name="data"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return str(path)

    return write
