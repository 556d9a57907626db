"""A loop in a user's script gives its own classes and functions to a DataLoader's worker processes."""

import pytest

from tests.support.commands import python

SCRIPT = """
from typing import NamedTuple

import torch
from torch.utils.data import DataLoader, Dataset

from pipeline import api

OFFSET = 0


class Batch(NamedTuple):
    total: torch.Tensor


class Squares(Dataset):
    def __init__(self):
        self.values = torch.arange(4)

    def __len__(self):
        return 4

    def __getitem__(self, index):
        return self.values[index] ** 2 + OFFSET


def set_offset(worker):
    global OFFSET
    OFFSET = 100


def collate(items):
    return Batch(sum(items))


def loop(run):
    options = {"num_workers": 1, "multiprocessing_context": "spawn", "timeout": 300}
    batches = list(DataLoader(Squares(), 2, collate_fn=collate, worker_init_fn=set_offset, **options))
    assert all(isinstance(batch, Batch) for batch in batches)
    run.report(1, objective=sum(batch.total for batch in batches))


if __name__ == "__main__":
    optimizer = api.Optimizer("a", space={"x": {"choices": [1]}})
    print(api.tune(loop=loop, optimizer=optimizer, search={"finalists": 0}, workers=1, quiet=True).objective)
"""


@pytest.mark.slow
def test_a_data_set_class_in_a_script_works_under_spawn(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    assert float(python("script.py", cwd=tmp_path).stdout) == 0 + 1 + 4 + 9 + 4 * 100
