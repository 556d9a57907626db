"""Parses LIBSVM text a block at a time: NumPy finds the words and Arrow converts them, correctly rounded."""

import math
import re
from array import array
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from tasks import limits
from tasks.csr import csr, row_starts
from tasks.errors import InputError
from tasks.messages import quoted
from tasks.readers.decoding import stream_text
from tasks.readers.parse_cache import Arrays

_GAPS = bytes(range(33)) + b":"
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f]")  # these are gaps to the fast path too
_COMMENT = re.compile(rb"#[^\n]*")
_QUERY_ID = re.compile(rb"[ \t]qid:\S+", re.IGNORECASE)
_LABEL = re.compile(r"[^:,\ufffd]{1,100}")
_PAIR = re.compile(r"(\d+):([-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan|inf|infinity))", re.I | re.ASCII)
_LOOSE_COLON = re.compile(r"\s*:\s*(?=[^\s:]+(?:\s|$))")


class _Block(NamedTuple):
    labels: list[str]
    counts: np.ndarray
    columns: np.ndarray
    values: np.ndarray


def parse_libsvm(path: Path, encoding: str | None) -> Arrays:
    # These grow in place, where joining the blocks at the end would need the memory twice.
    values = array("d")
    columns = array("i")
    counts = array("i")
    codes = array("i")
    names: dict[str, int] = {}
    query_ids = 0
    unfinished_line = None
    # Comments may be in any code page: only bytes that matter have to decode.
    text_blocks, notes = stream_text(path, encoding)
    for line, text in text_blocks:
        if b"#" in text:
            text = _COMMENT.sub(b"", text)
        if b"q" in text or b"Q" in text:
            text, found = _QUERY_ID.subn(b"", text)
            query_ids += found
        if text[text.rfind(b"\n") + 1 :].strip():
            unfinished_line = line + text.count(b"\n")
        if text.isspace():
            continue
        block = _parse_regular(text) or _parse_by_line(text, path, line)
        if len(values) + len(block.values) > limits.MAX_NONZEROS:
            raise InputError(f"{path} has more than {limits.MAX_NONZEROS:,} values. Use fewer rows.")
        values.frombytes(block.values.tobytes())
        columns.frombytes(block.columns.astype(np.int32).tobytes())
        counts.frombytes(block.counts.astype(np.int32).tobytes())
        codes.extend(names.setdefault(label, len(names)) for label in block.labels)
    if not codes:
        raise InputError(f"{path} has no rows. Check that it is the right file.")

    if query_ids:
        notes.append("query ids (qid) are not used.")
    if unfinished_line:
        _check_last_row(np.asarray(counts), path, unfinished_line)
        notes.append(f"line {unfinished_line} has no line end; check that the file was not cut off.")
    return {
        "values": np.asarray(values),
        "columns": np.asarray(columns),
        "starts": row_starts(np.asarray(counts)),
        "label_codes": np.asarray(codes),
        "label_names": np.array(list(names)),
        "notes": np.array(notes, dtype=str),
    }


def _check_last_row(counts: np.ndarray, path: Path, line: int) -> None:
    if len(counts) > 20 and counts[-1] < counts[:-1].min() == counts[:-1].max():
        raise InputError(
            f"{path}, line {line}: the file stops in mid-line, after {counts[-1]} values where every other "
            f"row has {counts[0]}. Copy or download it again, or delete that line."
        )


