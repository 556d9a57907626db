"""The reader of NumPy's npz files. Members are read in memory, never extracted, and never unpickled."""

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

# The names under which the arrays are looked for, in this order and in any letter case.
_FEATURE_NAMES = ("x", "x_train", "features", "images", "data")
_LABEL_NAMES = ("y", "y_train", "labels", "label", "target")
_SPARSE_CLASSES = {"csr": sparse.csr_array, "csc": sparse.csc_array}
_SPARSE_MEMBERS = {"format", "shape", "data", "indices", "indptr", "_is_array"}


class NpzContent(NamedTuple):
    """The data that an npz file holds."""

    train: tuple[Any, np.ndarray]  # features and labels
    test: tuple[Any, np.ndarray] | None  # X_test and y_test, if it has both
    notes: tuple[str, ...]  # what to tell the user


def read_npz(path: Path) -> NpzContent:
    """Return the features and labels in an npz file, which are found by their usual names, such as X and y."""
    arrays = _read_members(path)
    features_name = next((name for name in _FEATURE_NAMES if name in arrays), None)
    labels_name = next((name for name in _LABEL_NAMES if name in arrays), None)
    if features_name is None or labels_name is None:
        raise InputError(f"{path} holds {listed(arrays) or 'nothing'}. Save it as np.savez(path, X=X, y=y).")

    labels = arrays[labels_name]
    if "indptr" in arrays:
        features = _build_sparse_matrix(path, arrays, labels.size)
        used_names = {labels_name, *_SPARSE_MEMBERS}
    else:
        features = arrays[features_name]
        used_names = {labels_name, features_name}
    test = None
    if "x_test" in arrays and "y_test" in arrays:
        test = (arrays["x_test"], arrays["y_test"])
        used_names |= {"x_test", "y_test"}

    unused_names = [name for name in arrays if name not in used_names]
    notes = (f"{path}: not used: {listed(unused_names)}.",) if unused_names else ()
    return NpzContent(train=(features, labels), test=test, notes=notes)


def _read_members(path: Path) -> dict[str, np.ndarray]:
    """Return all arrays of an npz file by their names in lower case."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
            if not all(member.filename.endswith(".npy") for member in members):
                raise InputError(f"{path} is a spreadsheet or a zip archive. Save it as CSV, or unpack it.")
            check_expansion(path, path.stat().st_size, sum(member.file_size for member in members))
            return {
                member.filename.removesuffix(".npy").lower(): _read_member(path, archive, member) for member in members
            }
    except InputError:
        raise  # it is a ValueError, and has the better message
    except (OSError, EOFError, ValueError, RuntimeError, zipfile.BadZipFile, zlib.error, TokenError):
        raise InputError(f"{path} is a cut-off or damaged npz file. Save it again.") from None


def _read_member(path: Path, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    """Return one array of an npz file.

    The array's header is checked first, so that a false claim of a huge shape allocates no memory.
    """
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


def _build_sparse_matrix(path: Path, arrays: dict[str, np.ndarray], rows: int) -> Any:
    """Return the checked CSR or CSC matrix whose parts are in `arrays`, named as `scipy.sparse.save_npz` names them."""
    try:
        shape = tuple(int(size) for size in arrays["shape"])
        if len(shape) != 2 or shape[0] != rows:
            raise ValueError("its shape does not fit the labels")
        sparse_format = str(arrays["format"].astype(str)) if "format" in arrays else "csr"
        matrix = _SPARSE_CLASSES[sparse_format]((arrays["data"], arrays["indices"], arrays["indptr"]), shape=shape)
        matrix.check_format(full_check=True)
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise InputError(
            f"{path} is not a valid CSR or CSC matrix ({error}). Save data, indices, indptr, shape and y."
        ) from None
    return matrix
