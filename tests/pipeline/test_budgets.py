"""`compare budgets=[...]`, through the command and the Python API."""

import json
import shlex

import pytest

from pipeline import api
from tests.support import budget_cases
from tests.support.commands import command, query

SMALL = ["search.trials=4", "search.finalists=0", "seeds=1"]
RATE = {"rate": {"low": 0.02, "high": 1.0, "log": True}}
RACE = {"name": "race", "loop": {"_target_": "tests.support.budget_cases.race"}}


@pytest.fixture(autouse=True)
def without_figures(monkeypatch):
    monkeypatch.setattr("pipeline.report.figures.draw_budget_figures", lambda *_: {})


def config_dir(folder, **files):
    """Write config files, given as task_NAME=CONTENT or optimizer_NAME=CONTENT, and return the flag that finds them."""
    for name, content in files.items():
        path = folder / "conf" / f"{name.replace('_', '/', 1)}.yaml"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(content))
    return ["--config-dir", folder / "conf"]


def racers(folder, task=RACE):
    spaces = {f"optimizer_{name}": {"name": name, "space": RATE} for name in ("hare", "tortoise")}
    return ["task=race", "optimizers=[hare,tortoise]", *config_dir(folder, task_race=task, **spaces)]


def study_names(result):
    return {tuning["study"] for entry in result["optimizers"].values() for tuning in entry["tunings"]}


@pytest.mark.slow
def test_an_optimizer_that_throws_away_every_second_gradient_is_two_times_slower(tmp_path, warm_workers):
    space = {"alpha": {"low": 0.003, "high": 0.3, "log": True}}
    plain = {"method": {"solver": "tests.support.budget_cases.sgd"}, "space": space}
    files = config_dir(
        tmp_path,
        optimizer_plain={"name": "plain", **plain},
        optimizer_wasteful={"name": "wasteful", "options": {"waste": True}, **plain},
    )
    words = ["task=digits1", "task.loss=logistic", "optimizers=[plain,wasteful]", "budgets=[0.05,0.1,0.2,0.4]"]
    words += ["search.trials=12", "search.finalists=0", "seeds=1"]
    done = command("compare", *words, *files, cwd=tmp_path)
    *_, found = done.result["speedups"]["wasteful"]
    assert found["budget"] == 0.4
    assert found["low"] <= 0.5 <= found["high"] < 1
    assert found["ratio"] == pytest.approx(0.5, rel=0.25)
    assert "times slower" in done.result["verdict"]["text"]


@pytest.mark.slow
def test_the_order_turns_on_a_loop_and_the_verdict_is_recorded(tmp_path, warm_workers):
    words = ["budgets=[32,2,4,16]", "budget_key=epochs", *SMALL, *racers(tmp_path)]
    done = command("compare", *words, cwd=tmp_path)
    result = done.result
    headline = "hare is best up to 4 epochs, and tortoise from 16 on."
    assert headline in done.stdout
    assert "Starting a separate study" not in done.stderr
    assert result["verdict"]["winners"] == {"2": "hare", "4": "hare", "16": "tortoise", "32": "tortoise"}
    assert result["verdict"]["turns"] == [
        {"early": "hare", "late": "tortoise", "after": 4, "before": 16, "median_ahead_from": 16}
    ]
    assert {each["verdict"]["level"] for each in result["budgets"].values()} == {0.05 / 4}
    # The tortoise's error is 8 / epochs², which the hare has after epochs² / 8.
    by_budget = {each["budget"]: each for each in result["speedups"]["tortoise"]}
    assert by_budget[2]["outside"]["ratio"] == "below"
    assert by_budget[32]["outside"]["ratio"] == "above"
    assert by_budget[32]["ratio"] is None
    assert by_budget[16]["low"] < 2 <= (by_budget[16]["high"] or 2)
    for name in ("budgets.html", "budgets.csv", "budgets.tex"):
        assert (done.out / name).is_file()

    assert headline in command("history", cwd=tmp_path, with_out=False).stdout
    listed = api.history(tmp_path / "mlruns")
    loaded = api.load(listed[listed.kind == "summary"].name.item(), tmp_path / "mlruns")
    assert loaded.speedups == result["speedups"]
    assert [each.best for each in loaded.budgets.values()] == ["hare", "hare", "tortoise", "tortoise"]


