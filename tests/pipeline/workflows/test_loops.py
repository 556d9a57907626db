"""A user's loop gets all that a built-in task gets."""

import collections
import signal

import numpy as np
import pytest

from pipeline import api
from tests.support.commands import ROOT, command, finish, in_new_process, query, start
from tests.support.loop_tasks import RATE, loop_words, twins_on_a_loop
from tests.support.servers import wait_until
from tests.support.studies import answer

pytestmark = pytest.mark.slow
EXAMPLES = ("--config-dir", ROOT / "examples")
STUDY = ("optimizer=a", "search.trials=24", "search.criterion=validation_loss", "search.pruner=median")


@pytest.fixture(scope="module")
def tuned(tmp_path_factory):
    folder = tmp_path_factory.mktemp("loop")
    return folder, command("tune", *STUDY, *loop_words(folder, log=folder / "log"), cwd=folder)


def test_a_study_on_a_loop_is_pruned_confirmed_recorded_and_replayed(tuned):
    folder, done = tuned
    result, runs = done.result, (folder / "log").read_text().splitlines()
    assert len(runs) == len(set(runs))
    assert set(result["confirmed"]["params"]) == {"rate"}
    assert {str(seed) for seed in result["confirmed"]["seeds"]} < {line.split()[1] for line in runs}
    points = query(folder / "mlruns", "SELECT key, step FROM metrics WHERE run_uuid = ?", result["best"]["run_id"])
    counts = collections.Counter(key for key, _ in points)
    assert [counts[name] for name in ("objective", "tokens", "validation_loss", "test_loss")] == [20, 20, 10, 1]
    pruned = next(trial for trial in result["trials"] if trial["state"] == "pruned")
    for run in (result["best"], pruned):
        assert (
            "replays exactly"
            in command("replay", f"run={run['run_id']}", "trust_code=true", cwd=folder, with_out=False).stdout
        )
    loaded = api.load(result["study"], folder / "mlruns")
    assert (loaded.test_loss, loaded.curves.tokens.max()) == (result["best"]["test_loss"], 140)


def test_a_killed_study_on_a_loop_ends_like_an_unbroken_one(tuned, tmp_path):
    words = [*STUDY, *loop_words(tmp_path, log=tmp_path / "log", pause=0.05)]
    for runs in (7, 22):
        process = start("tune", *words, cwd=tmp_path)
        wait_until(lambda runs=runs: (tmp_path / "log").exists() and (tmp_path / "log").read_text().count("\n") >= runs)
        process.kill()
        finish(process, tmp_path, expect=-signal.SIGKILL)
    done = command("tune", *words, "workers=1", cwd=tmp_path)
    assert "trials already" in done.stderr
    assert answer(done.result) == answer(tuned[1].result)


def test_dask_gives_the_same_study_and_each_worker_its_device(tuned, tmp_path):
    words = [*STUDY, "executor=dask", "device=[cpu:0,cpu:1]", *loop_words(tmp_path, log=tmp_path / "log", pause=0.05)]
    assert answer(in_new_process("tune", *words, cwd=tmp_path).result) == answer(tuned[1].result)
    places = {tuple(line.split()[2:4]) for line in (tmp_path / "log").read_text().splitlines()}
    assert sorted(device for device, _ in places) == ["cpu:0", "cpu:1"]


def test_each_worker_has_its_own_device(tmp_path):
    words = ["optimizer=a", "device=[cpu:0,cpu:1,cpu:2]", *loop_words(tmp_path, log=tmp_path / "log", pause=0.3)]
    command("tune", *words, "search=random", cwd=tmp_path)
    places = {tuple(line.split()[2:4]) for line in (tmp_path / "log").read_text().splitlines()}
    assert sorted(device for device, _ in places) == ["cpu:0", "cpu:1", "cpu:2"]


def test_a_small_space_is_tried_once(tmp_path):
    spaces = {"a": {"rate": {"choices": [0.01, 0.1, 0.3]}, "word": {"choices": ["only"]}}}
    done = command("tune", "optimizer=a", *loop_words(tmp_path, spaces, log=tmp_path / "log"), cwd=tmp_path)
    assert sorted(trial["params"]["rate"] for trial in done.result["trials"]) == [0.01, 0.1, 0.3]
    runs = (tmp_path / "log").read_text().splitlines()
    assert len(runs) == len(set(runs))
    assert "timeout" not in done.stderr


