"""The verdict's promises, by the whole command."""

import json
import re
import shlex

import numpy as np
import pytest

from pipeline.engines import trajectories
from tests.support.commands import PROGRESS, command, query
from tests.support.hard_cases import TASKS, against_its_twin, digits_in_halves

pytestmark = pytest.mark.slow

SMALL = ("task=synthetic", "task.rows=400", "task.loss=logistic", "passes=6", "search.trials=16")


def flat(text):
    return " ".join(text.split())


@pytest.fixture(scope="module")
def compared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compared")
    return folder, command("compare", *SMALL, "optimizers=[sgd,svrg2]", cwd=folder)


def test_by_default_the_variance_between_tunings_is_counted(compared):
    _, done = compared
    verdict, svrg2 = done.result["verdict"], done.result["optimizers"]["svrg2"]
    assert (verdict["scope"], verdict["tunings"], len(svrg2["tunings"])) == ("optimizers", 6, 6)
    assert len({json.dumps(tuning["params"]) for tuning in svrg2["tunings"]}) == 6
    assert svrg2["params"] in [tuning["params"] for tuning in svrg2["tunings"]]
    assert sum(svrg2["importances"].values()) == pytest.approx(1)
    assert flat(done.stdout).index(verdict["text"]) < flat(done.stdout).index("Final objective")
    assert re.fullmatch(PROGRESS, done.stderr)


def test_no_seed_that_selected_hyperparameters_is_reported_as_fresh(compared):
    folder, done = compared
    rows = "SELECT p.value FROM params p JOIN tags t USING (run_uuid) WHERE p.key = 'seed' AND t.key = 'pipeline.kind'"
    choosing = {int(seed) for (seed,) in query(folder / "mlruns", f"{rows} AND t.value IN ('trial', 'confirmation')")}
    for each in done.result["optimizers"].values():
        fresh = [*each["seeds"], *(seed for tuning in each["tunings"] for seed in tuning["seeds"])]
        assert len(set(fresh) - choosing) == len(fresh) == 10 + 6 * 3
        assert all(len(tuning["chosen_on"]) > 1 and choosing >= set(tuning["chosen_on"]) for tuning in each["tunings"])


def test_a_tuning_is_what_tune_gives_on_its_seed_and_every_reported_run_can_be_had_again(compared, tmp_path):
    folder, done = compared
    sgd = done.result["optimizers"]["sgd"]
    tuning = sgd["tunings"][3]
    confirmed = command("tune", *SMALL, "optimizer=sgd", f"seed={tuning['seed']}", cwd=tmp_path).result["confirmed"]
    assert (confirmed["params"], confirmed["objectives"][:3]) == (tuning["params"], tuning["objectives"])

    pins = [f"optimizer.{name}={value}" for name, value in sgd["params"].items() if name != "l2"]
    again = command("train", *SMALL[:-1], "optimizer=sgd", *pins, f"seed={sgd['seeds'][4]}", cwd=tmp_path)
    assert again.result["objective"] == sgd["objectives"][4]
    ((raced,),) = query(folder / "mlruns", "SELECT run_uuid FROM tags WHERE value = 'confirmation' LIMIT 1")
    for run_id in (raced, tuning["run_ids"][0]):
        assert command("replay", f"run={run_id}", f"store={folder / 'mlruns'}", cwd=tmp_path).result["exact"]


def test_mlflows_median_is_the_median_over_the_tunings(compared):
    folder, done = compared
    finals = [np.median(tuning["objectives"]) for tuning in done.result["optimizers"]["sgd"]["tunings"]]
    last = "SELECT m.value FROM latest_metrics m JOIN tags t USING (run_uuid) WHERE m.key = 'objective'"
    assert query(folder / "mlruns", f"{last} AND t.value LIKE '%/sgd/median'") == [(np.median(finals),)]


def test_running_it_again_computes_only_its_checks_and_records_nothing(compared, monkeypatch):
    folder, done = compared
    first, runs = done.result, query(folder / "mlruns", "SELECT count(*) FROM runs")
    jobs = []
    monkeypatch.setattr("pipeline.execution.threads.run", lambda *given: jobs.append(given) or trajectories.run(*given))
    assert command("compare", *SMALL, "optimizers=[sgd,svrg2]", cwd=folder).result == first
    assert len(jobs) == 2 * len(list(folder.glob("mlruns/studies/*")))
    assert query(folder / "mlruns", "SELECT count(*) FROM runs") == runs


