import gzip

import numpy as np
import pytest
from sklearn.datasets import load_svmlight_file

from tasks.errors import InputError
from tests.tasks.loading import file, named, told


@pytest.mark.parametrize(("name", "width"), [("w8a", 300), ("a9a", 123)])
def test_libsvm_sets_agree_with_scikit_learn(data_dir, name, width):
    data = named(name, data_dir)
    assert (data.source, data.notes) == (name, ())
    for split, path in ((data.train, name), (data.test, f"{name}.t")):
        features, labels = load_svmlight_file(data_dir / path, n_features=width)
        assert (split.features != features).nnz == 0
        np.testing.assert_array_equal(split.labels, labels)


def test_mnist(data_dir):
    data = named("mnist", data_dir, model="blocks")
    assert data.train.features.shape == (60_000, 1, 28, 28)
    assert data.train.labels[:5].tolist() == [5, 0, 4, 1, 9]
    pixels = gzip.decompress((data_dir / "t10k-images-idx3-ubyte.gz").read_bytes())[16:]
    assert data.test.features.tobytes() == pixels


def test_cifar10(data_dir):
    data = named("cifar10", data_dir, model="blocks")
    last = (data_dir / "cifar-10-batches-bin/data_batch_5.bin").read_bytes()[-3073:]
    assert (data.train.labels[-1], data.train.features[-1].tobytes()) == (last[0], last[1:])
    assert np.bincount(data.train.labels).tolist() == [5000] * 10


@pytest.mark.parametrize(
    ("name", "classes"),
    [("breast-cancer", (2, 4)), ("mushrooms", (1, 2)), ("sample_libsvm_data.txt", (0, 1))],
)
def test_other_peoples_files(data_dir, name, classes):
    data = file(data_dir / "small" / name)
    assert data.classes == classes
    assert (data.train.features != load_svmlight_file(data_dir / "small" / name)[0]).nnz == 0
    assert f"positive class {classes[1]}" in told(data)


def test_other_peoples_files_with_other_targets_and_one_that_is_cut_off(data_dir):
    assert file(data_dir / "small/glass.scale.txt").classes == (1, 2, 3, 5, 6, 7)
    assert file(data_dir / "small/housing_scale").encoding["target"]["shift"] == pytest.approx(22.5328, abs=1e-4)
    with pytest.raises(InputError, match="mid-line"):
        file(data_dir / "small/phishing.truncated")
