"""The one place where files are opened, decompressed and decoded."""

import bz2
import codecs
import gzip
import hashlib
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import chain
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
# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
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


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte of each ASCII character.
    even = start[0:2000:2].count(0)
    odd = start[1:2000:2].count(0)
    if max(even, odd) > len(start[:2000]) / 4 > 10 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decoder(encoding: str, errors: str) -> codecs.IncrementalDecoder:
    try:
        "a".encode(encoding)  # also refuses codecs that are not for text
    except (LookupError, UnicodeError):
        raise InputError(f"task.encoding={encoding} is unknown. Try utf-8, cp1252 or shift_jis.") from None
    return codecs.getincrementaldecoder(encoding)(errors)


class Undecodable(InputError):
    """The text is not in the encoding that was stated or assumed."""


def text_blocks(path: Path, encoding: str | None, errors: str = "strict") -> Iterator[tuple[int, bytes]]:
    """Runs of whole lines as UTF-8 with "\\n" line ends, each with the number of its first line."""
    source = blocks(path)
    start = next(source, b"")
    encoding = _marked_encoding(start) or encoding or "utf-8"
    decoder = _decoder(encoding, errors)
    line = 1
    rest = b""
    for block in chain([start], source, [b""]):
        try:
            text = rest + decoder.decode(block, final=not block).replace("\ufeff", "").encode()
        except UnicodeError as error:
            line += block[: getattr(error, "start", 0)].count(b"\n")
            raise Undecodable(
                f"{path}, line {line}: not {encoding} text. Name its encoding, such as task.encoding=cp1252."
            ) from None
        if b"\0" in text:
            raise InputError(f"{path} is not text, or is damaged. {OTHER_FORMATS}")
        # A closing "\r" waits for the next block, which may start with its "\n".
        end = max(text.rfind(b"\n"), text.rfind(b"\r", 0, -1)) + 1 if block else len(text)
        whole = text[:end]
        rest = text[end:]
        if len(rest) > limits.MAX_LINE_BYTES:
            raise InputError(f"{path}, line {line}: over {limits.MAX_LINE_BYTES // 2**20} MiB. Give each row a line.")
        if b"\r" in whole:
            whole = whole.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if not block:
            whole = whole.removesuffix(b"\x1a")  # the end-of-file mark of DOS
        if whole:
            yield line, whole
            line += whole.count(b"\n")