def test_hyperparameters_that_are_proposed_again_are_neither_computed_nor_listed_again(tmp_path):
    spaces = {"a": {"steps": {"low": 1, "high": 30, "integer": True}}}
    words = ["optimizer=a", "search.trials=29", *loop_words(tmp_path, spaces, log=tmp_path / "log")]
    done = command("tune", *words, cwd=tmp_path)
    assert len({trial["params"]["steps"] for trial in done.result["trials"]}) < 29
    runs = (tmp_path / "log").read_text().splitlines()
    assert len(runs) == len(set(runs))
    shown = done.stdout.split("validation loss\n")[1].splitlines()[:5]
    assert len({line.split()[1] for line in shown}) == 5


@pytest.mark.figures
def test_the_report_says_whose_budget_it_is_and_points_out_unequal_ones(tmp_path):
    spaces = {"a": RATE, "longer": RATE | {"steps": {"choices": [40]}}}
    done = command("compare", "optimizers=[a,longer]", "search.trials=8", *loop_words(tmp_path, spaces), cwd=tmp_path)
    remarks = " ".join(done.result["verdict"]["remarks"])
    assert "The budget is the loop's own" in remarks
    assert "differs: 20 for a and 40 for longer" in remarks
    assert "drawn" not in done.stdout
    assert (done.out / "figures/gap.png").exists()


def test_twins_on_a_loop_are_not_told_apart(tmp_path):
    verdict = command("compare", *twins_on_a_loop(tmp_path), cwd=tmp_path).result["verdict"]
    assert (verdict["scope"], verdict["best"]) == ("optimizers", None)


def test_a_batch_size_that_the_loop_never_reads_is_pointed_out(tmp_path):
    loop = "task.loop={_target_:tests.support.own_loops.descend}"
    done = command("tune", loop, "optimizer=sgd", "search.trials=4", cwd=tmp_path)
    assert "never read the batch_size" in done.stdout
    assert done.result["task"] == "descend"


def test_a_nightly_sweep_on_a_loop_passes_until_the_loop_gets_worse(tmp_path):
    loop = (
        "def train(run):\n    run.report(1, objective=(run.settings['rate'] - 0.1) ** 2 + run.seed % 97 / 1e4 + {})\n"
    )
    words = [*loop_words(tmp_path)[:2], "suite=mine", "baseline=b.json"]
    case = "{optimizers: [a], overrides: [task.loop=nightly_loop.train, search.trials=4]}"
    (tmp_path / "conf/suite").mkdir()
    (tmp_path / "conf/suite/mine.yaml").write_text(f"name: mine\nrepeats: 7\ncases: {{loop: {case}}}")
    for offset, more, code in ((1, ["update=true"], 0), (1, ["seed=1"], 0), (2.5, [], 1)):
        (tmp_path / "conf/nightly_loop.py").write_text(loop.format(offset))
        in_new_process("nightly", *words, *more, cwd=tmp_path, expect=code)


def test_the_example_without_torch_needs_none(tmp_path):
    (tmp_path / "hidden").mkdir()
    (tmp_path / "hidden/sitecustomize.py").write_text(
        "import sys\n\nclass No:\n    def find_spec(self, name, *_):\n        if name == 'torch':\n"
        "            raise ModuleNotFoundError(name, name=name)\n\nsys.meta_path.insert(0, No())\n"
    )
    words = ["task=sklearn_loop", "optimizers=[forest,boosting]", "protocol=practice", "task.loop.trees=10", "seeds=3"]
    env = {"PYTHONPATH": f"{ROOT}:{tmp_path / 'hidden'}"}
    result = in_new_process("compare", *words, "search.trials=4", *EXAMPLES, cwd=tmp_path, env=env).result
    assert result["verdict"]["measure"] == "test_loss"
    assert min(result["optimizers"]["forest"]["test_accuracies"]) > 0.9


def test_a_loop_and_a_torch_task_end_within_each_others_spread(tmp_path):
    pins = ["optimizers=[sgd,adam]", "optimizer.batch_size=30", "optimizer.beta=0.5", "passes=10", "seeds=8"]
    pins += ["per_optimizer.sgd.alpha=0.5", "per_optimizer.adam.alpha=0.02", *EXAMPLES]
    as_task = ["task=spirals", "task.l2=0", "task.loss_module=null", "optimizer.sampling=shuffle"]
    loop, task = (command("compare", *pins, *words, cwd=tmp_path).result for words in (["task=torch_loop"], as_task))
    for name in ("sgd", "adam"):
        ours, theirs = (each["optimizers"][name]["test_losses"] for each in (loop, task))
        assert min(theirs) < np.median(ours) < max(theirs)
        assert min(ours) < np.median(theirs) < max(ours)
    assert loop["verdict"]["ranking"] == task["verdict"]["ranking"]


@pytest.mark.parametrize("name", ["torch_loop", "sklearn_loop"])
def test_an_example_is_short(name):
    assert len((ROOT / "examples" / f"{name}.py").read_text().splitlines()) < 40
