"""A mistyped key or name is answered with the nearest one: on the command line, in a user's file and in Python."""

import re

import pytest

from pipeline import api
from tests.support.commands import command

SMALL = ("task.rows=100", "passes=1")


@pytest.mark.parametrize(
    ("name", "arguments", "ending"),
    [
        ("tune", "pases=3", "unknown key pases; did you mean passes?"),
        ("tune", "trials=8", "unknown key trials; did you mean search.trials?"),
        ("tune", "serach.trials=8", "did you mean search.trials?"),
        ("tune", "task.passes=8", "did you mean passes?"),
        ("tune", "task.los=hinge", "did you mean task.loss?"),
        ("tune", "epochs=3", "did you mean passes?"),
        ("tune", "lr=0.1", "did you mean optimizer.alpha?"),
        ("tune", "optimizer.lr=0.1", "optimizer.lr does not apply to svrg2; did you mean optimizer.alpha?"),
        ("tune", "optimizer.passes=3", "did you mean passes?"),
        ("tune", "optimizer.space.alpha.hihg=3", "did you mean optimizer.space.alpha.high?"),
        ("tune", "optimizer.method.gradent=full", "did you mean optimizer.method.gradient?"),
        ("tune", "task=shakespeare task.module.widht=8", "did you mean task.module.width?"),
        ("tune", "seeds=3", "it belongs to the command compare, not to tune"),
        ("train", "search.trials=3", "it belongs to the command tune, not to train"),
        ("compare", "optimizers=[sgd,adam] optimizer.lr=0.1", "none of sgd, adam; did you mean optimizer.alpha?"),
        ("compare", "per_optimizer.sgd.batchsize=4", "did you mean optimizer.batch_size?"),
        ("compare", "optimizers=[sgd,adam] per_optimizer.adma.alpha=1", "did you mean adam? The choices are sgd, adam"),
        ("history", "newst=3", "did you mean newest?"),
        # Nothing is close to these.
        ("tune", "zzz=1", "unknown key zzz; add --cfg job to a command to see all of its keys"),
        ("ui", "zzz=1", "unknown key zzz; choose from store, tracking_uri, port"),
        ("train", "optimizer=lbfgs optimizer.beta=1", "does not apply to lbfgs; choose from history"),
    ],
)
def test_an_unknown_key_on_the_command_line(tmp_path, name, arguments, ending):
    (line,) = command(name, *arguments.split(), cwd=tmp_path, expect=2, with_out=False).stderr.splitlines()
    assert line.endswith(ending)
    assert len(line) < 120


@pytest.mark.parametrize(
    ("name", "argument", "message"),
    [
        ("train", "task=adlut", "unknown task 'adlut'; did you mean adult? The choices are adult, "),
        ("train", "optimizer=AdamW", "unknown optimizer 'AdamW'; did you mean adamw?"),
        ("compare", "optimizers=[sgd,svgr2]", "did you mean svrg2?"),
        ("compare", "tasks=[digits,mnsit]", "did you mean mnist?"),
        ("train", "task=zzz", "unknown task 'zzz'; choose from adult, "),
    ],
)
def test_an_unknown_name_on_the_command_line(tmp_path, name, argument, message):
    assert message in command(name, argument, cwd=tmp_path, expect=2).stderr


def write_config(folder, group, text):
    (folder / "conf" / group).mkdir(parents=True)
    (folder / "conf" / group / "mine.yaml").write_text(text)
    return f"{group}=mine", "--config-dir", "conf"


@pytest.mark.parametrize(
    ("group", "text", "suggestion"),
    [
        ("task", "{name: mine, data: synthetic, los: hinge}", "task.loss"),
        ("task", "{name: mine, data: synthetic, passes: 3}", "passes"),
        ("search", "{sampler: tpe, n_trials: 3}", "search.trials"),
        ("optimizer", "{name: mine, spaces: {alpha: {low: 1, high: 2}}}", "optimizer.space"),
        ("optimizer", "{name: mine, space: {alpha: {low: 1, max: 2}}}", "optimizer.space.alpha.high"),
        ("optimizer", "{name: mine, space: {alpha: {choices: [1]}, batch: {choices: [1]}}}", "batch_size"),
    ],
)
def test_an_unknown_key_in_a_users_file(tmp_path, group, text, suggestion):
    done = command("tune", *write_config(tmp_path, group, text), cwd=tmp_path, expect=2)
    assert done.stderr.endswith(f"did you mean {suggestion}?\n")


def test_a_users_file_is_suggested_too(tmp_path):
    _, *flag = write_config(tmp_path, "task", "{name: mine, data: synthetic}")
    assert "did you mean mine?" in command("train", "task=mien", *flag, cwd=tmp_path, expect=2).stderr


def test_a_top_level_typo_in_a_users_file_is_a_warning_and_other_extra_keys_are_allowed(tmp_path):
    text = "# @package _global_\n{task: {name: mine, data: synthetic}, pases: 3, tunings: 2, my_constant: 1}"
    arguments = write_config(tmp_path, "task", text)
    warning = "No command reads the key pases; did you mean passes?"
    assert command("train", *SMALL, *arguments, cwd=tmp_path).stderr == f"{warning}\n"
    with pytest.warns(UserWarning, match=re.escape(warning)), pytest.raises(api.InputError, match="seed=-1"):
        api.tune(task="mine", seed=-1, config_dir=tmp_path / "conf", store=tmp_path / "store")


@pytest.mark.parametrize(
    ("arguments", "suggestion"),
    [
        ({"trials": 8}, "search.trials"),
        ({"search": {"trails": 8}}, "search.trials"),
        ({"optimiser": "sgd"}, "optimizer"),
        ({"pins": {"lr": 0.1}}, "optimizer.alpha"),
        ({"optimizer": "sdg"}, "sgd"),
        ({"task": "adlut"}, "adult"),
    ],
)
def test_an_unknown_key_or_name_in_python(tmp_path, arguments, suggestion):
    with pytest.raises(api.InputError, match=re.escape(f"did you mean {suggestion}?")):
        api.tune(**{"task": "digits1", "store": tmp_path} | arguments)
