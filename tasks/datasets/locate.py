"""Finds the files of a named data set, verifies them, and fetches those that are missing."""

import os
from functools import partial
from pathlib import Path

from tasks.cache import cache_dir
from tasks.datasets.catalogue import DataFile, Published
from tasks.errors import InputError, MissingData
from tasks.readers.images import read_idx_images
from tasks.readers.libsvm import read_libsvm
from tasks.readers.streams import sha256


class Locator:
    def __init__(self, published: Published, data_dir: str | None) -> None:
        self.published = published
        self.downloads = cache_dir() / "data"
        given = [Path(folder).expanduser() for folder in (data_dir, os.environ.get("PIPELINE_DATA")) if folder]
        self.folders = [*given, self.downloads]
        self.notes: list[str] = []
        self._uses_downloads = False

    def train(self) -> list[Path]:
        try:
            paths = [self._find(file) or self._fetch(file) for file in self.published.train]
        except _Unavailable as error:
            raise MissingData(
                f"{error}. Put it in {self.folders[0]}, or run a task that needs no network: "
                "digits1, digits, synthetic or file."
            ) from None
        self._uses_downloads = any(path.is_relative_to(self.downloads) for path in paths)
        return paths

    def test(self) -> list[Path] | None:
        """Test files are downloaded only along with training files, and never at the price of an archive."""
        paths = []
        for file in self.published.test:
            path = self._find(file)
            cause = f"{file.name} was not found"
            if path is None and self._uses_downloads and not self.published.archive:
                try:
                    path = self._fetch(file)
                except _Unavailable as error:
                    cause = str(error)
            if path is None:
                self.notes.append(
                    f"{cause}, so there is no test accuracy. Put it in {self.folders[0]}, or set task.test."
                )
                return None
            paths.append(path)
        return paths

    def _find(self, file: DataFile) -> Path | None:
        for folder in self.folders:
            path = folder / file.name
            if not os.path.isfile(path):  # noqa: PTH113 (Path.is_file raises where it may not look)
                continue
            if self._is_genuine(file, path):
                if file.rows and file.sha256 and not _has_its_checksum(file, path):
                    self.notes.append(f"Warning: {path} has the right shape but an unknown checksum.")
                return path
            if folder != self.downloads:  # a damaged download is simply made again
                raise InputError(
                    f"{path} is not {self.published.title}'s file: its "
                    f"{'shape' if file.rows else 'checksum'} differs. "
                    "Replace or remove it; task.train= and task.test= read other data."
                )
        return None

    def _is_genuine(self, file: DataFile, path: Path) -> bool:
        try:
            if _has_its_checksum(file, path):
                return True
            if file.rows is None:
                return False
            if not self.published.width:
                return read_idx_images(path).shape == (file.rows, 28, 28)
            rows, columns = read_libsvm(path).features.shape
        except InputError:
            return False
        return rows == file.rows and columns <= self.published.width + 1

    def _fetch(self, file: DataFile) -> Path:
        from tasks.datasets.download import DownloadFailed, download, unpack

        archive = self.published.archive
        sites = self.published.sites
        try:
            if archive is None:
                download(file.name, sites, self.downloads / file.name, partial(self._is_genuine, file), file.at_site)
            else:
                packed = self._find(archive)
                if packed is None:
                    packed = self.downloads / archive.name
                    download(archive.name, sites, packed, partial(self._is_genuine, archive))
                members = (*self.published.train, *self.published.test)
                unpack(packed, self.downloads, {m.name: partial(self._is_genuine, m) for m in members})
        except DownloadFailed as error:
            raise _Unavailable(f"{(archive or file).name} was not found and {error}") from None
        return self._find(file) or self.downloads / file.name


def _has_its_checksum(file: DataFile, path: Path) -> bool:
    return bool(file.sha256) and sha256(path, file.is_hashed_unpacked) == file.sha256


class _Unavailable(Exception):
    pass
