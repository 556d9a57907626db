"""Task ranges, conditions, metrics, variants and commands in combination, through the commands."""

import json
import sys

import pytest

from tests.support.commands import ROOT, command

pytestmark = pytest.mark.slow

SMALL = ["search.trials=4", "search.finalists=0"]
MLP = ["task=digits", "task.model=mlp", "passes=2", "optimizer=adam"]
EXAMPLES = ["--config-dir", ROOT / "examples"]
# Its score is the sum of the numbers among its arguments.
ADDER = 'echo "$@" | tr " =" "\\n\\n" | awk \'{sum += $1} END {print "score:", sum}\'\n'


def adder(folder, space, words=("{flags}",)):
    """Write a task that runs ADDER and an optimizer with these ranges, and return the arguments that select them."""
    (folder / "add.sh").write_text(ADDER)
    files = {
        "task": {"name": "adder", "command": ["sh", "add.sh", *words]},
        "optimizer": {"name": "adder", "space": space},
    }
    for group, content in files.items():
        (folder / "conf" / group).mkdir(parents=True)
        (folder / "conf" / group / "adder.yaml").write_text(json.dumps(content))
    maximized = ["search.metric=score", "search.direction=maximize"]
    return ["task=adder", "optimizer=adder", *maximized, *SMALL, "--config-dir", folder / "conf"]


def test_variants_search_the_same_task_ranges(tmp_path):
    words = [
        *MLP,
        *SMALL,
        "protocol=practice",
        "tunings=1",
        "seeds=2",
        "vary.task.depth=[1,2]",
        "task.space.width=choice(3,5)",
    ]
    result = command("compare", *words, cwd=tmp_path).result
    assert list(result["optimizers"]) == ["depth=1", "depth=2"]
    assert all(entry["params"]["task.width"] in (3, 5) for entry in result["optimizers"].values())


def test_a_trial_with_its_own_width_is_read_at_its_best_auc_and_replays(tmp_path):
    words = [*MLP, *SMALL, "task.space.width=choice(3,5)", "search.metric=validation_auc", "search.reduce=best"]
    result = command("tune", *words, cwd=tmp_path).result
    aucs = [trial["metrics"]["validation_auc"] for trial in result["trials"] if trial["state"] == "complete"]
    assert result["best"]["metrics"]["validation_auc"] == max(aucs)
    assert command("replay", f"run={result['best']['run_id']}", cwd=tmp_path).result["exact"]


def test_an_argument_of_the_loss_is_searched_for_an_accuracy_and_not_for_the_loss(tmp_path, warm_workers):
    words = ["task=spirals", "optimizer=adam", "optimizer.batch_size=200", "passes=2", *SMALL]
    words += ["task.space.loss_module.label_smoothing=choice(0.0,0.2)", *EXAMPLES]
    refused = command("tune", "search.metric=validation_loss", *words, cwd=tmp_path, expect=2)
    assert "validation_accuracy" in refused.stderr
    result = command("tune", "search.metric=validation_accuracy", *words, cwd=tmp_path).result
    assert {trial["params"]["task.loss_module.label_smoothing"] for trial in result["trials"]} == {0.0, 0.2}


def test_variants_with_different_losses_are_not_judged_by_their_test_loss(tmp_path):
    words = ["task=digits1", "optimizer=sgd", "vary.task.loss=[logistic,squared]", "search.metric=validation_accuracy"]
    refused = command("compare", *words, "judge_by=test_loss", cwd=tmp_path, expect=2)
    assert "different losses" in refused.stderr
    assert "leave judge_by out" in refused.stderr


def test_a_command_does_not_get_an_inactive_hyperparameter(tmp_path, warm_workers):
    space = {"bonus": {"choices": ["yes", "no"]}, "extra": {"low": 1, "high": 2, "when": {"bonus": "yes"}}}
    trials = command("tune", *adder(tmp_path, space), cwd=tmp_path).result["trials"]
    assert {trial["params"]["bonus"] for trial in trials} == {"yes", "no"}
    for trial in trials:
        assert trial["metrics"]["score"] == pytest.approx(trial["params"].get("extra", 0))


@pytest.mark.parametrize(
    "varied",
    ["vary.optimizer.options.base=[10,20]", "vary.task.command=['sh add.sh {flags} 10','sh add.sh {flags} 20']"],
)
def test_variants_of_a_command_get_their_own_arguments(tmp_path, warm_workers, varied):
    words = adder(tmp_path, {"rate": {"low": 0, "high": 1}})
    result = command("compare", varied, "seeds=2", *words, cwd=tmp_path).result
    for entry, base in zip(result["optimizers"].values(), (10, 20), strict=True):
        assert entry["metrics"]["score"] == pytest.approx([base + entry["params"]["rate"]] * 2, abs=1e-3)


def test_the_return_value_of_a_hydra_application_can_be_maximized(tmp_path, warm_workers):
    app = ROOT / "examples" / "hydra_app" / "app.py"
    words = [f"task.command=[{sys.executable},{app},'{{overrides}}','seed={{seed}}']", "task.files=[]"]
    words += ["task=hydra_app", "optimizer=hydra_keys", "search.direction=maximize", *SMALL, *EXAMPLES]
    result = command("tune", *words, cwd=tmp_path).result
    assert result["best"]["objective"] == max(trial["objective"] for trial in result["trials"])


def test_a_nightly_sweep_of_a_command_passes_until_the_program_gets_worse(tmp_path, warm_workers):
    *overrides, flag, folder = adder(tmp_path, {"rate": {"low": 0, "high": 1}}, words=("{flags}", "10"))
    overrides.remove("optimizer=adder")
    suite = {"name": "mine", "repeats": 8, "cases": {"adder": {"optimizers": ["adder"], "overrides": overrides}}}
    (folder / "suite").mkdir()
    (folder / "suite" / "mine.yaml").write_text(json.dumps(suite))
    words = ["suite=mine", "baseline=mine.json", flag, folder]
    command("nightly", "update=true", *words, cwd=tmp_path)
    assert command("nightly", *words, cwd=tmp_path).result["passed"]
    (tmp_path / "add.sh").write_text(ADDER.replace("sum}'", "sum - 5}'"))
    assert not command("nightly", *words, cwd=tmp_path, expect=1).result["passed"]
