"""The parser of LIBSVM text.

A block of lines first goes to a fast path, in which NumPy finds the words and Arrow converts them to correctly rounded
numbers. If anything in it is unusual, a plain parser reads it line by line, or says what is wrong.
"""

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

_SEPARATOR_BYTES = bytes(range(33)) + b":"  # control characters, the space and the colon
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f]")  # these separate words in the fast path too
_COMMENT = re.compile(rb"#[^\n]*")
_QUERY_ID = re.compile(rb"[ \t]qid:\S+", re.IGNORECASE)
_LABEL = re.compile(r"[^:,\ufffd]{1,100}")
_PAIR = re.compile(r"(\d+):([-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan|inf|infinity))", re.I | re.ASCII)
_COLON_WITH_SPACES = re.compile(r"\s*:\s*(?=[^\s:]+(?:\s|$))")


class _ParsedBlock(NamedTuple):
    """The rows of one block of text."""

    labels: list[str]  # one for each row
    row_lengths: np.ndarray  # the number of index:value pairs in each row
    columns: np.ndarray  # the indices of all pairs, row by row and ascending within a row
    values: np.ndarray  # the values of those pairs


def parse_libsvm(path: Path, encoding: str | None) -> Arrays:
    """Parse a LIBSVM file into plain arrays, which the cache of parsed files can store.

    "values", "columns" and "starts" are a CSR matrix, with the indices as written. A row's label is the entry of
    "label_names" at its "label_codes". "notes" has what to tell the user.
    """
    # These grow in place, where joining the blocks at the end would need the memory twice.
    values = array("d")
    columns = array("i")
    row_lengths = array("i")
    label_codes = array("i")
    code_of_label: dict[str, int] = {}
    query_id_count = 0
    unfinished_line = None
    # Comments may be in any code page: only bytes that matter have to decode.
    text_blocks, notes = stream_text(path, encoding)
    for first_line, text in text_blocks:
        if b"#" in text:
            text = _COMMENT.sub(b"", text)
        if b"q" in text or b"Q" in text:
            text, removed_count = _QUERY_ID.subn(b"", text)
            query_id_count += removed_count
        after_last_line_end = text[text.rfind(b"\n") + 1 :]
        if after_last_line_end.strip():
            unfinished_line = first_line + text.count(b"\n")
        if text.isspace():
            continue
        block = _parse_fast(text) or _parse_by_line(text, path, first_line)
        if len(values) + len(block.values) > limits.MAX_NONZEROS:
            raise InputError(f"{path} has more than {limits.MAX_NONZEROS:,} values. Use fewer rows.")
        values.frombytes(block.values.tobytes())
        columns.frombytes(block.columns.astype(np.int32).tobytes())
        row_lengths.frombytes(block.row_lengths.astype(np.int32).tobytes())
        label_codes.extend(code_of_label.setdefault(label, len(code_of_label)) for label in block.labels)
    if not label_codes:
        raise InputError(f"{path} has no rows. Check that it is the right file.")

    if query_id_count:
        notes.append("query ids (qid) are not used.")
    if unfinished_line:
        _check_last_row(np.asarray(row_lengths), path, unfinished_line)
        notes.append(f"line {unfinished_line} has no line end; check that the file was not cut off.")
    return {
        "values": np.asarray(values),
        "columns": np.asarray(columns),
        "starts": row_starts(np.asarray(row_lengths)),
        "label_codes": np.asarray(label_codes),
        "label_names": np.array(list(code_of_label)),
        "notes": np.array(notes, dtype=str),
    }


def _check_last_row(row_lengths: np.ndarray, path: Path, line: int) -> None:
    """Raise an InputError if the last row seems cut off: it is shorter than many others that all have one length."""
    if len(row_lengths) <= 20:
        return
    other_lengths = row_lengths[:-1]
    if row_lengths[-1] < other_lengths.min() == other_lengths.max():
        raise InputError(
            f"{path}, line {line}: the file stops in mid-line, after {row_lengths[-1]} values where every other "
            f"row has {row_lengths[0]}. Copy or download it again, or delete that line."
        )


