"""Run the commands as a user does, from a folder of their own: in this process, or in a new one where that matters."""

import contextlib
import importlib
import io
import json
import os
import re
import sqlite3
import subprocess
import sys
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

from pipeline.cli import application

ROOT = Path(__file__).parents[2]
PROGRESS = r"(Planned: .*\n)?(\d+ of \d+ runs.*\n)*"
_COMPILING = re.compile(r"^Compiling for this processor.*\n", re.MULTILINE)
_SETTINGS = ("MLFLOW_TRACKING_URI", "PIPELINE_STORAGE", "PIPELINE_DASK_ADDRESS")


@dataclass
class Finished:
    code: int
    stdout: str
    stderr: str
    out: Path

    def __post_init__(self):
        """Whether a command has to compile depends on the tests before it, so that line is set apart."""
        self.stderr, self.has_compiled = _COMPILING.sub("", self.stderr), bool(_COMPILING.search(self.stderr))

    @property
    def result(self):
        def refuse(constant):
            raise ValueError(f"result.json holds {constant}")

        return json.loads((self.out / "result.json").read_text(), parse_constant=refuse)


def environment():
    variables = {key: value for key, value in os.environ.items() if key not in _SETTINGS}
    if variables.get("PIPELINE_DATA"):
        variables["PIPELINE_DATA"] = str(Path(variables["PIPELINE_DATA"]).resolve())
    return variables | {"PYTHONPATH": str(ROOT), "MLFLOW_DISABLE_TELEMETRY": "true"}


def start(name, *arguments, cwd, env=None, module=None, flags=(), **options):
    Path(cwd).mkdir(parents=True, exist_ok=True)
    words = [sys.executable, *flags, "-m", module or f"pipeline.{name}", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(words, cwd=cwd, env=environment() | (env or {}), **pipes, **options)


def python(*arguments, cwd, expect=0, env=None):
    """Run a script, or with `-c` some code, to its end."""
    words = [sys.executable, *map(str, arguments)]
    done = subprocess.run(words, cwd=cwd, env=environment() | (env or {}), capture_output=True, text=True, timeout=1800)
    assert done.returncode == expect, f"exit {done.returncode}\n{done.stdout}\n{done.stderr}"
    return done


def finish(process, cwd, expect=0):
    try:
        stdout, stderr = process.communicate(timeout=600)
    finally:
        process.kill()
    assert expect is None or process.returncode == expect, f"exit {process.returncode}\n{stdout}\n{stderr}"
    return Finished(process.returncode, stdout, stderr, Path(cwd) / "out")


def in_new_process(name, *arguments, cwd, expect=0, env=None, **options):
    """Like `command`, for what only a process shows: signals, limits, imports and warnings."""
    return finish(start(name, "out=out", *arguments, cwd=cwd, env=env, **options), cwd, expect)


def command(name, *arguments, cwd, expect=0, env=None, with_out=True):
    """Run to the end with the store in CWD/mlruns and the results in CWD/out."""
    Path(cwd).mkdir(parents=True, exist_ok=True)
    stdout, stderr = io.StringIO(), io.StringIO()
    with (
        mock.patch.dict(os.environ, environment() | (env or {}), clear=True),
        mock.patch.object(sys, "argv", [f"{name}.py", *(["out=out"] if with_out else []), *map(str, arguments)]),
        mock.patch.object(sys, "path", list(sys.path)),
        contextlib.chdir(cwd),
        contextlib.redirect_stdout(stdout),
        contextlib.redirect_stderr(stderr),
    ):
        code = application.run(name, importlib.import_module(f"pipeline.{name}").command)
    done = Finished(code, stdout.getvalue(), stderr.getvalue(), Path(cwd) / "out")
    assert expect is None or code == expect, f"exit {code}\n{done.stdout}\n{done.stderr}"
    return done


def query(store, sql, *values):
    with closing(sqlite3.connect(Path(store) / "mlflow.db")) as database, database:
        return database.execute(sql, values).fetchall()
