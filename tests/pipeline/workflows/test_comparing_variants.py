"""Comparisons of variants, by the whole command and from Python."""

import csv
import functools
import re
import shlex
import warnings

import numpy as np
import pytest

from pipeline import api
from tests.support.commands import ROOT, command, query
from tests.support.simulated_time import SECONDS_PER_RUN, Simulation
from tests.support.variant_code import bowl

pytestmark = pytest.mark.slow

LINEAR = ("task=synthetic", "task.rows=200", "task.features=10", "task.density=0.5", "task.loss=logistic", "passes=3")
QUICK = ("search.trials=3", "search.finalists=0", "seeds=2", "workers=1")
NOUN = re.compile(r"(?<![\w.])[Oo]ptimizers?(?![\w.=]|'s work)")  # and not a key, nor the optimizer's share of the time


def flat(text):
    return " ".join(text.split())


@pytest.fixture
def loop_dir(tmp_path, warm_workers):
    """A config folder with a loop whose best loss is known, and its optimizers a and b."""
    for group in ("task", "optimizer"):
        (tmp_path / "conf" / group).mkdir(parents=True)
    (tmp_path / "conf/task/bowl.yaml").write_text("name: bowl\nloop: {_target_: tests.support.variant_code.bowl}\n")
    for name in "ab":
        (tmp_path / f"conf/optimizer/{name}.yaml").write_text(f"name: {name}\nspace: {{x: {{low: 0, high: 1}}}}\n")
    return "--config-dir", tmp_path / "conf"


def test_the_better_variant_wins_in_words_that_fit_and_the_printed_command_goes_on(tmp_path, loop_dir):
    done = command("compare", "task=bowl", "optimizer=b", "vary.task.loop.depth=[2,4]", *QUICK, *loop_dir, cwd=tmp_path)
    result = done.result
    assert result["variants"]["depth=4"] == {"optimizer": "b", "keys": {"task.loop.depth": 4}}
    for depth in (2, 4):
        assert result["optimizers"][f"depth={depth}"]["objectives"] == pytest.approx([1 + 1 / depth] * 2, abs=0.004)

    printed = shlex.split(re.search(r"python -m pipeline\.compare (.*)", done.stdout)[1])
    more = command("compare", *printed, cwd=tmp_path)
    assert more.stderr.count("3 of its 3 trials already") == 2
    assert more.result["verdict"]["best"] == "depth=4"
    assert "depth=4 clearly beats depth=2" in flat(more.stdout)
    outputs = [done.stdout, more.stdout, *((more.out / name).read_text() for name in ("report.html", "table.tex"))]
    assert [NOUN.findall(re.sub(r"<(style|script)>.*?</\1>", "", text, flags=re.DOTALL)) for text in outputs] == [
        []
    ] * 4
    with (more.out / "table.csv").open() as file:
        assert [row["optimizer"] for row in csv.DictReader(file)] == ["depth=4", "depth=2"]


def test_several_optimizers_and_lists_as_values(tmp_path, loop_dir, monkeypatch):
    Simulation(monkeypatch)
    words = ("task=bowl", "optimizers=[a,b]", "vary.task.loop.sizes=[[1],[1,2]]")
    result = command("compare", *words, *QUICK, *loop_dir, cwd=tmp_path).result
    losses = {name: round(each["objectives"][0]) for name, each in result["optimizers"].items()}
    assert losses == {"a+sizes=[1]": 1, "a+sizes=[1,2]": 3, "b+sizes=[1]": 2, "b+sizes=[1,2]": 4}
    assert query(tmp_path / "mlruns", "SELECT count(*) FROM tags WHERE key = 'pipeline.contestant'") == [(8,)]


def test_a_variant_shares_its_study_with_tune_and_replays_on_its_own_task(tmp_path):
    tuned = command("tune", *LINEAR, "optimizer=sgd", "task.intercept=true", *QUICK[:2], cwd=tmp_path).result
    done = command("compare", *LINEAR, "optimizer=sgd", "vary.task.intercept=[false,true]", *QUICK, cwd=tmp_path)
    variants = done.result["optimizers"]
    assert variants["intercept=true"]["study"] == tuned["study"] != variants["intercept=false"]["study"]
    assert "which model fits the training rows best" in flat(done.stdout)
    assert query(tmp_path / "mlruns", "SELECT count(*) FROM metrics WHERE key = 'gap'") == [(0,)]
    for variant in variants.values():
        assert command("replay", f"run={variant['run_ids'][0]}", cwd=tmp_path).result["exact"]


