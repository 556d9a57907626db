"""The same data in any encoding gives the same data hash, and a guess at the encoding is announced."""

import bz2
import gzip

import pytest

from tasks.errors import InputError
from tasks.readers import streams
from tasks.readers.decoding import read_text
from tests.tasks.loading import file, told

CERTAIN = ["utf-8", "utf-8-sig", "utf-16", "utf-32"]
GUESSED = ["utf-16-le", "utf-16-be", "cp1252"]


def table(words, separator=",", rows=30, last_word=None):
    """Return the text of a table with four columns of numbers, a column of `words` and a label."""
    lines = [["a", "b", "c", "d", "word", "y"]]
    for row in range(rows):
        numbers = [str(row * factor % 97) for factor in (13, 29, 31, 53)]
        lines.append([*numbers, words[row % len(words)], str(row % 2)])
    if last_word:
        lines[-1][4] = last_word
    return "".join(separator.join(line) + "\n" for line in lines)


# charset-normalizer's own ranking misreads or rejects tables like most of these.
TABLES = {
    "short": "x;t;y\n30;é;0\n61;è;1\n",
    "quotes and dashes": "t\ty\n“a”\t0\n–\t1\n",
    "pipes": table(["é", "ß"], "|"),
    "money": table(["€5", "€3"], "\t"),
    "capitals": table(["Ærø", "ÅÄÖ", "ß"], ";"),
    "a lone accent in the last line": table(["tea", "milk"], rows=400, last_word="café"),
    "a cell that names an encoding": table(["charset=cp1252", "thé"]),
}


@pytest.mark.parametrize("encoding", CERTAIN + GUESSED)
@pytest.mark.parametrize("name", TABLES)
def test_a_table_is_the_same_in_every_encoding(write, name, encoding):
    data = file(write(TABLES[name].encode(encoding)))
    expected = file(write(TABLES[name], "plain"), encoding="utf-8")
    assert (data.fingerprint, data.encoding) == (expected.fingerprint, expected.encoding)
    assert ("not UTF-8" in told(data)) == (f"read as {encoding}" in told(data)) == (encoding in GUESSED)


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress])
@pytest.mark.parametrize("encoding", CERTAIN + GUESSED)
def test_a_compressed_table_is_decoded_too(write, encoding, compress):
    text = TABLES["a lone accent in the last line"]
    assert file(write(compress(text.encode(encoding)))).fingerprint == file(write(text, "plain")).fingerprint


@pytest.mark.parametrize("encoding", CERTAIN + GUESSED)
def test_a_lone_accent_is_found_after_several_blocks(tmp_path, encoding):
    text = "1,tea,0\n" * (streams.BLOCK_BYTES // 3) + "2,café,1"
    (tmp_path / "data").write_bytes(text.encode(encoding))
    assert read_text(tmp_path / "data", None)[0] == f"{text}\n".encode()


@pytest.mark.parametrize("encoding", [*CERTAIN, "utf-16-le", "utf-16-be"])
def test_a_character_may_lie_across_two_blocks(tmp_path, monkeypatch, encoding):
    monkeypatch.setattr(streams, "BLOCK_BYTES", 32)
    for padding in range(40):
        text = "a,b\n" + "1" * padding + ",😊東😊\n2,x\n" * 9
        (tmp_path / "data").write_bytes(text.encode(encoding))
        assert read_text(tmp_path / "data", None)[0] == f"{text}\n".encode()


@pytest.mark.parametrize("encoding", ["cp1251", "utf-8-sig", "utf-16", "utf-16-be"])
def test_a_stated_encoding_yields_only_to_a_mark_or_to_utf_16(write, encoding):
    data = file(write("a,b\n1,да\n2,нет\n".encode(encoding)), encoding="cp1251")
    assert data.classes == ("да", "нет")
    assert "read as" not in told(data)


@pytest.mark.parametrize("encodings", [("utf-8", "cp1252"), ("cp1252", "utf-8")])
def test_a_mixture_of_encodings_is_refused(write, monkeypatch, encodings):
    monkeypatch.setattr(streams, "BLOCK_BYTES", 64)
    first, last = ("1,café,0\n".encode(encoding) for encoding in encodings)
    with pytest.raises(InputError, match="not utf-8 text"):
        file(write(b"a,b,y\n" + first + b"2,tea,1\n" * 30 + last))


def test_a_table_with_zero_bytes_is_not_taken_for_utf_16(write):
    with pytest.raises(InputError, match="not text, or is damaged"):
        file(write(b"a,b\n1,0\n2\0\0,1\n"))


def test_libsvm_text_announces_a_guess_and_takes_none_from_a_comment(write):
    text = "sí 1:1\nno 2:1\n"
    assert "read as utf-16-le" in told(file(write(text.encode("utf-16-le"))))
    assert file(write("# café\n".encode("cp1252") + text.encode())).classes == ("no", "sí")
