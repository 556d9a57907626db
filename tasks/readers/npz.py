"""NumPy's npz files. Members are read in memory, never unpacked, and never unpickled."""

import math
import zipfile
import zlib
from pathlib import Path
from tokenize import TokenError
from typing import Any, NamedTuple

import numpy as np
from numpy.lib import format as npy
from scipy import sparse

from tasks.errors import InputError
from tasks.messages import listed, quoted
from tasks.readers.streams import check_expansion

_FEATURES = ("x", "x_train", "features", "images", "data")
_LABELS = ("y", "y_train", "labels", "label", "target")
_SPARSE = {"csr": sparse.csr_array, "csc": sparse.csc_array}
_SPARSE_MEMBERS = {"format", "shape", "data", "indices", "indptr", "_is_array"}


class Npz(NamedTuple):
    train: tuple[Any, np.ndarray]
    test: tuple[Any, np.ndarray] | None
    notes: tuple[str, ...]


def read_npz(path: Path) -> Npz:
    arrays = _members(path)
    features = next((name for name in _FEATURES if name in arrays), None)
    labels = next((name for name in _LABELS if name in arrays), None)
    if features is None or labels is None:
        raise InputError(f"{path} holds {listed(arrays) or 'nothing'}. Save it as np.savez(path, X=X, y=y).")
    used = {features, labels}
    matrix = arrays[features]
    test = None
    if "indptr" in arrays:
        used = {labels, *_SPARSE_MEMBERS}
        matrix = _sparse_matrix(path, arrays, arrays[labels].size)
    if "x_test" in arrays and "y_test" in arrays:
        used = {*used, "x_test", "y_test"}
        test = (arrays["x_test"], arrays["y_test"])
    unused = [name for name in arrays if name not in used]
    return Npz((matrix, arrays[labels]), test, (f"{path}: not used: {listed(unused)}.",) if unused else ())


def _members(path: Path) -> dict[str, np.ndarray]:
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
            if not all(member.filename.endswith(".npy") for member in members):
                raise InputError(f"{path} is a spreadsheet or a zip archive. Save it as CSV, or unpack it.")
            check_expansion(path, path.stat().st_size, sum(member.file_size for member in members))
            return {member.filename[:-4].lower(): _array(path, archive, member) for member in members}
    except InputError:
        raise
    except (OSError, EOFError, ValueError, RuntimeError, zipfile.BadZipFile, zlib.error, TokenError):
        raise InputError(f"{path} is a cut-off or damaged npz file. Save it again.") from None


def _array(path: Path, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    with archive.open(member) as file:
        read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = read_header(file)
        if dtype.hasobject:
            raise InputError(
                f"{path}: {quoted(member.filename)} is a pickle, which can run code and is never read. "
                "Save it with .astype(float) or .astype(str)."
            )
        if math.prod(shape) * max(1, dtype.itemsize) > member.file_size:
            raise ValueError("the header promises more than is there")
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)


def _sparse_matrix(path: Path, arrays: dict[str, np.ndarray], rows: int) -> Any:
    """The layout of `scipy.sparse.save_npz`."""
    try:
        shape = tuple(int(size) for size in arrays["shape"])
        if len(shape) != 2 or shape[0] != rows:
            raise ValueError("its shape does not fit the labels")
        kind = _SPARSE[str(arrays["format"].astype(str)) if "format" in arrays else "csr"]
        matrix = kind((arrays["data"], arrays["indices"], arrays["indptr"]), shape=shape)
        matrix.check_format(full_check=True)
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise InputError(
            f"{path} is not a valid CSR or CSC matrix ({error}). Save data, indices, indptr, shape and y."
        ) from None
    return matrix
