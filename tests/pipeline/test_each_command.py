"""Each command once, at a small size, in a process of its own. `make test` runs these beside the quick tests."""

import json
import re
import urllib.request

import pytest

from tests.support.commands import finish, in_new_process, start

SMALL = ("task=synthetic", "task.rows=300", "task.loss=logistic", "passes=3")

pytestmark = [pytest.mark.slow, pytest.mark.command]


def test_train_and_then_replay_history_and_ui(tmp_path):
    trained = in_new_process("train", *SMALL, "optimizer=svrg2", cwd=tmp_path).result
    assert trained["state"] == "complete"
    assert in_new_process("replay", f"run={trained['run_id']}", cwd=tmp_path).result["exact"]
    assert trained["run_id"] in finish(start("history", cwd=tmp_path), tmp_path).stdout
    with start("ui", "port=0", cwd=tmp_path) as server:
        try:
            address = next(found[1] for line in server.stdout if (found := re.match(r"MLflow is at (\S+)", line)))
            with urllib.request.urlopen(f"{address}/api/2.0/mlflow/runs/get?run_id={trained['run_id']}") as answer:
                assert json.load(answer)["run"]["info"]["status"] == "FINISHED"
        finally:
            server.kill()


def test_tune(tmp_path):
    result = in_new_process("tune", *SMALL, "optimizer=svrg2", "search.trials=8", cwd=tmp_path).result
    assert result["best"]["objective"] == min(trial["objective"] or 1e9 for trial in result["trials"])
    assert len(result["confirmed"]["objectives"]) == 2


def test_compare(tmp_path):
    done = in_new_process("compare", *SMALL, "optimizers=[sgd,svrg2]", "search.trials=8", "seeds=2", cwd=tmp_path)
    assert sorted(done.result["verdict"]["ranking"]) == ["sgd", "svrg2"]
    assert "data:image/png" in (done.out / "report.html").read_text()


def test_nightly(tmp_path):
    case = {"optimizers": ["sgd"], "overrides": [*SMALL, "search.trials=8"]}
    (tmp_path / "conf/suite").mkdir(parents=True)
    (tmp_path / "conf/suite/mine.yaml").write_text(json.dumps({"name": "mine", "repeats": 8, "cases": {"small": case}}))
    words = ["suite=mine", "baseline=baseline.json", "update=true", "--config-dir", "conf"]
    assert in_new_process("nightly", *words, cwd=tmp_path).result["passed"]
    assert "sgd" in (tmp_path / "baseline.json").read_text()


def test_paper(tmp_path, offline):
    claims = in_new_process("paper", "preset=quick", "figure=theory", cwd=tmp_path, env=offline).result["claims"]
    assert any(claim["findings"] for claim in claims)
