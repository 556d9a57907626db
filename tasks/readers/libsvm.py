"""The reader of LIBSVM files, which have `label index:value ...` on each line."""

from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from tasks.csr import csr
from tasks.readers.decoding import stream_text
from tasks.readers.parse_cache import Arrays, parsed_copy
from tasks.readers.raw_data import RawSplit

_BLANKS = bytes(range(33))  # control characters and the space, as the parser has them


def read_libsvm(path: Path, encoding: str | None = None) -> RawSplit:
    """Return the rows of a LIBSVM file, with the feature indices as they are written.

    Whether those count from 0 or 1 can only be told from the training and test files together: see `align_columns`.
    """

    def parse() -> Arrays:
        # Imported here, so that a file that is in the cache does not need pyarrow.
        from tasks.readers.libsvm_parser import parse_libsvm

        return parse_libsvm(path, encoding)

    arrays = parsed_copy(path, f"libsvm {encoding}", parse)
    width = arrays["columns"].max(initial=0) + 1
    return RawSplit(
        name=str(path),
        features=csr(arrays["values"], arrays["columns"], arrays["starts"], width),
        labels=arrays["label_names"].astype(object)[arrays["label_codes"]],
        notes=tuple(f"{path}: {note}" for note in arrays["notes"]),
        line_of_row=partial(_line_of_row, path, encoding),
    )


def _line_of_row(path: Path, encoding: str | None, row: int) -> int:
    """Return the line number of a row, by reading the file again and skipping blank lines and comments."""
    blocks, _ = stream_text(path, encoding)
    lines_with_rows = (
        number
        for block in blocks
        for number, line in enumerate(block.text.split(b"\n"), block.first_line)
        if line.partition(b"#")[0].strip(_BLANKS)
    )
    return next(islice(lines_with_rows, row, None))


def align_columns(splits: list[RawSplit], min_width: int = 0) -> list[RawSplit]:
    """Return the splits of LIBSVM files with a common width, and with feature indices that count from 0.

    Indices in the files are assumed to count from 1, unless a file uses the index 0. The splits' arrays are changed in
    place.
    """
    first_index = min(int(split.features.indices.min(initial=1)) for split in splits)
    width = max(min_width, *(split.features.shape[1] - first_index for split in splits))
    aligned = []
    for split in splits:
        matrix = split.features
        np.subtract(matrix.indices, first_index, out=matrix.indices)
        features = csr(matrix.data, matrix.indices, matrix.indptr, width)
        features.eliminate_zeros()
        aligned.append(replace(split, features=features))
    if first_index == 0:
        aligned[0] = replace(aligned[0], notes=(*aligned[0].notes, "Feature indices count from 0."))
    return aligned
