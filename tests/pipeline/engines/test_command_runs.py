"""One run of `task.command`: its arguments, its environment, its failures and its processes."""

import dataclasses
import json
import math
import shutil
import sys

import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import OmegaConf

from pipeline.config.hints import config_hints
from pipeline.config.specs import SearchSpec
from pipeline.engines.loops.command.arguments import fill_placeholders
from pipeline.engines.loops.command.environment import visible_gpu
from pipeline.search.space import space_for
from tasks.errors import InputError
from tasks.load import load
from tests.support.programs import FAMILY, family, run_once, run_spec, script, survivors

ODD_TEXTS = ["a b", "; touch made", "$(touch made)", 'it\'s "so"', "{seed}", "${oc.env:HOME}", "\\'", "a\\", "", "é,1"]
ECHO = """
    import json, os, sys
    json.dump({"arguments": sys.argv[1:], "variables": dict(os.environ)}, open("seen.json", "w"))
    print("objective: 1")
"""


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_each_value_stays_one_argument_and_no_shell_reads_the_command(tmp_path):
    params = {f"text{index}": text for index, text in enumerate(ODD_TEXTS)} | {"model.sizes": [1, 2], "lr": 1e-5}
    python, path = script(tmp_path, ECHO)
    words = "{text0} 'two {lr}' * $HOME > made {{seed}} '{\"a\":{seed}}' {optimizer} {flags}"
    assert run_once(f"{python} {path} {words}", params).final() == 1
    flags = [f"--text{index}={text}" for index, text in enumerate(ODD_TEXTS)] + ["--model.sizes=[1, 2]", "--lr=1e-05"]
    arguments = json.loads((tmp_path / "seen.json").read_text())["arguments"]
    assert arguments[:9] == ["a b", "two 1e-05", "*", "$HOME", ">", "made", "{seed}", '{"a":7}', "mine"]
    assert sorted(arguments[9:]) == sorted(flags)
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize("value", [*ODD_TEXTS, "adam", "null", "12", None, True, 1e-7, -3, ["a,b", 2], {"a": "1"}])
def test_hydra_reads_back_each_value_with_its_type(value):
    arguments = fill_placeholders(["again={key}", "{overrides}"], {"key": value}, {"dir": "/a b/(c)"})
    again, key, folder = (each.value() for each in OverridesParser.create().parse_overrides(arguments)[:3])
    config = OmegaConf.to_container(OmegaConf.create({"again": again, "key": key}), resolve=True)
    assert repr(config) == repr({"again": value, "key": value})
    assert folder == "/a b/(c)"


def test_an_inactive_hyperparameter_is_left_out_with_its_option():
    words = ["fit", "--degree", "{degree}", "--fast", "--gamma={gamma}", "-k", "{kernel}"]
    assert fill_placeholders(words, {"kernel": "linear"}, {}) == ["fit", "--fast", "-k", "linear"]


@pytest.mark.parametrize(
    ("device", "already", "expected"),
    [("cuda:1", None, "1"), ("cuda:1", "4, GPU-ab", "GPU-ab"), ("cuda", "4,7", None), ("cpu", None, None)],
)
def test_a_gpu_is_counted_among_those_that_are_visible(device, already, expected):
    assert visible_gpu(device, already) == expected


def test_the_program_sees_its_gpu_and_keeps_its_own_python_path(tmp_path, monkeypatch):
    (tmp_path / "site").mkdir()
    (tmp_path / "site/sitecustomize.py").write_text("import os; os.environ['CUSTOMIZED'] = 'yes'")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "site"))
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,7")
    monkeypatch.setenv("MLFLOW_RUN_ID", "outer")
    run_once(script(tmp_path, ECHO), change=lambda job: dataclasses.replace(job, device="cuda:1"))
    variables = json.loads((tmp_path / "seen.json").read_text())["variables"]
    assert (variables["CUDA_VISIBLE_DEVICES"], variables["CUSTOMIZED"]) == ("7", "yes")
    assert "MLFLOW_RUN_ID" not in variables
    with pytest.raises(InputError, match="cuda:2 is not among"):
        run_once(script(tmp_path, ECHO), change=lambda job: dataclasses.replace(job, device="cuda:2"))


def test_a_non_zero_exit_fails_the_run_whatever_it_printed(tmp_path):
    failure = run_once(script(tmp_path, "print('objective: 1'); raise KeyError('width')")).failure
    assert failure.cause == "The command exited with code 1 after printing: KeyError: 'width'"
    assert "program.py" in failure.traceback


