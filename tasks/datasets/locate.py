"""Finding and verifying the files of a published data set, and downloading those that are missing."""

import os
from functools import partial
from pathlib import Path

from tasks.cache import cache_dir
from tasks.datasets.catalogue import DataFile, Published
from tasks.errors import InputError, MissingData
from tasks.messages import Remark
from tasks.readers.images import read_idx_images
from tasks.readers.libsvm import read_libsvm
from tasks.readers.streams import sha256


class _FileUnavailable(Exception):
    """A file is not on this machine, and could not be downloaded or unpacked."""


class FileLocator:
    """A finder of one published data set's files.

    It looks in `data_dir`, then in $PIPELINE_DATA, and then in the cache, into which it downloads what is missing.
    """

    def __init__(self, published: Published, data_dir: str | None) -> None:
        self.published = published
        self.notes: list[str] = []  # what to tell the user
        self._download_folder = cache_dir() / "data"
        user_folders = [Path(folder).expanduser() for folder in (data_dir, os.environ.get("PIPELINE_DATA")) if folder]
        self._folders = [*user_folders, self._download_folder]
        self._training_was_downloaded = False

    def training_paths(self) -> list[Path]:
        """Return the paths of the training files, downloading any that are missing, or raise MissingData."""
        try:
            paths = [self._find(file) or self._fetch(file) for file in self.published.train]
        except _FileUnavailable as error:
            raise MissingData(
                f"{error}. Put it in {self._folders[0]}, or run a task that needs no network: "
                "digits1, digits, synthetic or file."
            ) from None
        self._training_was_downloaded = any(path.is_relative_to(self._download_folder) for path in paths)
        return paths

    def test_paths(self) -> list[Path] | None:
        """Return the paths of the test files, or add a note and return None if one of them is not available.

        A missing test file is downloaded only if `training_paths`, which must be called first, returned a downloaded
        file. It is never downloaded if the data set is published only as one archive.
        """
        may_download = self._training_was_downloaded and not self.published.archive
        paths = []
        for file in self.published.test:
            path = self._find(file)
            cause = f"{file.name} was not found"
            if path is None and may_download:
                try:
                    path = self._fetch(file)
                except _FileUnavailable as error:
                    cause = str(error)
            if path is None:
                suggestion = f"Put it in {self._folders[0]}, or set task.test"
                self.notes.append(Remark(f"{cause}, so there is no test accuracy", suggestion, form="{}. {}."))
                return None
            paths.append(path)
        return paths

    def _find(self, file: DataFile) -> Path | None:
        """Return the path of the file in the first folder that has it, or None if none has.

        A file with the right name but the wrong content raises an InputError if it is in one of the user's folders. In
        the download folder it counts as missing, so that it is downloaded again.
        """
        for folder in self._folders:
            path = folder / file.name
            if not os.path.isfile(path):  # noqa: PTH113 (Path.is_file raises where it may not look)
                continue
            if self._is_genuine(file, path):
                if file.rows and file.sha256 and not _has_its_checksum(file, path):
                    self.notes.append(f"Warning: {path} has the right shape but an unknown checksum.")
                return path
            if folder != self._download_folder:
                raise InputError(
                    f"{path} is not {self.published.title}'s file: its "
                    f"{'shape' if file.rows else 'checksum'} differs. "
                    "Replace or remove it; task.train= and task.test= read other data."
                )
        return None

    def _is_genuine(self, file: DataFile, path: Path) -> bool:
        """Return whether `path` holds the data file that the catalogue entry `file` describes.

        A matching checksum is enough. If the entry gives a number of rows, data of the right shape is accepted too.
        """
        try:
            if _has_its_checksum(file, path):
                return True
            if file.rows is None:
                return False
            if not self.published.is_libsvm:
                return read_idx_images(path).shape == (file.rows, 28, 28)
            rows, columns = read_libsvm(path).features.shape
        except InputError:
            return False
        return rows == file.rows and columns <= self.published.width + 1  # its indices may count from 1

    def _fetch(self, file: DataFile) -> Path:
        """Download the file into the cache, or unpack it from the data set's archive, and return its path."""
        from tasks.datasets.download import DownloadFailed, download

        archive = self.published.archive
        target = self._download_folder / file.name
        try:
            if archive is None:
                download(file.name, self.published.sites, target, partial(self._is_genuine, file), file.name_at_site)
            else:
                self._unpack_archive(archive)
        except DownloadFailed as error:
            raise _FileUnavailable(f"{(archive or file).name} was not found and {error}") from None
        return self._find(file) or target  # `_find` adds the note on an unknown checksum

    def _unpack_archive(self, archive: DataFile) -> None:
        """Extract all files of the data set into the cache, after downloading the archive if no folder has it."""
        from tasks.datasets.download import FileCheck, download, unpack

        archive_path = self._find(archive)
        if archive_path is None:
            archive_path = self._download_folder / archive.name
            download(archive.name, self.published.sites, archive_path, partial(self._is_genuine, archive))
        files = (*self.published.train, *self.published.test)
        checks: dict[str, FileCheck] = {file.name: partial(self._is_genuine, file) for file in files}
        unpack(archive_path, self._download_folder, checks)


def _has_its_checksum(file: DataFile, path: Path) -> bool:
    """Return whether the catalogue has a checksum for the file, and the content at `path` matches it."""
    return bool(file.sha256) and sha256(path, decompress=file.is_hashed_unpacked) == file.sha256
