"""A hash of finished work that is the same whether it was just computed or read from the store."""

import dataclasses
import hashlib
from collections.abc import Iterator

import numpy as np


def fingerprint(value: object) -> str:
    return hashlib.sha256(b"\0".join(_parts(value))).hexdigest()


def _parts(value: object) -> Iterator[bytes]:
    if dataclasses.is_dataclass(value):
        value = [getattr(value, field.name) for field in dataclasses.fields(value)]
    if isinstance(value, dict):
        value = [part for item in sorted(value.items()) for part in item]
    if isinstance(value, list | tuple):
        yield b"[%d" % len(value)
        for item in value:
            yield from _parts(item)
    elif isinstance(value, np.ndarray | bytes):
        yield value if isinstance(value, bytes) else value.tobytes()
    else:
        yield str(value).encode(errors="backslashreplace")