@pytest.mark.slow
def test_the_advice_on_crossing_curves_is_a_command_that_reuses_the_studies(tmp_path):
    words = ["task=digits1", "task.loss=logistic", "optimizers=[sgd,svrg2]", "passes=12", "tunings=2", *SMALL]
    plain = command("compare", *words, cwd=tmp_path)
    trials = "SELECT run_uuid FROM tags WHERE key = 'pipeline.kind' AND value = 'trial'"
    stored = set(query(tmp_path / "mlruns", trials))
    advised = next(line for line in plain.stdout.splitlines() if "budgets=" in line)
    arguments = shlex.split(advised.partition("pipeline.compare")[2])
    plain_result = plain.result
    result = command("compare", *arguments, cwd=tmp_path, with_out=False).result
    assert study_names(result["budgets"]["12"]) == study_names(plain_result)
    assert len(set(query(tmp_path / "mlruns", trials)) - stored) == len(stored) * (len(result["budgets"]) - 1)


@pytest.mark.slow
def test_from_python_with_variants_a_maximized_metric_and_tunings_auto(tmp_path, warm_workers):
    compared = api.compare(
        loop=budget_cases.race,
        optimizers=[api.Optimizer(name="hare", space=RATE)],
        vary={"task.loop.handicap": [1, 2]},
        budgets=[2, 4, 8],
        budget_key="epochs",
        baseline="handicap=2",
        tunings="auto",
        seeds=1,
        search={"trials": 3, "finalists": 0, "metric": "score", "direction": "maximize"},
        store=tmp_path,
        quiet=True,
    )
    assert compared.verdict.startswith("handicap=1 is best at every budget from 2 to 8 epochs")
    assert compared.best == compared.budgets[4].best == "handicap=1"
    found = compared.speedups["handicap=1"][0]
    assert found["low"] <= 2 <= found["high"] < 3
    assert compared.report.is_file()
    assert compared.budgets[2].report.is_file()


@pytest.mark.slow
def test_a_command_gets_its_budget_through_a_placeholder(tmp_path, warm_workers):
    script = tmp_path / "train.sh"
    script.write_text('echo "objective: $(( 1000000 / $1 + $2 % 97 ))"\n')
    task = {"name": "race", "command": ["sh", str(script), "{epochs}", "{seed}", "{rate}"]}
    words = ["budgets=[2,4]", "budget_key=epochs", "tunings=1", "search=none", "seeds=2", *racers(tmp_path, task)]
    result = command("compare", *words, cwd=tmp_path).result
    for budget, comparison in result["budgets"].items():
        assert comparison["optimizers"]["hare"]["objectives"] == pytest.approx([1e6 / int(budget)] * 2, abs=97)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["budgets=5"], "budgets takes a list"),
        (["budgets=[5,5.0]"], "each budget once"),
        (["budgets=[0,5]"], "greater than 0"),
        (["budgets=[1.5,3]", "budget_key=steps", "optimizer.batch_size=8"], "steps=1.5"),
        (["budgets=[5,10]", "baseline=svrg"], "baseline=svrg is not being compared"),
        (["budgets=[5,10]", "tasks=[digits1,digits]"], "--multirun task=A,B"),
        (["budgets=[5,10]", "budget_key=epochs"], "is for a loop or a command"),
        (["baseline=sgd"], "does nothing without a list of budgets"),
    ],
)
def test_bad_input_is_refused_before_any_work(tmp_path, words, message):
    assert message in command("compare", *words, cwd=tmp_path, expect=2).stderr
    assert not (tmp_path / "mlruns").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "as in budget_key=epochs"),
        (["budget_key=epoch"], "no such argument; did you mean epochs?"),
        (["budget_key=epochs", "vary.task.loop.epochs=[1,2]"], "so it would not change"),
    ],
)
def test_a_loop_needs_an_argument_that_the_budget_can_set(tmp_path, warm_workers, words, message):
    assert message in command("compare", "budgets=[2,4]", *words, *racers(tmp_path), cwd=tmp_path, expect=2).stderr
