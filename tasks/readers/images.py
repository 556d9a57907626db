"""Readers for the image data sets: MNIST's IDX format, CIFAR-10's binary batches and scikit-learn's digits."""

import importlib.util
import math
import struct
from pathlib import Path

import numpy as np

from tasks.errors import InputError
from tasks.readers.parse_cache import Arrays, parsed_copy
from tasks.readers.raw_data import RawSplit
from tasks.readers.streams import explain_read_errors, read_blocks

# The magic bytes of IDX files. The last of them is the number of axes.
IDX_IMAGES = b"\0\0\x08\x03"
_IDX_LABELS = b"\0\0\x08\x01"
_CIFAR_SHAPE = (3, 32, 32)
_CIFAR_RECORD_BYTES = 1 + math.prod(_CIFAR_SHAPE)  # the label, then the pixels


def read_idx(images_path: Path, labels_path: Path | None = None) -> RawSplit:
    """Return the images and labels in a pair of IDX files, which is MNIST's format.

    By default the labels are looked for beside the images, named as MNIST's are.
    """
    if labels_path is None:
        labels_path = images_path.with_name(images_path.name.replace("images", "labels").replace("idx3", "idx1"))
    if labels_path == images_path or not labels_path.is_file():
        raise InputError(
            f"{images_path} has no labels beside it. Name the pair NAME-images-idx3-ubyte and NAME-labels-idx1-ubyte."
        )
    pixels = read_idx_images(images_path)
    labels = _parse_idx(labels_path, _IDX_LABELS)["array"]
    if len(pixels) != len(labels):
        raise InputError(f"{images_path} has {len(pixels):,} images for {len(labels):,} labels. Check {labels_path}.")
    return RawSplit(str(images_path), pixels[:, None], labels)


def read_idx_images(path: Path) -> np.ndarray:
    """Return the images of an IDX file as a uint8 array [row, y, x], from the cache of parsed files if possible."""
    return parsed_copy(path, "idx", lambda: _parse_idx(path, IDX_IMAGES))["array"]


def _parse_idx(path: Path, magic: bytes) -> Arrays:
    """Return an IDX file's array under the key "array", after checking its magic bytes and its length."""
    content = bytearray()
    for block in read_blocks(path):
        content += block
    axis_count = magic[3]
    header_bytes = 4 + 4 * axis_count  # the magic bytes, then the length of each axis
    if content.startswith(magic) and len(content) > header_bytes:
        shape = struct.unpack_from(f">{axis_count}I", content, 4)
        if math.prod(shape) == len(content) - header_bytes:
            return {"array": np.frombuffer(content, np.uint8, offset=header_bytes).reshape(shape)}
    raise InputError(f"{path} is not a whole IDX file. Copy or download it again.")


def read_cifar(*paths: Path) -> RawSplit:
    """Return CIFAR-10's binary batches as one split. They are read a few records at a time, to save memory."""
    record_counts = []
    for path in paths:
        with explain_read_errors(path):
            count, excess = divmod(path.stat().st_size, _CIFAR_RECORD_BYTES)
        if excess or not count:
            raise InputError(f"{path} is not made of {_CIFAR_RECORD_BYTES:,}-byte CIFAR-10 records. Copy it again.")
        record_counts.append(count)
    images = np.empty((sum(record_counts), *_CIFAR_SHAPE), np.uint8)
    labels = np.empty(sum(record_counts), np.uint8)
    row = 0
    for path in paths:
        with explain_read_errors(path), path.open("rb") as file:
            while block := file.read(500 * _CIFAR_RECORD_BYTES):
                records = np.frombuffer(block, np.uint8).reshape(-1, _CIFAR_RECORD_BYTES)
                if records[:, 0].max() > 9:
                    raise InputError(f"{path} has labels above 9. Use a batch of CIFAR-10's binary version.")
                labels[row : row + len(records)] = records[:, 0]
                images[row : row + len(records)] = records[:, 1:].reshape(-1, *_CIFAR_SHAPE)
                row += len(records)
    return RawSplit(str(paths[0]), images, labels)


def read_digits() -> tuple[RawSplit, RawSplit]:
    """Return the training and test split of scikit-learn's 8×8 digits. Every fifth image of a digit is for testing.

    The data file is read directly, because importing scikit-learn is slow.
    """
    package = importlib.util.find_spec("sklearn")
    if package is None or package.origin is None:
        raise InputError("The digits come with scikit-learn, which is missing: pip install scikit-learn.")
    path = Path(package.origin).parent / "datasets" / "data" / "digits.csv.gz"
    table = np.loadtxt(b"".join(read_blocks(path)).decode().splitlines(), delimiter=",", dtype=np.uint8)
    images = table[:, :-1].reshape(-1, 1, 8, 8)
    labels = table[:, -1]
    is_test = np.zeros(len(labels), bool)
    for digit in range(10):
        is_test[np.flatnonzero(labels == digit)[4::5]] = True
    train = RawSplit("digits", images[~is_test], labels[~is_test])
    test = RawSplit("digits", images[is_test], labels[is_test])
    return train, test
