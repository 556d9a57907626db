"""Tests of the coding of labels, the splits, and the refusal of keys that have no effect."""

import dataclasses

import numpy as np
import pytest
import yaml
from sklearn.datasets import load_digits

from tasks.errors import InputError
from tasks.load import from_arrays
from tasks.options.data import DataOptions
from tasks.spec import TaskSpec
from tests.support.commands import ROOT
from tests.tasks.loading import arrays, file, named


def numbered(labels):
    """Return (features, labels) for rows whose one feature is their number from 1."""
    return np.arange(1.0, len(labels) + 1)[:, None], np.array(labels)


def numbers(split):
    """Return the original index of each row in a split that was made from `numbered` rows."""
    return split.features.toarray()[:, 0].astype(int) - 1


@pytest.mark.parametrize("pair", [(0, 1), (1, 2), (2, 4), (-1, 1), (9, 10), ("no", "yes"), (False, True)])
def test_any_two_labels_work(pair):
    rows = numbered([pair[1], pair[0]])
    data = arrays(*rows, holdout=0)
    assert (data.classes, data.train.labels.tolist()) == (pair, [1, -1])
    data = arrays(*rows, holdout=0, positive=pair[0])
    assert (data.classes, data.train.labels.tolist()) == (pair[::-1], [-1, 1])


def test_more_classes_go_to_softmax_a_net_or_one_against_the_rest():
    rows = numbered([7, 3, 5, 3])
    assert arrays(*rows, holdout=0).train.labels.tolist() == [2, 0, 1, 0]
    assert arrays(*rows, holdout=0, positive=5).train.labels.tolist() == [-1, -1, 1, -1]
    net = arrays(*rows, holdout=0, model="mlp")
    assert (net.classes, net.train.labels.tolist(), net.train.labels.dtype) == (
        (3, 5, 7),
        [2, 0, 1, 0],
        np.int64,
    )


@pytest.mark.parametrize(
    ("labels", "keys", "message"),
    [
        ([0.5, 1.7, 2.2], {"model": "mlp"}, "regression"),
        (range(100), {"positive": 3}, "regression, and task.positive needs classes"),
        (range(100), {"class_weight": "balanced"}, "regression, and task.class_weight needs classes"),
        (["a", "b"], {"loss": "huber"}, "'a', and a regression needs numbers"),
        ([f"name {n}" for n in range(100)], {}, "too many for classes"),
        (["a", "b", "c"], {"loss": "hinge"}, "the hinge loss takes two"),
        ([0, 1], {"class_weight": {2: 1.0}, "holdout": 0}, "the classes are 0, 1"),
        ([1, 1], {}, "only the label 1"),
        ([0, 1], {"positive": 3}, "not a label"),
        ([0, 1], {}, "sets aside none"),
        ([0, 1], {"model": "blocks"}, "needs images"),
    ],
)
def test_unusable_labels_and_models(labels, keys, message):
    with pytest.raises(InputError, match=message):
        arrays(*numbered(labels), **keys)


@pytest.mark.parametrize(
    ("labels", "asked", "loss", "said"),
    [
        ([1, 2, 3], "sigmoid", "softmax", "task.loss=least_squares fits them as numbers"),
        ([1, 2, 3], "squared", "least_squares", "Assumed least squares"),
        ([1, 2], "huber", "huber", "numbers to fit"),
        ([1, 2], "squared", "squared", "positive class 2"),
        ([1.5, 2, 3], "logistic", "least_squares", "task.loss=softmax treats them as classes"),
        ([1.5, 2, 3], "softmax", "softmax", "3 classes"),
        (range(100), "sigmoid", "least_squares", "task.loss=huber"),
    ],
)
def test_the_kind_of_task_follows_the_labels_and_the_loss_and_is_announced(labels, asked, loss, said):
    problem = from_arrays(TaskSpec(name="test", data="arrays", loss=asked, holdout=0), *numbered(labels))
    assert problem.spec.loss == loss
    assert said in " ".join(problem.data.notes)


def test_a_test_label_that_training_lacks_is_refused():
    with pytest.raises(InputError, match="same labels"):
        arrays(*numbered([0, 1]), *numbered([-1, 1]))


