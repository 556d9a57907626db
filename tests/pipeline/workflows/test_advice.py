"""A classifier that has learned nothing says so first, and gives advice that works."""

import re

import numpy as np
import pytest

from pipeline import api
from tests.support.commands import command

pytestmark = pytest.mark.slow

QUICK = {
    "train": (),
    "tune": ("search.trials=8",),
    "compare": ("search.trials=8", "optimizers=[svrg1,svrg2]", "tunings=4"),
}


def advice_in(text):
    return re.search(r"Add (task\S+(?: task\S+)*), which", " ".join(text.split()))[1].split()


@pytest.mark.parametrize("name", ["train", "tune", "compare"])
def test_on_the_default_task_each_command_says_one_class_and_its_advice_works(tmp_path, name):
    done = command(name, *QUICK[name], "passes=9", cwd=tmp_path)
    first = done.result["verdict"]["headline"] if name == "compare" else done.stdout.splitlines()[0]
    assert (
        "predicts one class for every row, with test accuracy 89.86% (the majority-class baseline is 89.86%)" in first
    )
    assert done.result["largest_class_share"] == pytest.approx(0.8986, abs=1e-4)
    assert name != "compare" or done.result["verdict"]["best"] is None

    advised = command(name, *QUICK[name], "passes=9", *advice_in(done.stdout), cwd=tmp_path)
    assert "one class" not in advised.stdout
    assert "majority-class baseline is 89.86%" in " ".join(advised.stdout.split())


def test_without_test_data_the_training_rows_show_it(tmp_path):
    np.savez(tmp_path / "rows.npz", X=np.ones((40, 2)), y=np.arange(40) < 5)
    warning = command("train", "task=file", "task.train=rows.npz", "task.holdout=0", cwd=tmp_path).result["warning"]
    assert warning.startswith("This run predicts one class for every row. ")
    assert "features may say too little" in warning


def test_the_api_warns_and_names_the_intercept_where_only_that_helps(tmp_path):
    X = np.random.default_rng(0).uniform(1, 5, (500, 1))
    y, keys = X[:, 0] > 4, {"store": tmp_path, "tracking_uri": None, "quiet": True, "search": {"trials": 16}}
    with pytest.warns(UserWarning, match="predicts one class.*Add task.intercept=true,"):
        failed = api.tune(X, y, task={"loss": "logistic"}, **keys)
    assert failed.test_accuracy == failed.largest_class_share
    assert failed.confirmed["failures"] == len(failed.confirmed["seeds"]) > 0
    assert api.tune(X, y, task={"loss": "logistic", "intercept": True}, **keys).test_accuracy > 0.95


def test_a_selection_that_learns_nothing_on_a_few_seeds_says_so_first_and_its_advice_works(tmp_path, data_dir):
    words = ("task=file", f"task.train={data_dir / 'tables' / 'telco.csv'}", "task.label=Churn")
    done = command("tune", *words, cwd=tmp_path)
    failures = done.result["confirmed"]["failures"]
    assert 0 < failures < 5
    assert done.stdout.startswith(f"On {failures} of 10 fresh seeds, the selected configuration ")

    advised = command("tune", *words, *advice_in(done.stdout), cwd=tmp_path).result
    assert (advised["confirmed"]["failures"], advised["warning"]) == (0, None)
