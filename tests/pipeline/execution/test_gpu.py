"""Tests on a real GPU. `make test-all ARGS='-m gpu'` runs them."""

import json

import pytest
import torch

from pipeline import api
from tests.support import gpu_code
from tests.support.commands import command, query

pytestmark = [
    pytest.mark.gpu,
    pytest.mark.slow,
    pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU"),
]
DEVICE = "cuda:0" if torch.cuda.device_count() < 2 else "cuda:1"
SMALL_NET = ("task=digits", "task.model=mlp", "passes=2")


@pytest.mark.parametrize("optimizer", ["sgd", "svrg2", "adamw", "muon", "soap", "schedule_free"])
def test_a_built_in_net_learns_as_on_the_cpu(tmp_path, optimizer):
    words = (*SMALL_NET, f"optimizer={optimizer}", "engine=torch")
    on_cpu = command("train", *words, cwd=tmp_path).result
    on_gpu = command("train", *words, f"device={DEVICE}", cwd=tmp_path).result
    assert on_gpu["objective"] == pytest.approx(on_cpu["objective"], rel=0.05)


def test_a_record_names_the_gpu_and_can_be_replayed_on_the_cpu(tmp_path):
    run_id = command("train", *SMALL_NET, "optimizer=sgd", f"device={DEVICE}", cwd=tmp_path).result["run_id"]
    tag = "SELECT value FROM tags WHERE key = 'pipeline.environment' AND run_uuid = ?"
    recorded = json.loads(query(tmp_path / "mlruns", tag, run_id)[0][0])
    assert recorded["gpu"] == torch.cuda.get_device_name(DEVICE)
    assert recorded["cudnn"] == str(torch.backends.cudnn.version())
    assert not command("replay", f"run={run_id}", cwd=tmp_path).result["problems"]
    on_cpu = command("replay", f"run={run_id}", "device=cpu", cwd=tmp_path, expect=None).result
    assert on_cpu["largest_difference"] < 0.01


def test_a_loop_gets_its_gpu_with_a_seeded_generator(tmp_path):
    def draw(seed, store):
        optimizer = api.Optimizer("a", space={"x": {"choices": [1]}})
        keys = {"device": DEVICE, "seed": seed, "store": tmp_path / store, "quiet": True}
        return api.tune(loop=gpu_code.draw_on_gpu, optimizer=optimizer, **keys)

    first = draw(0, "first")
    assert first.objective == draw(0, "again").objective != draw(1, "other").objective
    assert set(first.trials["index"]) == {torch.device(DEVICE).index}


def test_an_assert_or_a_full_gpu_costs_one_trial(tmp_path):
    optimizer = api.Optimizer("a", space={"x": {"choices": [0.9, 0.1, 0.6, 0.2]}})
    keys = {"search": {"sampler": "grid"}, "device": DEVICE, "store": tmp_path, "quiet": True}
    trials = api.tune(loop=gpu_code.spoil_gpu, optimizer=optimizer, **keys).trials
    assert list(trials.sort_values("x")["state"]) == ["complete", "complete", "failed", "failed"]


def test_a_module_that_needs_a_gpu_is_tuned_in_workers(tmp_path, capsys):
    from sklearn.datasets import load_digits

    rows, labels = load_digits(return_X_y=True)
    keys = {"passes": 3, "search": {"trials": 6}, "device": DEVICE, "store": tmp_path}
    tuned = api.tune(rows / 16, labels, model=gpu_code.OnlyOnGpu, optimizer="adamw", **keys)
    assert (tuned.predict(rows / 16) == labels).mean() > 0.5
    assert "take turns" not in capsys.readouterr().err
