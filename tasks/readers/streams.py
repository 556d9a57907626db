"""The one place where files are opened and decompressed."""

import bz2
import gzip
import hashlib
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from tasks import limits
from tasks.errors import InputError
from tasks.messages import listed

BLOCK_BYTES = 2**20
OTHER_FORMATS = "Save the data as LIBSVM, CSV, TSV, xlsx, ARFF, Parquet, JSON lines or npz."
_DECOMPRESSORS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turns the failures of the file system and of decompression into messages."""
    try:
        yield
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        if isinstance(error, OSError) and error.strerror:
            raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
        raise InputError(f"{path} is cut off or damaged ({error}). Copy or download it again.") from None


def sha256(path: Path, unpacked: bool = False) -> str:
    if unpacked:
        return hashlib.sha256(b"".join(blocks(path))).hexdigest()
    with reading(path), path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def check_expansion(path: Path, packed: int, expanded: int) -> None:
    if expanded > min(limits.MAX_EXPANDED_BYTES, max(limits.FREE_BYTES, limits.MAX_EXPANSION * packed)):
        raise InputError(
            f"{path} expands more than {limits.MAX_EXPANSION}-fold or past "
            f"{limits.MAX_EXPANDED_BYTES // 2**30} GiB. If it really is data, save it uncompressed."
        )


def blocks(path: Path) -> Iterator[bytes]:
    """The file's content, decompressed if its first bytes say so."""
    with reading(path), path.open("rb") as file:
        start = file.peek(10)
        opener = next((opener for magic, opener in _DECOMPRESSORS.items() if re.match(magic, start)), None)
        stream = opener(file) if opener else _only_member(path, file) if start.startswith(b"PK\3\4") else file
        expanded = 0
        while block := stream.read(BLOCK_BYTES):
            expanded += len(block)
            if stream is not file:
                check_expansion(path, file.tell(), expanded)
            yield block


def _only_member(path: Path, file: Any) -> Any:
    """Of a zip. One that is a workbook or holds arrays, or is damaged, is left to their readers."""
    with suppress(zipfile.BadZipFile):
        archive = zipfile.ZipFile(file)
        names = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX/|(^|/)\.", name)]
        if names and not any(name.endswith(".npy") or name == "xl/workbook.xml" for name in names):
            if len(names) > 1 or names[0].lower().endswith((".xlsx", ".parquet", ".npz", ".zip")):
                raise InputError(f"{path} is a zip of {listed(names, 4)}. Unpack it, and name the file to read.")
            try:
                return archive.open(names[0])
            except RuntimeError:
                raise InputError(f"{path} is encrypted, or packed in a rare way. Unpack it.") from None
    file.seek(0)
    return file
