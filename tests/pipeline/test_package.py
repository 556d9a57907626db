"""Importing the package, and the examples in its public docstrings."""

import doctest
import importlib
import re

import pytest

from tests.support.commands import PROGRESS, in_new_process, python

pytestmark = pytest.mark.slow


@pytest.fixture(params=["tasks.py", "tasks/__init__.py"])
def beside_a_users_tasks(request, tmp_path):
    (tmp_path / request.param).parent.mkdir(exist_ok=True)
    (tmp_path / request.param).write_text("print('theirs')")
    return tmp_path


def test_a_command_runs_beside_a_users_tasks(beside_a_users_tasks):
    done = in_new_process("tune", "passes=2", "search.trials=2", cwd=beside_a_users_tasks)
    assert done.result["best"]["state"] == "complete"
    assert "theirs" not in done.stdout
    assert re.fullmatch(PROGRESS, done.stderr)


def test_the_api_runs_beside_it_and_says_that_it_is_hidden(beside_a_users_tasks):
    code = "import pipeline.api as api; print(api.tune([[0], [1]] * 5, [0, 1] * 5, passes=2, quiet=True).objective < 1)"
    done = python("-c", code, cwd=beside_a_users_tasks)
    assert done.stdout == "True\n"
    assert f"{beside_a_users_tasks / 'tasks'}" in done.stderr.splitlines()[0]


def test_once_it_is_imported_the_error_names_it_and_the_advice(beside_a_users_tasks):
    last = python("-c", "import tasks, pipeline.api", cwd=beside_a_users_tasks, expect=1).stderr.splitlines()[-1]
    assert last.startswith(f"ImportError: {beside_a_users_tasks / 'tasks'}")
    assert "rename it" in last


@pytest.mark.parametrize(
    "module",
    [
        "pipeline.api.running",
        "pipeline.api.past",
        "pipeline.api.optimizers",
        "pipeline.api.results",
        "pipeline.engines.loops.running",
        "tasks.errors",
        "pipeline.estimator",
        "pipeline.engines.autograd.svrg",
    ],
)
def test_the_docstrings_examples_hold(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    failed, attempted = doctest.testmod(importlib.import_module(module))
    assert failed == 0 < attempted
