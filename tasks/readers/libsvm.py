"""LIBSVM files: `label index:value ...` on each line."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from tasks.csr import csr
from tasks.readers.parse_cache import Arrays, parsed_copy
from tasks.readers.raw_data import RawSplit


def read_libsvm(path: Path, encoding: str | None = None) -> RawSplit:
    """The rows with their indices as written; `align` settles the index base and the width."""

    def parse() -> Arrays:
        from tasks.readers.libsvm_parser import parse_libsvm

        return parse_libsvm(path, encoding)

    arrays = parsed_copy(path, f"libsvm {encoding}", parse)
    features = csr(arrays["values"], arrays["columns"], arrays["starts"], arrays["columns"].max(initial=0) + 1)
    labels = arrays["label_names"].astype(object)[arrays["label_codes"]]
    return RawSplit(str(path), features, labels, tuple(f"{path}: {note}" for note in arrays["notes"]))


def align(parts: list[RawSplit], least_width: int = 0) -> list[RawSplit]:
    """Gives the parts one width and one index base, in place. Indices count from 1 unless one is 0."""
    base = min(int(part.features.indices.min(initial=1)) for part in parts)
    width = max(least_width, *(part.features.shape[1] - base for part in parts))
    aligned = []
    for part in parts:
        matrix = part.features
        np.subtract(matrix.indices, base, out=matrix.indices)
        features = csr(matrix.data, matrix.indices, matrix.indptr, width)
        features.eliminate_zeros()
        aligned.append(replace(part, features=features))
    if base == 0:
        aligned[0] = replace(aligned[0], notes=(*aligned[0].notes, "Feature indices count from 0."))
    return aligned