def _parse_regular(text: bytes) -> _Block | None:
    """The fast path. It gives up on anything unusual, which `_parse_by_line` then reads or explains."""
    text = b"\n" + text + b"\n"
    chars = np.frombuffer(text, np.uint8)
    is_colon = chars == ord(":")
    is_gap = (chars <= ord(" ")) | is_colon
    edges = np.flatnonzero(is_gap[1:] != is_gap[:-1])
    before, last = edges[0::2], edges[1::2]  # of each word
    is_value = is_colon[before]
    is_index = is_colon[last + 1]
    line_openers = np.unique(np.searchsorted(before, np.flatnonzero(chars == ord("\n"))))[:-1]
    indices = np.flatnonzero(is_index)
    if not (
        len(line_openers)
        and len(indices) == np.count_nonzero(is_colon) == np.count_nonzero(is_value)
        and not (is_index & is_value).any()
        and np.array_equal(np.flatnonzero(~(is_index | is_value)), line_openers)
    ):
        return None

    buffers = [None, pa.py_buffer(row_starts(last - before)), pa.py_buffer(text.translate(None, _GAPS))]
    words = pa.Array.from_buffers(pa.large_string(), len(before), buffers)
    try:
        columns = _numbers(_take(words, indices), np.uint32)
        values = _numbers(_take(words, indices + 1), np.float64)
    except pa.ArrowInvalid:
        return None
    labels = _take(words, line_openers).to_pylist()
    counts = np.diff(line_openers, append=len(before)) // 2
    if not (
        columns.max(initial=0) <= limits.MAX_FEATURES
        and np.isfinite(values).all()
        and b"0x" not in text
        and b"0X" not in text  # Arrow would read 0x10 as an index
        and all(_label_fault(label) is None for label in set(labels))
    ):
        return None
    matrix = csr(values.copy(), columns, row_starts(counts), limits.MAX_FEATURES + 1)
    matrix.sort_indices()
    return _Block(labels, counts, matrix.indices, matrix.data) if matrix.has_canonical_format else None


# Arrow's own conversions from and to NumPy import pandas; buffers do not.
def _take(words: pa.Array, places: np.ndarray) -> pa.Array:
    buffer = pa.py_buffer(places.astype(np.int64, copy=False))
    return words.take(pa.Array.from_buffers(pa.int64(), len(places), [None, buffer]))


def _numbers(words: pa.Array, dtype: type) -> np.ndarray:
    return np.frombuffer(words.cast(pa.from_numpy_dtype(dtype)).buffers()[1], dtype, len(words))


def _label_fault(label: str) -> str | None:
    if "\ufffd" in label:
        return "the label is not UTF-8 text. Name the file's encoding, such as task.encoding=cp1252"
    if _PAIR.fullmatch(label):
        return "the row has no label. Start each line with one, in a test file too"
    if not _LABEL.fullmatch(label) or label.split() != [label]:
        return f"{quoted(label)} is not a label. Start each line with exactly one label"
    if label.lower().lstrip("+-") in ("nan", "inf", "infinity", "?", ""):
        return f"the label {quoted(label)} is missing or infinite. Correct or delete the line"
    return None


def _parse_by_line(text: bytes, path: Path, first_line: int) -> _Block:
    labels = []
    rows = []
    for number, line in enumerate(_CONTROL.sub(" ", text.decode()).split("\n"), first_line):
        if words := _LOOSE_COLON.sub(":", line).split():
            place = f"{path}, line {number}"
            if fault := _label_fault(words[0]):
                raise InputError(f"{place}: {fault}.")
            labels.append(words[0])
            rows.append(_parse_pairs(words[1:], place))
    pairs = np.array([pair for row in rows for pair in row], dtype=np.float64).reshape(-1, 2)
    return _Block(labels, np.array([len(row) for row in rows]), pairs[:, 0], pairs[:, 1])


def _parse_pairs(words: list[str], place: str) -> list[tuple[float, float]]:
    row: dict[float, float] = {}
    for word in words:
        pair = _PAIR.fullmatch(word)
        if not pair:
            raise InputError(
                f"{place}: expected index:value, such as 3:0.5, but found {quoted(word)}. Correct the line."
            )
        index = float(pair[1])
        value = float(pair[2])
        if index > limits.MAX_FEATURES:
            raise InputError(
                f"{place}: feature index {quoted(pair[1])} is above the limit of {limits.MAX_FEATURES:,}. "
                "Number the features from 1."
            )
        if not math.isfinite(value):
            raise InputError(f"{place}: {quoted(word)} is missing or infinite. Correct or delete it.")
        if index in row:
            raise InputError(f"{place}: feature {pair[1]} appears twice. Keep one of its values.")
        row[index] = value
    return sorted(row.items())
