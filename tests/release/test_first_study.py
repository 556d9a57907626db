"""A store of each released format opens whole. The folders here are never edited."""

import shutil
from pathlib import Path

from tests.support.studies import study


def test_a_study_of_format_1_is_found_and_can_be_extended(tmp_path):
    store = shutil.copytree(Path(__file__).with_name("format_1"), tmp_path / "store")
    same = ("task=digits1", "optimizer=svrg2", "passes=3")
    opened = study(store, *same, "search.trials=3", "search.finalists=0")
    assert opened.key == "digits1-svrg2-b184dec04da0"
    assert opened.best.params == {"alpha": 0.2662, "beta": 0.04173, "batch_size": 37, "epoch_length": 1.868, "l2": 1e-4}
    assert opened.best.trajectory.final() == opened.trials[0].trajectory.final() == 0.10188133442388136
    assert opened.best.trajectory.weights.shape == (64,)

    longer = study(store, *same, "search.trials=5")
    assert [trial.run_id for trial in longer.trials[:3]] == [trial.run_id for trial in opened.trials]
