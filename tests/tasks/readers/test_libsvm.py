import bz2
import gzip
import lzma
import pickle
import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse
from sklearn.datasets import load_svmlight_file

from tasks.errors import InputError
from tasks.readers import libsvm_parser, streams
from tests.tasks.loading import dense, file, told

CLEAN = "+1 1:0.5 3:-2\n-1\n-1 2:1e-3\n"
ROWS = [[0.5, 0, -2], [0, 0, 0], [0, 0.001, 0]]


@pytest.mark.parametrize("seed", range(6))
def test_random_files_agree_with_scikit_learn_to_the_bit(write, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(streams, "BLOCK_BYTES", int(rng.integers(50, 900)))
    if seed % 2:
        monkeypatch.setattr(libsvm_parser, "_parse_fast", lambda text: None)
    else:
        monkeypatch.delattr(libsvm_parser, "_parse_by_line")
    lines = []
    for row in range(80):
        columns = np.flatnonzero(rng.random(30) < 0.2) + 1
        values = rng.standard_normal(len(columns)) * 10.0 ** rng.integers(-30, 30, len(columns))
        lines.append(" ".join([f"{row % 2 * 2 - 1:+}", *map("{}:{:.17g}".format, columns, values)]))
    path = write("\r\n".join(lines) + "\r\n")
    features, labels = load_svmlight_file(path)
    train = file(path).train
    assert dense(train) == features.toarray().tolist()
    assert train.labels.tolist() == labels.tolist()
    assert train.features.indices.dtype == train.features.indptr.dtype == np.int32


@pytest.mark.parametrize(
    "content",
    [
        gzip.compress(CLEAN.encode()),
        bz2.compress(CLEAN.encode()),
        lzma.compress(CLEAN.encode()),
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(" ", "\xa0"),
        CLEAN.rstrip(),
        "# caf\xe9, a comment\n\n 1.0\tqid:4 3:-2 1:+.5 # 9:9\n  \n-1 QID:4\n-1  2:1E-3 3:0 \n".encode("cp1252"),
        "yes 0:0.5 2:-2\nNo\nno 1: 0.001\n",
    ],
    ids=range(11),
)
def test_files_as_people_save_them(write, content):
    data = file(write(content))
    assert dense(data.train) == ROWS
    assert data.fingerprint == file(write(CLEAN, "clean")).fingerprint


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("1 2:nan", "missing or infinite"),
        ("1 2:1e999", "missing or infinite"),
        ("nan 2:1", "missing or infinite"),
        ("1 2:", "index:value"),
        ("1 2", "index:value"),
        ("1 2:3:4", "index:value"),
        ("1 -2:3", "index:value"),
        ("1 0x2:3", "index:value"),
        ("1 2:0,5", "index:value"),
        ("1 2:1 2:3", "twice"),
        ("2:1 3:1", "has no label"),
        ("1,2 3:1", "several labels"),
        ("1 99999999999999999999:1", "limit"),
        ("1 4000000000:1", "limit"),
    ],
)
def test_a_bad_line_is_named(write, line, cause):
    with pytest.raises(InputError, match=f"data, line 4: .*{cause}"):
        file(write(f"{CLEAN}{line}\n{CLEAN}"))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (gzip.compress(CLEAN.encode() * 50)[:-12], "cut off"),
        (bz2.compress(CLEAN.encode())[:-8], "cut off"),
        (lzma.compress(CLEAN.encode())[:-8], "cut off"),
        ("1 1:1 2:1\n0 1:1 2:2\n" * 15 + "1 1:1", "line 31: the file stops in mid-line"),
        (CLEAN + "1 90000000:1\n", "past the limit"),
        (pickle.dumps([1]), "pickle"),
        ("<html>Not found</html>", "web page"),
        ("", "empty"),
        ("1\n-1\n", "no features"),
    ],
    ids=range(9),
)
def test_a_bad_file_is_refused(write, content, cause):
    with pytest.raises(InputError, match=cause):
        file(write(content))


def test_endless_expansion_is_refused(write):
    with pytest.raises(InputError, match="expands"):
        file(write(bz2.compress(CLEAN.encode()) + bz2.compress(b"\n" * 2**20) * 5000))


def test_train_and_test_share_width_and_base(write):
    data = file(write("1 1:1\n0 2:1\n"), test=write("1 0:5 3:7\n", "test"))
    assert dense(data.train) == [[0, 1, 0, 0], [0, 0, 1, 0]]
    assert dense(data.test) == [[5, 0, 0, 7]]
    assert "count from 0" in told(data)


def test_scaling_keeps_zeros_and_ignores_test_rows(write):
    data = file(write(CLEAN), test=write("1 1:5 3:1\n", "test"), scale=True, intercept=True)
    assert sparse.issparse(data.train.features)
    assert dense(data.train) == [[1, 0, -1, 1], [0, 0, 0, 1], [0, 1, 0, 1]]
    assert dense(data.test) == [[10, 0, 0.5, 1]]


def test_the_parsed_copy_follows_content_and_survives_damage(write, tmp_path):
    first = file(write(CLEAN)).fingerprint
    (copy,) = (tmp_path / "cache").rglob("*.npz")
    whole = copy.read_bytes()
    for damaged in (whole[:200], whole.replace(np.float64(0.5).tobytes(), np.float64(0.7).tobytes())):
        assert damaged != whole
        copy.write_bytes(damaged)
        assert file(write(CLEAN)).fingerprint == first
    assert dense(file(write(CLEAN.replace("0.5", "0.6"))).train)[0][0] == 0.6


def test_an_unusable_cache_is_done_without(write, monkeypatch):
    monkeypatch.setenv("PIPELINE_CACHE", write("a file, not a folder", "blocked"))
    assert dense(file(write(CLEAN)).train) == ROWS


def test_cached_data_and_digits_need_no_heavy_import(write):
    path = write(CLEAN)
    file(path)
    code = (
        "import sys; from tests.tasks.loading import file, named; "
        "file(sys.argv[1]); named('digits', positive=1); "
        "print({'pandas', 'pyarrow', 'sklearn', 'torch', 'requests'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code, path], text=True) == "set()\n"
