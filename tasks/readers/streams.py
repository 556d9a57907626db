"""Opening, decompressing and hashing of data files, with errors that a user can act on."""

import bz2
import gzip
import hashlib
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from io import BufferedReader
from pathlib import Path
from typing import Any

from tasks import limits
from tasks.errors import InputError
from tasks.messages import listed

BLOCK_BYTES = 2**20
OTHER_FORMATS = "Save the data as LIBSVM, CSV, TSV, xlsx, ARFF, Parquet, JSON lines or npz."
# By the pattern of a compressed file's first bytes.
_DECOMPRESSORS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_ZIP_MAGIC = b"PK\3\4"
_FOLDER_OR_HIDDEN_MEMBER = re.compile(r"/$|^__MACOSX/|(^|/)\.")


@contextmanager
def explain_read_errors(path: Path) -> Iterator[None]:
    """Turn failures of the file system and of decompression into an InputError about `path`."""
    try:
        yield
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        if isinstance(error, OSError) and error.strerror:
            raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
        raise InputError(f"{path} is cut off or damaged ({error}). Copy or download it again.") from None


def sha256(path: Path, decompress: bool = False) -> str:
    """Return the SHA-256 digest of a file in hexadecimal, optionally that of its decompressed content."""
    if decompress:
        return hashlib.sha256(b"".join(read_blocks(path))).hexdigest()
    with explain_read_errors(path), path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def check_expansion(path: Path, packed_bytes: int, expanded_bytes: int) -> None:
    """Raise an InputError if compressed data expands so much that it could be a decompression bomb."""
    allowed_for_its_size = max(limits.FREE_BYTES, limits.MAX_EXPANSION * packed_bytes)
    if expanded_bytes > min(limits.MAX_EXPANDED_BYTES, allowed_for_its_size):
        raise InputError(
            f"{path} expands more than {limits.MAX_EXPANSION}-fold or past "
            f"{limits.MAX_EXPANDED_BYTES // 2**30} GiB. If it really is data, save it uncompressed."
        )


def read_blocks(path: Path) -> Iterator[bytes]:
    """Yield a file's content in blocks of BLOCK_BYTES, decompressed if it is gzip, bzip2, xz or a zip of one file."""
    with explain_read_errors(path), path.open("rb") as file:
        stream = _open_decompressed(path, file)
        expanded_bytes = 0
        while block := stream.read(BLOCK_BYTES):
            expanded_bytes += len(block)
            if stream is not file:
                check_expansion(path, file.tell(), expanded_bytes)
            yield block


def _open_decompressed(path: Path, file: BufferedReader) -> Any:
    """Return a stream of the decompressed content, or `file` itself if its first bytes show no compression."""
    start = file.peek(10)
    for magic, open_compressed in _DECOMPRESSORS.items():
        if re.match(magic, start):
            return open_compressed(file)
    if start.startswith(_ZIP_MAGIC):
        return _open_only_member(path, file)
    return file


def _open_only_member(path: Path, file: BufferedReader) -> Any:
    """Return a stream of the one data file in a zip archive.

    If the archive is a workbook, an npz file or damaged, return `file` itself, for those formats' readers to handle.
    """
    with suppress(zipfile.BadZipFile):
        archive = zipfile.ZipFile(file)
        names = [name for name in archive.namelist() if not _FOLDER_OR_HIDDEN_MEMBER.search(name)]
        is_npz_or_workbook = any(name.endswith(".npy") or name == "xl/workbook.xml" for name in names)
        if names and not is_npz_or_workbook:
            if len(names) > 1 or names[0].lower().endswith((".xlsx", ".parquet", ".npz", ".zip")):
                raise InputError(f"{path} is a zip of {listed(names, 4)}. Unpack it, and name the file to read.")
            try:
                return archive.open(names[0])
            except RuntimeError:
                raise InputError(f"{path} is encrypted, or packed in a rare way. Unpack it.") from None
    file.seek(0)
    return file
