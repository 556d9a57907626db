"""The formats of the image data sets."""

import importlib.util
import math
import struct
from pathlib import Path

import numpy as np

from tasks.errors import InputError
from tasks.readers.parse_cache import Arrays, parsed_copy
from tasks.readers.raw_data import RawSplit
from tasks.readers.streams import blocks, reading

IDX_IMAGES = b"\0\0\x08\x03"
_IDX_LABELS = b"\0\0\x08\x01"
_CIFAR_SHAPE = (3, 32, 32)
_CIFAR_RECORD = 1 + math.prod(_CIFAR_SHAPE)


def read_idx(images: Path, labels: Path | None = None) -> RawSplit:
    """MNIST's format. By default the labels are beside the images, named as MNIST's are."""
    labels = labels or images.with_name(images.name.replace("images", "labels").replace("idx3", "idx1"))
    if labels == images or not labels.is_file():
        raise InputError(
            f"{images} has no labels beside it. Name the pair NAME-images-idx3-ubyte and NAME-labels-idx1-ubyte."
        )
    pixels = read_idx_images(images)
    classes = _parse_idx(labels, _IDX_LABELS)["array"]
    if len(pixels) != len(classes):
        raise InputError(f"{images} has {len(pixels):,} images for {len(classes):,} labels. Check {labels}.")
    return RawSplit(str(images), pixels[:, None], classes)


def read_idx_images(path: Path) -> np.ndarray:
    return parsed_copy(path, "idx", lambda: _parse_idx(path, IDX_IMAGES))["array"]


def _parse_idx(path: Path, magic: bytes) -> Arrays:
    content = bytearray()
    for block in blocks(path):
        content += block
    start = 4 + 4 * magic[3]
    if content.startswith(magic) and len(content) > start:
        shape = struct.unpack_from(f">{magic[3]}I", content, 4)
        if math.prod(shape) == len(content) - start:
            return {"array": np.frombuffer(content, np.uint8, offset=start).reshape(shape)}
    raise InputError(f"{path} is not a whole IDX file. Copy or download it again.")


def read_cifar(*paths: Path) -> RawSplit:
    """CIFAR-10's binary batches, read a few records at a time into one array."""
    counts = []
    for path in paths:
        with reading(path):
            count, excess = divmod(path.stat().st_size, _CIFAR_RECORD)
        if excess or not count:
            raise InputError(f"{path} is not made of {_CIFAR_RECORD:,}-byte CIFAR-10 records. Copy it again.")
        counts.append(count)
    images = np.empty((sum(counts), *_CIFAR_SHAPE), np.uint8)
    labels = np.empty(sum(counts), np.uint8)
    row = 0
    for path in paths:
        with reading(path), path.open("rb") as file:
            while block := file.read(500 * _CIFAR_RECORD):
                records = np.frombuffer(block, np.uint8).reshape(-1, _CIFAR_RECORD)
                if records[:, 0].max() > 9:
                    raise InputError(f"{path} has labels above 9. Use a batch of CIFAR-10's binary version.")
                labels[row : row + len(records)] = records[:, 0]
                images[row : row + len(records)] = records[:, 1:].reshape(-1, *_CIFAR_SHAPE)
                row += len(records)
    return RawSplit(str(paths[0]), images, labels)


def read_digits() -> tuple[RawSplit, RawSplit]:
    """scikit-learn's 8×8 digits, without its slow import. Every fifth image of each digit is for testing."""
    package = importlib.util.find_spec("sklearn")
    if package is None or package.origin is None:
        raise InputError("The digits come with scikit-learn, which is missing: pip install scikit-learn.")
    path = Path(package.origin).parent / "datasets" / "data" / "digits.csv.gz"
    table = np.loadtxt(b"".join(blocks(path)).decode().splitlines(), delimiter=",", dtype=np.uint8)
    images = table[:, :-1].reshape(-1, 1, 8, 8)
    labels = table[:, -1]
    is_test = np.zeros(len(labels), bool)
    for digit in range(10):
        is_test[np.flatnonzero(labels == digit)[4::5]] = True
    return RawSplit("digits", images[~is_test], labels[~is_test]), RawSplit("digits", images[is_test], labels[is_test])
