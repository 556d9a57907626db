"""Sweeps, users' own config files, long configs and limits."""

import json
import re

import numpy as np
import pandas as pd
import pytest

from tests.support.commands import command

SMALL = ("task=synthetic", "task.rows=100", "passes=2")


@pytest.mark.slow
def test_a_sweep_goes_on_after_a_job_fails_and_lists_it(tmp_path):
    sweep = ("task.loss=squared", "optimizer=sgd", "search.trials=2", "optimizer.alpha=0.1,1e9,0.2", "--multirun")
    done = command("tune", *SMALL, *sweep, cwd=tmp_path, expect=2)
    results = [json.loads((done.out / number / "result.json").read_bytes()) for number in "012"]
    assert [result["best"] is None for result in results] == [False, True, False]
    assert re.search(r"1 of 3 jobs failed:\n  job 1 \(.*alpha=1000000000.*\): every trial diverged.*\n$", done.stderr)


@pytest.mark.slow
def test_a_very_long_config_runs_and_replays(tmp_path):
    names = [f"a_column_that_is_ignored_{number}" for number in range(900)]
    rows = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 901)).round(1), columns=["x", *names])
    rows.assign(label=rows.x > 0).to_csv(tmp_path / "wide.csv", index=False)
    words = ("task=file", "task.train=wide.csv", f"task.ignore=[{','.join(names)}]", "passes=2", "search.trials=2")
    best = command("tune", *words, cwd=tmp_path).result["best"]
    assert command("replay", f"run={best['run_id']}", cwd=tmp_path).result["exact"]


@pytest.mark.parametrize("flag", [("--config-dir", "conf"), ("--config-dir=conf",), ("-cd", "conf")])
def test_a_users_file_wins_over_ours_with_a_note_and_only_a_choice_can(tmp_path, flag):
    (tmp_path / "conf/optimizer").mkdir(parents=True)
    (tmp_path / "conf/optimizer/momentum.yaml").write_text("{name: mine, space: {alpha: {choices: [0.25]}}}")
    (tmp_path / "conf/train.yaml").write_text("the config of: another program")
    done = command("train", *SMALL, "optimizer=momentum", *flag, cwd=tmp_path)
    assert (done.result["optimizer"], done.result["params"]["alpha"]) == ("mine", 0.25)
    assert (
        done.stderr
        == f"Using your {tmp_path}/conf/optimizer/momentum.yaml in place of the built-in optimizer/momentum.yaml.\n"
    )
    assert command("train", *SMALL, "optimizer=sgd", *flag, cwd=tmp_path).stderr == ""


def test_a_folder_that_is_named_like_a_key_does_not_hide_it(tmp_path):
    for name in ("out", "seed", "store"):
        (tmp_path / name).mkdir()
    for seed in (1, 2):
        done = command("train", *SMALL, "--config-dir", ".", f"seed={seed}", "store=store", cwd=tmp_path)
        assert done.result["seed"] == seed


@pytest.mark.slow
def test_it_wins_in_a_comparison_too(tmp_path):
    (tmp_path / "conf/optimizer").mkdir(parents=True)
    (tmp_path / "conf/optimizer/adam.yaml").write_text("{name: mine, space: {alpha: {choices: [0.25]}}}")
    done = command("compare", *SMALL, "optimizers=[adam]", "seeds=1", "--config-dir", "conf", cwd=tmp_path)
    assert list(done.result["optimizers"]) == ["mine"]


@pytest.mark.parametrize(
    ("name", "key"),
    [
        ("tune", "search.trials"),
        ("tune", "search.finalists"),
        ("tune", "search.in_flight"),
        ("tune", "search.bundle"),
        ("tune", "search.points.alpha"),
        ("tune", "optimizer.space.epoch_length.high"),
        ("train", "passes"),
        ("train", "optimizer.epoch_length"),
        ("compare", "seeds"),
        ("compare", "tunings"),
        ("paper", "seeds"),
    ],
)
def test_a_count_past_its_limit_is_refused_before_anything_is_done(tmp_path, name, key):
    (line,) = command(name, f"{key}=1e9", cwd=tmp_path, expect=2).stderr.splitlines()
    assert re.match(rf"error: {key.removesuffix('.high')}=1000000000.0 should be less than or equal to 10+$", line)
    assert not list(tmp_path.iterdir())


def test_a_grid_past_the_limit_is_refused(tmp_path):
    grid = ("search=grid", "search.points.alpha=9000", "search.points.beta=9000")
    assert "search.points makes a grid of" in command("tune", *SMALL, *grid, cwd=tmp_path, expect=2).stderr
