"""Interim analyses, several tasks and what tuning gains, by the whole command."""

import csv
import re
import shlex
from types import SimpleNamespace

import numpy as np
import pytest

from tests.support.commands import command, query
from tests.support.hard_cases import against_its_twin

pytestmark = pytest.mark.slow

SMALL = ("task.rows=300", "task.loss=logistic", "passes=4", "search.trials=8")
CRIPPLED = ("per_optimizer.slow.base=sgd", "per_optimizer.slow.alpha=1e-5", "per_optimizer.same.base=sgd")
THREE = ("task=synthetic", *SMALL, "optimizers=[sgd,same,slow]", *CRIPPLED)


@pytest.fixture(scope="module")
def default(tmp_path_factory):
    folder = tmp_path_factory.mktemp("deciding")
    done = command("compare", *THREE, "per_optimizer.same.space.alpha.low=2e-3", cwd=folder)
    return folder, SimpleNamespace(result=done.result, stdout=done.stdout)  # a later command replaces the file


def test_the_advice_goes_on_from_the_default_and_spares_the_beaten(default):
    folder, first = default
    words = shlex.split(re.findall(r"python -m pipeline\.compare (.*)", first.stdout)[-1])
    assert "tunings=auto" in words
    done = command("compare", *words, "max_tunings=12", cwd=folder)
    verdict, optimizers = done.result["verdict"], done.result["optimizers"]
    assert {name: len(each["tunings"]) for name, each in optimizers.items()} == {"sgd": 12, "same": 12, "slow": 6}
    assert (verdict["looks"], sorted(verdict["in_the_running"])) == ([6, 12], ["same", "sgd"])
    for name, each in first.result["optimizers"].items():
        assert [t["objectives"] for t in optimizers[name]["tunings"][:6]] == [t["objectives"] for t in each["tunings"]]
    assert "undecided at max_tunings=12" in " ".join(verdict["remarks"])

    settled = command("compare", *words, "margin=0.5", cwd=folder).result["verdict"]
    assert (settled["looks"], settled["in_the_running"]) == ([6], [])
    assert "is equivalent to" in settled["text"]


def test_a_timeout_ends_it_at_a_whole_interim_analysis(tmp_path):
    verdict = against_its_twin(tmp_path, "sgd", "task=synthetic", *SMALL, "tunings=auto", "search.timeout=0.001")
    assert verdict["looks"] == [6]
    assert "search.timeout stopped it at 6 tunings" in " ".join(verdict["remarks"])


def test_the_defaults_are_those_of_train_and_of_no_search(default, tmp_path):
    folder, first = default
    sgd, keys = first.result["optimizers"]["sgd"], ("task=synthetic", *SMALL[:3])
    bought = sgd["tuning_buys"]
    trained = command("train", *keys, "optimizer=sgd", f"seed={sgd['seeds'][0]}", cwd=tmp_path).result
    assert bought["at_defaults"][0] == trained["objective"]
    assert [each["trials"] for each in bought["best_after"]] == [1, 2, 5, 8]
    assert (np.diff([each["on_own_seeds"] for each in bought["best_after"]], axis=0) <= 0).all()
    assert "tuning took the median objective on fresh seeds" in " ".join(first.result["verdict"]["remarks"])
    assert query(folder / "mlruns", "SELECT 1 FROM tags WHERE key = 'pipeline.kind' AND value = 'default'")

    untuned = command("compare", *keys, "optimizers=[sgd,adagrad]", "search=none", cwd=tmp_path).result
    assert untuned["optimizers"]["sgd"]["objectives"][0] == trained["objective"]
    assert "tuned for" not in untuned["verdict"]["text"]


def test_tasks_pool_their_tunings_and_keep_their_own_keys(tmp_path):
    tasks = ("tasks=[synthetic,digits1,digits]", *SMALL[::2], "search.trials=6", "per_task.digits.passes=2")
    done = command("compare", *tasks, "optimizers=[sgd,slow]", *CRIPPLED[:2], "tunings=3", cwd=tmp_path)
    overall, reports = done.result["overall"], done.result["tasks"]
    assert (overall["best"], overall["ranking"]) == ("sgd", ["sgd", "slow"])
    assert overall["text"].startswith("On the 2 of these 3 tasks that can be ranked, sgd is best")
    assert overall["left_out"] == {"digits1": "learned_nothing"}
    assert [each["verdict"]["best"] for each in reports.values()] == [None] * 3
    assert [len(each["verdict"]["points"]) for each in reports.values()] == [4, 4, 2]
    with (done.out / "overall.csv").open(encoding="utf-8-sig") as file:
        rows = {(row["task"], row["measure"]): row for row in csv.DictReader(file)}
    assert (rows["all", "mean rank"]["sgd"], rows["all", "mean rank"]["slow"]) == ("1.0", "2.0")
    captions = re.findall(r"\\caption.*", "".join(path.read_text("utf-8") for path in done.out.glob("*.tex")))
    assert len(captions) == 4
    assert not re.search(r"(tunings|seeds|margin)=", "".join(captions))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("tasks=[digits1,digits]", "task.rows=9"), "task.rows applies to none of digits1, digits"),
        (("tasks=[digits1,digits]", "per_task.web.passes=9"), "per_task.web is not among"),
        (("tasks=[digits1,digits]", "per_task.digits.level=0.1"), "level is the same for all tasks"),
        (("task=synthetic", "tunings=auto", "max_tunings=3"), "max_tunings"),
        (("task=synthetic", "margin=-1"), "margin"),
    ],
)
def test_a_wrong_key_is_named(tmp_path, words, message):
    assert message in command("compare", *words, cwd=tmp_path, expect=2).stderr
