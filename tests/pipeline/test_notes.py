"""What the commands say about a user's data, and the listing of one task's results."""

import copy
import pickle
import re

import numpy as np
import pandas as pd
import pytest

from tasks.messages import Remark, finding_of
from tests.support.commands import command


def test_a_remark_keeps_its_parts_in_a_copy():
    remark = Remark("Kept {3} rows", "task.subset", form="{} ({}).")
    for same in (remark, copy.deepcopy(remark), pickle.loads(pickle.dumps(remark))):
        assert (same, finding_of(same)) == ("Kept {3} rows (task.subset).", "Kept {3} rows.")


@pytest.mark.slow
def test_a_caption_has_the_findings_on_the_data_without_the_suggestions(tmp_path):
    rows = [f'{row},{row % 7 or ""},0123{row % 4},"${row},000",Malmö{row % 2},{row % 3}\n' for row in range(1, 90)]
    (tmp_path / "t.csv").write_text("id,size,zip,pay,town,kind\n" + "".join(rows), encoding="cp1252")
    words = "task=file", "task.train=t.csv", "task.subset=60", "optimizers=[sgd,gd]", "passes=2", "search.trials=2"
    done = command("compare", *words, "seeds=2", cwd=tmp_path)
    caption = (done.out / "table.tex").read_text()
    assert sum("task." in note for note in done.result["notes"]) >= 9
    assert all(note in done.stderr for note in done.result["notes"])
    assert "task." not in caption
    for finding in ("so read as cp1252.", "rows for testing.", "softmax regression on the 3 classes.", "a code."):
        assert finding in caption


@pytest.mark.slow
def test_a_shortened_step_names_the_row_and_a_key_that_does_better(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(3000, 3)), columns=list("abc"))
    table["y"] = table.b + 2 * table.c + 0.1 * rng.normal(size=3000)
    table.loc[1234, "a"] = 1e5
    table.to_csv(tmp_path / "t.csv", index=False)
    words = "task=file", "task.train=t.csv", "task.holdout=0", "passes=6"
    plain = command("train", *words, cwd=tmp_path)
    shortened = plain.result["objective"]
    (note,) = re.findall("The default step is shortened.*", plain.stderr)
    assert "t.csv, line 1236," in note
    (key,) = re.findall(r"optimizer\.\w+=\w+", note)
    assert command("train", *words, key, cwd=tmp_path).result["objective"] < shortened


@pytest.mark.slow
def test_history_lists_the_results_of_one_task(tmp_path):
    def listed(*words):
        return command("history", *words, cwd=tmp_path, with_out=False).stdout

    def trained(name):
        return command("train", "task=synthetic", f"task.name={name}", "passes=1", cwd=tmp_path).result["run_id"]

    first = trained("2024")
    second = trained("my rows, all")
    for words, expected in {
        "task=2024": [first],
        "task=my rows, all": [second],
        "task='my rows, all'": [second],
        "task=null": [first, second],
        "task=digits": [],
    }.items():
        printed = listed(words)
        assert [run for run in (first, second) if run in printed] == expected