def test_a_missing_metric_is_explained_with_the_names_and_the_last_lines(tmp_path):
    source = "import sys\nfor n in range(99): print(f'line {n} hits={n}')\nprint('cost: 2', file=sys.stderr)"
    failure = run_once(script(tmp_path, source)).failure
    assert "no objective" in failure.cause and "'hits', 'cost'" in failure.cause
    assert failure.traceback.endswith("line 98 hits=98\n  cost: 2") and "line 5 " not in failure.traceback


def pruned_at_once(job):
    return dataclasses.replace(job, pruning_thresholds=({0: -math.inf},))


@pytest.mark.parametrize(
    "command",
    [
        [sys.executable, "-c", "import time; print('objective: nan'); time.sleep(30); open('ended', 'w')"],
        [sys.executable, "-I", "-c", "import time; print('objective: nan'); time.sleep(30); open('ended', 'w')"],
        ["perl", "-e", 'print "objective: nan\\n"; sleep 30; mkdir "ended"'],
    ],
)
def test_a_program_that_does_not_flush_is_ended_when_it_diverges(tmp_path, command):
    if not shutil.which(command[0]):
        pytest.skip(f"needs {command[0]}")
    assert run_once(command).state == "diverged"
    assert not (tmp_path / "ended").exists()


@pytest.mark.slow
@pytest.mark.parametrize(("flags", "state"), [([], "pruned"), (["--exit"], "complete")])
def test_no_process_outlives_its_run(tmp_path, flags, state):
    change = pruned_at_once if state == "pruned" else lambda job: job
    assert run_once(script(tmp_path, FAMILY) + flags, change=change).state == state
    assert len(family(tmp_path)) == 4
    assert survivors(family(tmp_path)) == []


@pytest.mark.parametrize(
    ("task", "message"),
    [
        ({"command": ""}, "names no program"),
        ({"command": "echo 'open"}, "no closing quotation"),
        ({"command": "echo --all={flags}"}, "inside a word"),
        ({"command": "echo {rat}"}, r"did you mean \{rate\}"),
        ({"command": "echo", "pattern": "(a"}, "not a regular expression"),
        ({"command": "echo", "pattern": "(a)"}, "named group"),
        ({"command": "echo", "loop": "mine.train"}, "leave one out"),
        ({"command": "no-such-program-here"}, "no such program"),
        ({"command": "A=1 echo"}, "put `env` before it"),
        ({"command": [sys.executable, "absent.py"]}, "absent.py, but there is no such file"),
    ],
)
def test_a_bad_command_is_refused_before_any_run(task, message):
    with pytest.raises(InputError, match=message):
        load(run_spec(space={"rate": {"low": 0, "high": 1}}, **task).task)


def test_the_user_is_told_what_does_not_reach_the_program():
    space = {"rate": {"low": 0, "high": 1}, "depth": {"choices": [1, 2]}}
    spec = run_spec("echo {rate} | cat", space)
    assert "so | is passed to the program" in config_hints(spec)[0]
    assert "Nothing passes depth of mine" in space_for(load(spec.task), spec, SearchSpec()).notes[0]
    assert "nothing passes the seed" in load(spec.task).data.notes[0]
    spec = run_spec(["echo", {"flags": None}, "--seed={seed}"], space)  # as YAML reads [echo, {flags}, ...]
    assert (config_hints(spec), load(spec.task).data.notes) == ([], ())
    assert space_for(load(spec.task), spec, SearchSpec()).notes == ()


@pytest.mark.parametrize("start", [["src/fit.py"], ["-m", "src.fit"]])
def test_the_key_covers_named_files_and_imported_modules_but_not_outputs(tmp_path, start):
    (tmp_path / "src/nets").mkdir(parents=True)
    contents = {"src/fit.py": "from nets import deep", "src/nets/deep.py": "from .layers import *"}
    inputs = [*contents, "src/nets/layers.py", "rows.csv", "more.csv"]
    others = ["src/unused.py", "model.bin"]
    for name in inputs + others:
        (tmp_path / name).write_text(contents.get(name, ""))
    task = run_spec([sys.executable, *start, "rows.csv", "--extra=more.csv", "--save-to", "model.bin"]).task
    for name in inputs + others:
        before = load(task).data.fingerprint
        (tmp_path / name).write_text(contents.get(name, "") + "\nchanged = 1")
        assert (load(task).data.fingerprint != before) == (name in inputs), name


def test_a_program_that_writes_a_file_of_the_key_is_pointed_out(tmp_path):
    with pytest.warns(UserWarning, match="seen.json changed while the command ran"):
        run_once([*script(tmp_path, ECHO), "seen.json"])
