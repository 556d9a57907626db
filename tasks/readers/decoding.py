"""Decoding of text files. Whatever their encoding and line ends, the readers get UTF-8 with Unix line ends."""

import codecs
import math
import re
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from tasks import limits
from tasks.errors import InputError
from tasks.messages import Remark
from tasks.readers.streams import OTHER_FORMATS, read_blocks

# The encodings that are recognised, in order of preference: UTF-8 text is usually valid cp1252 too.
_UNMARKED_UTF16 = ("utf_16_le", "utf_16_be")
_CANDIDATES = ("utf_8", "utf_16", "utf_32", "cp1252", *_UNMARKED_UTF16)
_SAMPLE_BYTES = 2**19
_UTF8_LETTER = re.compile(rb"[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}")


class TextBlock(NamedTuple):
    """Some whole lines of a text file."""

    first_line: int  # the number of the first of them, counted from 1
    text: bytes  # UTF-8


def read_text(path: Path, stated_encoding: str | None) -> tuple[bytes, list[str]]:
    """Return all of a text file as UTF-8 with a line end added, and a note for the user if its encoding was guessed.

    Bytes that are not valid in the encoding raise an InputError that names their line.
    """
    raw_blocks = list(read_blocks(path))
    sample = _sample_with_first_accent(raw_blocks)
    encoding, notes = _choose_encoding(sample, stated_encoding, allow_cp1252=True, note_prefix=f"{path}: ")
    if encoding == "cp1252" and not stated_encoding and any(map(_UTF8_LETTER.search, raw_blocks)):
        # The file mixes UTF-8 with a one-byte code page. Read as cp1252, one category would get two spellings and be
        # split in two. Decoding as UTF-8 instead raises an error that names the first line that is not UTF-8.
        encoding = "utf-8"
    texts = [block.text for block in _decode(path, raw_blocks, encoding, errors="strict")]
    del raw_blocks  # so that a large file is not in memory three times
    return b"".join([*texts, b"\n"]), notes


def stream_text(path: Path, stated_encoding: str | None) -> tuple[Iterator[TextBlock], list[str]]:
    """Return an iterator over the blocks of a text file, and a note for the user if its encoding was guessed.

    The encoding is detected from the start of the file alone, which is too little to guess a code page such as cp1252.
    Invalid bytes become U+FFFD.
    """
    raw_blocks = read_blocks(path)
    first_block = next(raw_blocks, b"")
    sample = _cut_between_characters(first_block, _SAMPLE_BYTES)
    encoding, notes = _choose_encoding(sample, stated_encoding, allow_cp1252=False)
    return _decode(path, chain([first_block], raw_blocks), encoding, errors="replace"), notes


def _choose_encoding(
    sample: bytes, stated_encoding: str | None, allow_cp1252: bool, note_prefix: str = ""
) -> tuple[str, list[str]]:
    """Return the encoding of the file that `sample` is from, and a note for the user if that is a guess.

    `stated_encoding` is the value of `task.encoding`. A byte-order mark or evident UTF-16 overrides it, because that
    one key applies to both the training and the test file, whose encodings may differ.
    """
    import charset_normalizer

    # charset_normalizer scores text as prose, so it would reject a table of numbers or prefer a wrong encoding for it.
    # Its threshold is therefore disabled, and the order of _CANDIDATES replaces its ranking.
    matches = charset_normalizer.from_bytes(
        sample, cp_isolation=list(_CANDIDATES), threshold=math.inf, preemptive_behaviour=False
    )
    for match in sorted(matches, key=lambda match: _CANDIDATES.index(match.encoding)):
        text = str(match)
        if match.bom:
            return match.encoding.replace("_", "-"), []
        if match.encoding in _UNMARKED_UTF16:
            if "\n" in text or "\r" in text:  # almost any bytes are valid UTF-16, but then they have no line ends
                name = match.encoding.replace("_", "-")
                return name, [] if stated_encoding else [f"{note_prefix}not UTF-8, so read as {name}."]
        elif "\0" not in text:
            if match.encoding == "cp1252" and allow_cp1252 and not stated_encoding:
                return "cp1252", [Remark(f"{note_prefix}not UTF-8, so read as cp1252", "task.encoding sets another")]
            break
    return stated_encoding or "utf-8", []


def _sample_with_first_accent(raw_blocks: list[bytes]) -> bytes:
    """Return enough of a file to tell its encoding: its first block, and the first block that is not all ASCII."""
    for index, block in enumerate(raw_blocks):
        if not block.isascii():
            start = raw_blocks[0] if index else b""
            with_next_block = b"".join(raw_blocks[index : index + 2])
            return start + _cut_between_characters(with_next_block, len(block))
    return b"".join(raw_blocks[:1])


def _cut_between_characters(content: bytes, size: int) -> bytes:
    """Return the first `size` bytes or a few more, so that no character of UTF-8, UTF-16 or UTF-32 is cut in two.

    `size` must be a multiple of 4, or cover all of `content`.
    """
    # It is safe to cut after two ASCII bytes, at a multiple of 4.
    while not content[size - 2 : size].isascii():
        size += 4
    return content[:size]


def _decode(path: Path, raw_blocks: Iterable[bytes], encoding: str, errors: str) -> Iterator[TextBlock]:
    """Yield a file's raw blocks as blocks of whole lines in UTF-8. `errors` is as for `bytes.decode`."""
    decoder = _make_decoder(encoding, errors)
    line_number = 1
    unfinished_line = b""
    for raw_block in chain(raw_blocks, [b""]):
        is_end = not raw_block
        try:
            text = unfinished_line + decoder.decode(raw_block, final=is_end).replace("\ufeff", "").encode()
        except UnicodeError as error:
            line_number += raw_block[: getattr(error, "start", 0)].count(b"\n")
            example = "shift_jis" if encoding == "cp1252" else "cp1252"
            raise InputError(
                f"{path}, line {line_number}: not {encoding} text. Name its encoding, such as task.encoding={example}."
            ) from None
        if b"\0" in text:
            raise InputError(f"{path} is not text, or is damaged. {OTHER_FORMATS}")

        # A closing "\r" waits for the next block, which may start with its "\n".
        last_line_end = max(text.rfind(b"\n"), text.rfind(b"\r", 0, -1))
        cut = len(text) if is_end else last_line_end + 1
        lines = text[:cut]
        unfinished_line = text[cut:]
        if len(unfinished_line) > limits.MAX_LINE_BYTES:
            raise InputError(
                f"{path}, line {line_number}: over {limits.MAX_LINE_BYTES // 2**20} MiB. Give each row a line."
            )
        if b"\r" in lines:
            lines = lines.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if is_end:
            lines = lines.removesuffix(b"\x1a")  # the end-of-file mark of DOS
        if lines:
            yield TextBlock(line_number, lines)
            line_number += lines.count(b"\n")


def _make_decoder(encoding: str, errors: str) -> codecs.IncrementalDecoder:
    """Return an incremental decoder, or raise an InputError if Python has no text encoding of that name."""
    try:
        "a".encode(encoding)  # also refuses codecs that are not for text
    except (LookupError, UnicodeError):
        raise InputError(f"task.encoding={encoding} is unknown. Try utf-8, cp1252 or shift_jis.") from None
    return codecs.getincrementaldecoder(encoding)(errors)