def test_varied_sampling_is_not_called_unfair_on_several_tasks(tmp_path):
    words = ("tasks=[synthetic,digits1]", "per_task.synthetic.rows=200", "passes=2", "optimizer=sgd", *QUICK)
    done = command("compare", *words, "vary.optimizer.sampling=[uniform,shuffle]", cwd=tmp_path)
    for result in done.result["tasks"].values():
        assert result["verdict"]["sampling"] == {"sampling=uniform": "uniform", "sampling=shuffle": "shuffle"}
    assert "unequal" not in done.stdout
    assert NOUN.findall(done.stdout) == []


def test_tunings_are_added_to_each_variants_own_task(tmp_path, loop_dir, monkeypatch):
    Simulation(monkeypatch)
    words = ("task=bowl", "optimizer=a", "vary.task.loop.depth=[1,1.000001]", "tunings=auto", "max_tunings=8")
    variants = command(
        "compare", *words, "search.finalists=0", "seeds=4", "search.trials=1", *loop_dir, cwd=tmp_path
    ).result
    first, second = (each["tunings"] for each in variants["optimizers"].values())
    assert len(first) == len(second) == 8
    differences = [one["objectives"][0] - other["objectives"][0] for one, other in zip(first, second, strict=True)]
    assert differences == pytest.approx([1e-6] * 8, rel=1e-3)


@pytest.mark.parametrize(
    ("words", "cause", "criterion"),
    [
        ("vary.task.l2=[0.1,0.01]", "different L2 penalties", "validation_loss"),
        ("vary.task.loss=[logistic,sigmoid]", "different losses (cross-entropy and sigmoid)", "validation_accuracy"),
        ("vary.task.class_weight=[null,balanced] protocol=practice", "weight the classes", "validation_accuracy"),
    ],
)
def test_a_metric_that_does_not_compare_is_refused_and_the_suggested_one_works(tmp_path, words, cause, criterion):
    words = (*LINEAR, "optimizer=sgd", *QUICK, *words.split())
    error = command("compare", *words, cwd=tmp_path, expect=2).stderr
    assert cause in error
    assert error.endswith(f"Add search.criterion={criterion}\n")
    assert not list(tmp_path.glob("mlruns/studies/*"))
    verdict = command("compare", *words, f"search.criterion={criterion}", cwd=tmp_path).result["verdict"]
    assert verdict["measure"] == criterion.replace("validation", "test")
    assert any("training objectives do not compare" in remark for remark in verdict["remarks"])


def test_columns_may_differ_unless_that_changes_the_rows(tmp_path):
    random = np.random.default_rng(0)
    rows = [
        f"{x},{'' if index % 7 == 0 else random.random()},{x > 0}" for index, x in enumerate(random.normal(size=90))
    ]
    (tmp_path / "t.csv").write_text("\n".join(["x,z,label", *rows]))
    words = ("task=file", "task.train=t.csv", "task.loss=logistic", "vary.task.ignore=[x,z]", "optimizer=sgd", *QUICK)
    assert "same rows" in command("compare", *words, "task.missing=drop", cwd=tmp_path, expect=2).stderr
    result = command("compare", *words, "task.missing=fill", cwd=tmp_path).result
    assert result["verdict"]["ranking"] == ["ignore=z", "ignore=x"]


@pytest.mark.figures
def test_the_example_compares_two_architectures(tmp_path, warm_workers):
    words = ("task=architectures", "optimizer=adam", "passes=2", *QUICK, "--config-dir", ROOT / "examples")
    done = command("compare", *words, cwd=tmp_path)
    assert done.result["verdict"]["measure"] == "test_loss"
    assert not (done.out / "figures/gap.png").exists()
    assert (done.out / "figures/deciding.png").exists()
    weights = {"module=wide": 3 * 128 + 129 * 3, "module=deep": 3 * 16 + 2 * 17 * 16 + 3 * 2 * 16 + 17 * 3}
    for name, variant in done.result["optimizers"].items():
        (path,) = tmp_path.glob(
            f"mlruns/artifacts/{variant['model_run_id']}/artifacts/model/data/predictor/weights.npy"
        )
        assert np.load(path).size == weights.pop(name)
    assert not weights