@pytest.mark.parametrize("why", ["tunings=1", "seeds=3"])
def test_one_tuning_is_said_to_be_about_settings_with_the_command_for_more(tmp_path, why):
    done = command("compare", *SMALL[:-2], "passes=2", "search.trials=2", "optimizers=[sgd,gd]", why, cwd=tmp_path)
    verdict = done.result["verdict"]
    assert verdict["scope"] == "settings"
    assert "only for the selected hyperparameters" in verdict["text"]
    stronger = shlex.split(re.search(r"python -m pipeline\.compare (.*)", done.stdout)[1])
    assert [word for word in stronger if word.startswith("tunings")] == ["tunings=6"]
    if why == "seeds=3":
        assert command("compare", *stronger, cwd=tmp_path).result["verdict"]["scope"] == "optimizers"


def test_one_optimizer_on_autograd_is_pointed_out_and_leaves_one_tuning(tmp_path):
    mixed = ("optimizers=[sgd,adam]", "per_optimizer.adam.options.amsgrad=true", "optimizer.batch_size=50")
    done = command("compare", *SMALL[:-2], "passes=2", "search.trials=2", *mixed, cwd=tmp_path)
    assert done.result["verdict"]["scope"] == "settings"
    assert "adam ran on autograd" in (done.out / "report.html").read_text()


def test_what_made_the_contest_unequal_is_in_the_report(tmp_path):
    wide = ("task=synthetic", "task.rows=300", "task.features=5000", "task.density=0.002", "task.depth=5")
    lineup = ("optimizers=[adagrad,svrg3,svrg4,theory]", "per_optimizer.svrg3.batch_size=32")
    small = ("per_optimizer.svrg4.batch_size=32", "passes=3", "search.trials=4", "seeds=2")
    page = (command("compare", *wide, *lineup, *small, cwd=tmp_path).out / "report.html").read_text()
    for caveat in (
        "adagrad: each step costs all features, so batches under 16",
        "svrg3 and svrg4 are identical here",
        "Only svrg3 was given batch_size=32",
        "theory had 1 trial where others had 4",
        "task.depth does nothing on a linear task",
    ):
        assert caveat in page


def test_a_timeout_cuts_all_tunings_alike_and_says_so(tmp_path):
    endless = (*SMALL[:-1], "search.trials=100000", "search.timeout=2", "search.initial={alpha:0.5,epoch_length:1}")
    result = command("compare", *endless, "optimizers=[sgd,svrg2]", "tunings=2", cwd=tmp_path).result
    (count,) = {each["trial_count"] for each in result["optimizers"].values()}
    assert f"search.timeout cut every tuning to {count} of its 100000 trials" in " ".join(result["verdict"]["remarks"])


def test_twins_are_not_told_apart_and_a_crippled_copy_is(tmp_path):
    cases = [
        ("sgd", "convex", 0),
        ("sgd", "convex", 1),
        ("svrg2", "convex", 2),
        ("svrg2", "sigmoid", 3),
        ("sgd", "net", 4),
    ]
    small = ("passes=6", "search.trials=16")
    for optimizer, task, seed in cases:
        verdict = against_its_twin(tmp_path / str(seed), optimizer, *TASKS[task], *small, f"seed={seed}")
        assert (verdict["scope"], verdict["best"], verdict["learned_nothing"]) == ("optimizers", None, [])
    assert against_its_twin(tmp_path, "sgd", *TASKS["convex"], *small, step_factor=1e-6)["best"] == "sgd"


def test_svrg_beats_sgd_on_adult_with_the_logistic_loss(data_dir, tmp_path):
    verdict = command("compare", "task=adult", "task.loss=logistic", "optimizers=[sgd,svrg2]", cwd=tmp_path).result[
        "verdict"
    ]
    assert (verdict["scope"], verdict["best"]) == ("optimizers", "svrg2")


def test_selected_hyperparameters_hold_where_the_best_trial_only_suited_its_seed(tmp_path):
    words = (*digits_in_halves(tmp_path), "optimizers=[svrg2,svrg3]", "search.trials=64", "tunings=1")
    lucky, confirmed = (
        [
            np.median(each["test_accuracies"])
            for each in command("compare", *words, key, cwd=tmp_path).result["optimizers"].values()
        ]
        for key in ("search.finalists=0", "search.finalists=null")
    )
    assert min(lucky) < 0.6
    assert min(confirmed) > 0.85