@pytest.mark.parametrize("seed", range(10))
def test_splits_are_stratified_and_flips_are_exact(seed):
    rng = np.random.default_rng(seed)
    features, labels = numbered(rng.choice(3, rng.integers(100, 300), p=[0.6, 0.3, 0.1]))
    holdout, validation, flip = rng.uniform(0.05, 0.5, 3)
    keys = {"model": "mlp", "holdout": holdout, "validation": validation, "seed": seed}
    data = arrays(features, labels, flip=flip, **keys)
    train, aside, test = map(numbers, (data.train, data.validation, data.test))

    assert sorted([*train, *aside, *test]) == list(range(len(labels)))
    for part, whole, share in ((test, labels, holdout), (aside, np.delete(labels, test), validation)):
        assert len(part) == round(share * len(whole))
        assert np.abs(np.bincount(labels[part], minlength=3) - share * np.bincount(whole)).max() < 1
    for split, rows in ((data.train, train), (data.validation, aside)):
        assert (split.labels != labels[rows]).sum() == round(flip * len(rows))
    assert data.test.labels.tolist() == labels[test].tolist()
    assert numbers(arrays(features, labels, **keys).train).tolist() == train.tolist()
    assert arrays(features, labels, flip=flip, **keys).fingerprint == data.fingerprint
    assert arrays(features, labels, flip=flip, **keys | {"seed": seed + 1}).fingerprint != data.fingerprint


def test_digits_are_scikit_learns_with_a_fixed_stratified_test_set():
    digits, data = load_digits(), named("digits", model="blocks", validation=0.3, seed=4)
    splits = (data.train, data.validation, data.test)
    ours = [(*image.ravel(), label) for s in splits for image, label in zip(s.features, s.labels, strict=True)]
    assert sorted(ours) == sorted(map(tuple, np.column_stack([digits.data, digits.target])))
    assert np.bincount(data.test.labels).tolist() == (np.bincount(digits.target) // 5).tolist()
    linear = named("digits", positive=1).test
    np.testing.assert_array_equal(linear.features.toarray(), data.test.features.reshape(-1, 64) / 16)
    np.testing.assert_array_equal(linear.labels > 0, data.test.labels == 1)


def test_synthetic_data_has_the_stated_size_density_and_noise():
    keys = {"rows": 400, "features": 50, "density": 0.2}
    clean, noisy = named("synthetic", noise=0, **keys), named("synthetic", noise=0.1, **keys)
    assert (clean.train.features.shape, clean.train.features.nnz, len(clean.test)) == ((400, 50), 4000, 100)
    assert (clean.train.labels != noisy.train.labels).sum() == 40
    direction = clean.train.features.T @ clean.train.labels
    assert np.mean(np.sign(clean.test.features @ direction) == clean.test.labels) > 0.75
    assert named("synthetic", noise=0, seed=1, **keys).fingerprint != clean.fingerprint
    with pytest.raises(InputError, match="limited"):
        named("synthetic", rows=10**12)


@pytest.mark.parametrize(
    ("data", "key", "value"),
    [("w8a", "rows", 50), ("w8a", "holdout", 0.5), ("synthetic", "train", "x"), ("digits", "scale", True)],
)
def test_keys_without_effect_are_refused(data, key, value):
    with pytest.raises(InputError, match=f"task.{key} does not apply"):
        named(data, **{key: value})


@pytest.mark.parametrize(("key", "value"), [("label", "y"), ("decimal", "comma"), ("missing", "drop")])
def test_table_keys_are_refused_for_libsvm(write, key, value):
    with pytest.raises(InputError, match=f"task.{key} does not apply"):
        file(write("0 1:1\n1 2:1\n"), **{key: value})


def test_the_config_lists_every_default():
    listed = yaml.safe_load((ROOT / "conf/task_defaults/data.yaml").read_text("utf-8"))
    assert {"data", *listed} == {field.name for field in dataclasses.fields(DataOptions)}
    assert DataOptions(data="file", **listed) == DataOptions(data="file")


def test_a_feature_that_drowns_the_others_is_pointed_out(write):
    path = write("".join(f"{i % 2} 1:0.5 2:{10**6 + i} 3:{i % 3}\n" for i in range(20)))
    for scale, warned in ((None, True), (False, False), (True, False)):
        notes = file(path, scale=scale).notes
        assert any(note.startswith("Feature 2 is") for note in notes) == warned
