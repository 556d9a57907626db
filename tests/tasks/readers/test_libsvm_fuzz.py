"""Damaged LIBSVM text. `python -m tests.tasks.readers.test_libsvm_fuzz ROUNDS` tries more of it."""

import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from tasks.errors import InputError
from tasks.readers import libsvm_parser

SOUND = b"+1 1:0.5 3:-2e-3 10:7\n-1 2:1\n+1\nyes 4:.5 5:1E2 6:+3\n"
PIECES = [
    *(bytes([byte]) for byte in b" \t\n:+-.eE019x_,\x01\x0b\x1c"),
    *["é", "\xa0", "٣", "nan", "inf", "0x1", "4294967296", "1e999"],
]


def damaged(random):
    text = bytearray(SOUND)
    for _ in range(random.integers(1, 4)):
        at, piece = random.integers(len(text)), PIECES[random.integers(len(PIECES))]
        text[at : at + random.integers(3)] = piece.encode() if isinstance(piece, str) else piece
    return text.decode(errors="replace").encode()  # as the stream reader hands it over


def checked_take(words, positions, take=libsvm_parser._take):
    """The words lie in buffers that were put together by hand, which Arrow checks only when it is asked to."""
    words.validate(full=True)
    return take(words, positions)


def assert_the_fast_path_agrees_with_the_plain_one(text):
    with mock.patch.object(libsvm_parser, "_take", checked_take):
        fast = libsvm_parser._parse_fast(text)
    try:
        plain = libsvm_parser._parse_by_line(text, Path("data"), 1)
    except InputError:
        plain = None
    if fast is not None:
        assert plain is not None, text
        assert [list(part) for part in fast] == [list(part) for part in plain], text
    return fast is not None


@pytest.mark.parametrize("text", [b"-1 2:1\x01\n", b"1 1:2\x013:4\n"])
def test_what_it_has_found(text):
    assert assert_the_fast_path_agrees_with_the_plain_one(text)


def test_random_damage(rounds=1500):
    random = np.random.default_rng(0)
    accepted = [assert_the_fast_path_agrees_with_the_plain_one(damaged(random)) for _ in range(rounds)]
    assert 0.05 < np.mean(accepted) < 0.5


if __name__ == "__main__":
    test_random_damage(int(sys.argv[1]))
