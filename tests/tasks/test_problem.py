"""Tests of a problem's data as threads and workers share it."""

import pickle
from types import SimpleNamespace

import numpy as np
import pytest

from tasks.problem import fingerprint
from tests.tasks.loading import named


@pytest.mark.parametrize(
    "use",
    [
        lambda data: data.largest_class_share,
        lambda data: data.train.classes,
        lambda data: data.train.features.has_canonical_format,
    ],
    ids=["a data set's cache", "a split's cache", "SciPy's cache"],
)
def test_data_can_be_used_while_it_is_sent_to_a_worker(use):
    """Other threads run whenever a part of a pickle goes into the pipe."""
    data, sent = named("synthetic", rows=20_000, validation=0.1), []

    def write(part):
        sent.append(bytes(part))
        if len(sent) == 2:
            use(data)

    pickle.dump(data, SimpleNamespace(write=write), pickle.HIGHEST_PROTOCOL)
    arrived = pickle.loads(b"".join(sent))
    assert len(sent) > 2
    assert fingerprint([arrived.train, arrived.validation, arrived.test]) == data.fingerprint
    assert np.array_equal(use(arrived), use(data))
