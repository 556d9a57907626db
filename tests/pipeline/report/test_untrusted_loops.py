"""What the commands and the API say about loops that seed themselves, fail on fresh seeds or never complete."""

import json
import re
import shlex

import pytest

from pipeline import api
from tasks.errors import InputError
from tests.support import seeded_loops
from tests.support.commands import command, query
from tests.support.loop_tasks import loop_words

pytestmark = pytest.mark.slow
SPACE = {"x": {"low": 0.0, "high": 1.0}}
TUNE = ("optimizer=a", "search.trials=3")


def words_for(loop, folder, space=SPACE):
    words = loop_words(folder, {"a": space, "twin": space})
    return [f"task.loop._target_=tests.support.seeded_loops.{loop.__name__}", "workers=1", *words]


def test_a_loop_that_seeds_itself_has_no_winner_anywhere(tmp_path):
    words = words_for(seeded_loops.with_numpy_seed, tmp_path)
    done = command("compare", "optimizers=[a,twin]", "search.trials=2", "tunings=auto", "seeds=4", *words, cwd=tmp_path)
    verdict = done.result["verdict"]
    assert (verdict["best"], verdict["self_seeded"], verdict["looks"]) == (None, ["numpy"], [4])
    outcomes = query(tmp_path / "mlruns", "SELECT value FROM tags WHERE key = 'pipeline.outcome'")
    for text in (done.stdout, (done.out / "report.html").read_text(), json.dumps(outcomes)):
        assert "ignores run.seed" in text
        assert "error rate" not in text


def test_tune_warns_of_a_loop_that_seeds_itself_and_of_the_criterion_auc(tmp_path):
    words = words_for(seeded_loops.with_numpy_seed, tmp_path)
    done = command("tune", *TUNE, "search.criterion=auc", *words, cwd=tmp_path)
    assert "ignores run.seed" in done.result["warning"]
    assert done.result["warning"] in done.stdout
    assert done.stderr.count("is not the AUC") == 1


def test_hyperparameters_that_failed_on_every_fresh_seed_are_not_recommended(tmp_path):
    words = words_for(seeded_loops.only_on_seed_zero, tmp_path)
    done = command("tune", *TUNE, *words, cwd=tmp_path, expect=2)
    assert re.search("error: .*failed on all 2 fresh seeds.*the scratch disk is gone", done.stderr)
    assert done.result["confirmed"] is None
    assert not re.search("Selected|pipeline.train", done.stdout)
    assert api.load(done.result["study"], tmp_path / "mlruns").confirmed is None

    done = command("compare", "optimizers=[a,twin]", "search.trials=3", "seeds=2", *words, cwd=tmp_path, expect=2)
    assert [entry["params"] for entry in done.result["optimizers"].values()] == [None, None]
    assert "x = " not in done.stdout


def test_the_api_raises_if_every_trial_diverged_and_names_no_alpha_that_is_not_there(tmp_path):
    optimizer = api.Optimizer("a", space=SPACE)
    with pytest.raises(InputError, match=r"every trial diverged.*validation") as refusal:
        api.tune(loop=seeded_loops.never_finite, optimizer=optimizer, search={"trials": 2}, store=tmp_path, workers=1)
    assert "alpha" not in str(refusal.value)


def test_a_pasted_command_repeats_a_run_with_odd_hyperparameters(tmp_path):
    space = {
        "depth": {"choices": [None, 3], "default": 3},
        "model.width": {"low": 16, "high": 128, "integer": True},
        "model.sizes": {"choices": [[1, 2], [True, "it's"]]},
        "größe": {"choices": ['say "x"', "None"]},
    }
    words = words_for(seeded_loops.of_odd_hyperparameters, tmp_path, space)
    tuned = command("tune", *TUNE, "optimizer.model.width=17", "optimizer.depth=null", *words, cwd=tmp_path)
    result = tuned.result
    assert {(trial["params"]["model.width"], trial["params"]["depth"]) for trial in result["trials"]} == {(17, None)}
    pasted = shlex.split(re.search(r"Rerun: +python -m pipeline\.train (.*)", tuned.stdout)[1])
    assert command("train", *pasted, cwd=tmp_path).result["objective"] == result["best"]["objective"]
