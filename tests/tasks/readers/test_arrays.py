import io
import json
import zipfile

import numpy as np
import pytest
from scipy import sparse

from tasks.errors import InputError
from tasks.preprocessing.encoding import encode, input_columns
from tests.tasks.loading import arrays, dense, file

X = np.array([[1.0, 0], [0, 2], [3, 0], [0, -4]])
Y = np.array([0, 1, 0, 1])


def npz(**members):
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **members)
    return buffer.getvalue()


def npz_promising(shape):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive, archive.open("X.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, {"descr": "<f8", "fortran_order": False, "shape": shape})
    return buffer.getvalue()


def csr_members(**changes):
    matrix = sparse.csr_array(X)
    return {
        "data": matrix.data,
        "indices": matrix.indices,
        "indptr": matrix.indptr,
        "shape": X.shape,
    } | changes


def test_every_form_of_the_same_matrix_gives_the_same_data(write):
    expected = file(write("0 1:1\n1 2:2\n0 1:3\n1 2:-4\n")).fingerprint
    repeated = sparse.coo_array(([1, 2, 1, 2, -4, 0], ([0, 1, 2, 2, 3, 3], [0, 1, 0, 0, 1, 0])))
    for form in (X, X.tolist(), np.asfortranarray(X, np.float32), sparse.csc_matrix(X), repeated):
        assert arrays(form, Y, holdout=0).fingerprint == expected
    for content in (npz(X=X, y=Y[:, None]), npz(y=Y, **csr_members())):
        assert file(write(content)).fingerprint == expected


def test_an_npz_file_can_carry_its_test_rows(write):
    data = file(write(npz(x_train=X, y_train=Y, x_test=X[:1], y_test=Y[:1])), holdout=0.2)
    assert (len(data.train), dense(data.test)) == (4, [[1, 0]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (npz(X=X.astype(object), y=Y), "pickle"),
        (npz(a=X, b=Y), "X=X, y=y"),
        (npz(X=X, y=Y[:3]), "one label per row"),
        (npz(X=np.where(X == 3, np.nan, X), y=Y), "row 3: a value is missing"),
        (npz(X=X, y=[0, np.nan, 1, 1]), "row 2: the label is missing"),
        (npz(X=X, y=Y)[:-30], "cut-off"),
        (npz_promising((10**9, 10**6)), "damaged"),
        (npz(X=np.zeros((2**12, 2**11)), y=Y), "expands"),
        (npz(y=Y, **csr_members(indices=[0, 1, 0, 7])), "not a valid"),
        (npz(y=Y, **csr_members(shape=(4, 10**12))), "limit"),
    ],
    ids=range(10),
)
def test_bad_npz_files_are_refused(write, content, message):
    with pytest.raises(InputError, match=message):
        file(write(content), missing="error")


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_the_callers_arrays_are_left_alone(form):
    given = form(X)
    arrays(given, Y, holdout=0.5, scale=True, flip=0.5)
    assert sparse.csr_array(given).toarray().tolist() == X.tolist()
    assert Y.tolist() == [0, 1, 0, 1]


@pytest.mark.parametrize("trained_on", [np.array, sparse.csr_array])
@pytest.mark.parametrize("given_as", [np.array, sparse.csr_array])
def test_encode_repeats_training(trained_on, given_as):
    data = arrays(trained_on(X), Y, holdout=0, scale=True, intercept=True)
    encoding = json.loads(json.dumps(data.encoding))
    assert input_columns(encoding) is None
    assert encode(encoding, given_as(X)).toarray().tolist() == dense(data.train)
    with pytest.raises(InputError, match="shape"):
        encode(encoding, given_as(X[:, :1]))


def test_images_stay_bytes_for_nets_and_are_scaled_for_linear_models():
    images = np.random.default_rng(0).integers(0, 256, (4, 6, 5, 3))
    planes = images.transpose(0, 3, 1, 2)
    net, linear = arrays(images, Y, holdout=0, model="mlp"), arrays(images, Y, holdout=0)
    assert (net.train.features.dtype, net.pixel_max) == (np.uint8, 255)
    assert dense(linear.train) == (planes.reshape(4, -1) / 255).tolist()
    for raw in (images, planes, planes.reshape(4, -1).astype(float)):
        np.testing.assert_array_equal(encode(net.encoding, raw), planes)
        assert encode(linear.encoding, raw).toarray().tolist() == dense(linear.train)
    with pytest.raises(InputError, match="raw pixel values"):
        encode(net.encoding, images / 255)
