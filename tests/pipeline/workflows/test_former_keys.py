"""A study that was stored when a library counted as the user's code is still found."""

import json

import pytest

from tests.support.commands import in_new_process


@pytest.mark.slow
def test_a_study_that_hashed_a_library_in_a_target_folder_is_reused(tmp_path):
    (tmp_path / "a_library.py").write_text("FLOOR = 1.0")
    (tmp_path / "mine.py").write_text(
        "import a_library\ndef train(run): run.report(1, objective=a_library.FLOOR + run.settings['alpha'])"
    )
    words = ["task.loop=mine.train", "optimizer=sgd", "search.trials=2", "search.finalists=0"]
    stored = in_new_process("tune", *words, cwd=tmp_path).result["study"]
    assert "a_library" in json.loads((tmp_path / "mlruns/studies" / stored / "study.json").read_text())["code"]

    (tmp_path / "a_library-1.0.dist-info").mkdir()
    (tmp_path / "a_library-1.0.dist-info/RECORD").write_text("a_library.py,sha256=x,1\n")
    assert in_new_process("tune", *words, cwd=tmp_path).result["study"] == stored
    assert "a_library" not in json.loads((tmp_path / "mlruns/studies" / stored / "study.json").read_text())["code"]