def test_from_python_each_variant_predicts_with_its_own_model(tmp_path, warm_workers):
    from torch import nn

    def straight():
        return nn.Linear(2, 2)

    def bent(width=32):
        return nn.Sequential(nn.Linear(2, width), nn.ReLU(), nn.Linear(width, 2))

    X = np.random.default_rng(0).normal(size=(300, 2))
    y = X[:, 0] * X[:, 1] > 0  # no straight line separates these
    keys = {"passes": 10, "seeds": 2, "search": "none", "store": tmp_path, "workers": 1, "quiet": True}
    pins = {"alpha": 0.05, "batch_size": 32}
    compared = api.compare(X, y, optimizer="adam", vary={"task.module": [straight, bent]}, pins=pins, **keys)
    for result in (compared, api.load(compared.run_id, tmp_path)):
        assert np.mean(result.predict(X, "module=bent") == y) > 0.9
        assert np.mean(result.predict(X, "module=straight") == y) < 0.75


def test_from_python_loops_are_varied_or_written_out(tmp_path, monkeypatch):
    Simulation(monkeypatch)

    def shallow(run):
        bowl(run, depth=1)

    def deep(run):
        bowl(run, depth=4)

    optimizer = api.Optimizer("a", space={"x": {"low": 0, "high": 1}})
    compare = functools.partial(
        api.compare, optimizers=[optimizer], search={"trials": 1}, seeds=1, store=tmp_path, workers=1, quiet=True
    )

    def losses(result):
        return result.curves.groupby("optimizer").objective.last().round(1).to_dict()

    assert losses(compare(vary={"task": {"loop": (shallow, deep)}})) == {"loop=shallow": 1, "loop=deep": 0.3}
    assert losses(compare(loop=bowl, vary={"task.loop.depth": np.array([1, 2])})) == {"depth=1": 1, "depth=2": 0.5}
    written_out = {"other": {"base": "a", "task": {"loop": deep}}}
    assert losses(compare(loop=shallow, per_optimizer=written_out)) == {"a": 1, "other": 0.3}


def test_a_time_limit_cuts_all_variants_alike(tmp_path, loop_dir, monkeypatch):
    simulation = Simulation(monkeypatch)
    words = ("task=bowl", "optimizer=a", "vary.task.loop.depth=[1,2]", "search.trials=50", "seeds=2", "workers=1")
    result = command("compare", *words, f"time_limit={30 * SECONDS_PER_RUN}", *loop_dir, cwd=tmp_path).result
    (trials,) = {variant["trial_count"] for variant in result["optimizers"].values()}
    assert 1 < trials < 15
    assert len(simulation.runs) <= 30
    assert result["verdict"]["ranking"] == ["depth=2", "depth=1"]


def test_the_variant_whose_code_always_fails_is_named(tmp_path, loop_dir):
    words = ("task=bowl", "optimizer=a", "vary.task.loop.depth=[1,0]", *QUICK, *loop_dir)
    done = command("compare", *words, cwd=tmp_path, expect=None)
    assert re.search(r"depth=0.*ZeroDivisionError", flat(done.stderr))


@pytest.mark.parametrize("name", ["tune", "compare"])
def test_a_quiet_call_warns_if_and_only_if_time_limit_cut_it_short(tmp_path, monkeypatch, name):
    Simulation(monkeypatch)
    optimizer = api.Optimizer("a", space={"x": {"low": 0, "high": 1}})
    keys = {"loop": bowl, "optimizer": optimizer, "search": {"trials": 12}, "store": tmp_path, "workers": 1}
    call = functools.partial(getattr(api, name), quiet=True, **keys)
    with pytest.warns(UserWarning, match=r"time_limit .* \d of (its )?12 trials") as caught:
        call(time_limit=10 * SECONDS_PER_RUN)
    assert [warning.filename for warning in caught if "time_limit" in str(warning.message)] == [__file__]
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*time_limit")
        call(time_limit=1000 * SECONDS_PER_RUN)