def _parse_fast(text: bytes) -> _ParsedBlock | None:
    """Parse a block with array operations, or return None if anything in it is unusual.

    The text is cut into words at spaces and colons. A word before a colon is an index, one after a colon is a value,
    and the first word of each line must be the only one that is neither.
    """
    text = b"\n" + text + b"\n"
    chars = np.frombuffer(text, np.uint8)
    is_colon = chars == ord(":")
    is_separator = (chars <= ord(" ")) | is_colon
    edges = np.flatnonzero(is_separator[1:] != is_separator[:-1])
    before_word = edges[0::2]  # the position of the separator before each word
    end_of_word = edges[1::2]  # the position of each word's last character
    is_value = is_colon[before_word]
    is_index = is_colon[end_of_word + 1]
    line_ends = np.flatnonzero(chars == ord("\n"))
    label_words = np.unique(np.searchsorted(before_word, line_ends))[:-1]  # the first word of each line
    index_words = np.flatnonzero(is_index)
    is_well_formed = (
        len(label_words) > 0
        and len(index_words) == np.count_nonzero(is_colon) == np.count_nonzero(is_value)
        and not (is_index & is_value).any()
        and np.array_equal(np.flatnonzero(~(is_index | is_value)), label_words)
    )
    if not is_well_formed:
        return None

    # Build an Arrow string array directly, from the text without its separators and the offset of each word in that.
    word_offsets = pa.py_buffer(row_starts(end_of_word - before_word))
    joined_words = pa.py_buffer(text.translate(None, _SEPARATOR_BYTES))
    words = pa.Array.from_buffers(pa.large_string(), len(before_word), [None, word_offsets, joined_words])
    try:
        columns = _to_numbers(_take(words, index_words), np.uint32)
        values = _to_numbers(_take(words, index_words + 1), np.float64)
    except pa.ArrowInvalid:
        return None
    labels = _take(words, label_words).to_pylist()
    # A row is a label, followed by two words for each index:value pair.
    row_lengths = np.diff(label_words, append=len(before_word)) // 2
    has_valid_content = (
        columns.max(initial=0) <= limits.MAX_FEATURES
        and np.isfinite(values).all()
        and b"0x" not in text
        and b"0X" not in text  # Arrow would read 0x10 as an index
        and all(_describe_bad_label(label) is None for label in set(labels))
    )
    if not has_valid_content:
        return None

    matrix = csr(values.copy(), columns, row_starts(row_lengths), limits.MAX_FEATURES + 1)
    matrix.sort_indices()
    if not matrix.has_canonical_format:  # a row has an index twice
        return None
    return _ParsedBlock(labels=labels, row_lengths=row_lengths, columns=matrix.indices, values=matrix.data)


def _take(words: pa.Array, positions: np.ndarray) -> pa.Array:
    """Return the words at these positions.

    The positions are passed to Arrow as a raw buffer, because its usual conversion from NumPy would import pandas.
    """
    buffer = pa.py_buffer(positions.astype(np.int64, copy=False))
    return words.take(pa.Array.from_buffers(pa.int64(), len(positions), [None, buffer]))


def _to_numbers(words: pa.Array, dtype: type) -> np.ndarray:
    """Parse the words as numbers, and return them as a NumPy array.

    The result is read from Arrow's raw buffer, because its usual conversion to NumPy would import pandas.
    """
    numbers = words.cast(pa.from_numpy_dtype(dtype))
    return np.frombuffer(numbers.buffers()[1], dtype, len(words))


def _describe_bad_label(label: str) -> str | None:
    """Return what is wrong with the first word of a line and how to fix it, or None if it is a valid label."""
    if "\ufffd" in label:
        return "the label is not UTF-8 text. Name the file's encoding, such as task.encoding=cp1252"
    if _PAIR.fullmatch(label):
        return "the row has no label. Start each line with one, in a test file too"
    if not _LABEL.fullmatch(label) or label.split() != [label]:
        return f"{quoted(label)} is not a label. Start each line with exactly one label"
    if label.lower().lstrip("+-") in ("nan", "inf", "infinity", "?", ""):
        return f"the label {quoted(label)} is missing or infinite. Correct or delete the line"
    return None


def _parse_by_line(text: bytes, path: Path, first_line: int) -> _ParsedBlock:
    """Parse a block one line at a time, and raise an InputError that names the first bad line."""
    labels = []
    rows = []
    lines = _CONTROL.sub(" ", text.decode()).split("\n")
    for line_number, line in enumerate(lines, first_line):
        words = _COLON_WITH_SPACES.sub(":", line).split()
        if not words:
            continue
        location = f"{path}, line {line_number}"
        if problem := _describe_bad_label(words[0]):
            raise InputError(f"{location}: {problem}.")
        labels.append(words[0])
        rows.append(_parse_pairs(words[1:], location))
    pairs = np.array([pair for row in rows for pair in row], dtype=np.float64).reshape(-1, 2)
    row_lengths = np.array([len(row) for row in rows])
    return _ParsedBlock(labels=labels, row_lengths=row_lengths, columns=pairs[:, 0], values=pairs[:, 1])


def _parse_pairs(words: list[str], location: str) -> list[tuple[float, float]]:
    """Return the `index:value` words of one row as pairs, sorted by index. `location` starts any error message."""
    row: dict[float, float] = {}
    for word in words:
        pair = _PAIR.fullmatch(word)
        if not pair:
            raise InputError(
                f"{location}: expected index:value, such as 3:0.5, but found {quoted(word)}. Correct the line."
            )
        index = float(pair[1])
        value = float(pair[2])
        if index > limits.MAX_FEATURES:
            raise InputError(
                f"{location}: feature index {quoted(pair[1])} is above the limit of {limits.MAX_FEATURES:,}. "
                "Number the features from 1."
            )
        if not math.isfinite(value):
            raise InputError(f"{location}: {quoted(word)} is missing or infinite. Correct or delete it.")
        if index in row:
            raise InputError(f"{location}: feature {pair[1]} appears twice. Keep one of its values.")
        row[index] = value
    return sorted(row.items())
