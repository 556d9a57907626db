"""`--help` gives the usage, examples that work and keys that exist, and says how to see the other keys."""

import re
import shlex
import sys

import pytest

from pipeline import __main__
from pipeline.cli.help import COMMANDS
from pipeline.config.composition import known_keys
from tests.support.commands import ROOT, command

NAMES = sorted(path.stem for path in (ROOT / "conf").glob("*.yaml"))
EXAMPLES = [(name, arguments) for name, content in COMMANDS.items() for arguments in content.examples]


class WorkBegan(BaseException):
    """A command accepted its arguments, and was about to compute or serve."""


@pytest.mark.parametrize("name", NAMES)
def test_help_has_the_usage_examples_and_main_keys_on_about_one_screen(tmp_path, name):
    text = command(name, "--help", cwd=tmp_path).stdout
    assert text == command(name, "-h", cwd=tmp_path).stdout
    assert text.startswith(f"usage: python -m pipeline.{name} [KEY=VALUE ...]")
    assert text.count(f"\n  python -m pipeline.{name}") >= 2
    assert "--cfg job" in text
    assert len(text.splitlines()) <= 35
    assert max(map(len, text.splitlines())) <= 120
    main_keys = set(re.findall(r"^  ([\w.]+)=", text, re.MULTILINE))
    assert "store" in main_keys
    assert main_keys - {"preset"} <= set(known_keys(name))  # that group's files set top-level keys
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", NAMES)
def test_the_flag_that_help_names_shows_all_keys(tmp_path, name):
    shown = command(name, "--cfg", "job", cwd=tmp_path, with_out=False).stdout
    assert [key for key in known_keys(name) if f"{key.rpartition('.')[2]}:" not in shown] == []


@pytest.mark.parametrize(("name", "arguments"), EXAMPLES)
def test_every_example_is_accepted(tmp_path, monkeypatch, name, arguments):
    def stop(*_):
        raise WorkBegan

    monkeypatch.setattr("pipeline.cli.session.session_for", stop)
    monkeypatch.setattr("pipeline.workflows.replaying.replay", stop)
    monkeypatch.setattr("pipeline.tracking.viewing.view", stop)
    monkeypatch.setattr("pipeline.tracking.reading.open_reader", stop)
    monkeypatch.setattr("signal.signal", lambda *_: None)  # `ui` would replace pytest's handler of Ctrl-C
    with pytest.raises(WorkBegan):
        command(name, *shlex.split(arguments), cwd=tmp_path, with_out=False)


def test_the_program_lists_its_commands_and_suggests_the_nearest(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["svrg-pipeline", "--help"])
    __main__.main()
    assert sorted(re.findall(r"^  (\w+)  ", capsys.readouterr().out, re.MULTILINE)) == NAMES
    monkeypatch.setattr(sys, "argv", ["svrg-pipeline", "comapre"])
    with pytest.raises(SystemExit, match="2"):
        __main__.main()
    assert "did you mean compare?" in capsys.readouterr().err
