"""Run the commands as a user does: in a new process, from a folder of their own."""

import json
import os
import sqlite3
import subprocess
import sys
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[1]
_SETTINGS = ("MLFLOW_TRACKING_URI", "PIPELINE_STORAGE", "PIPELINE_DASK_ADDRESS")


@dataclass
class Finished:
    code: int
    stdout: str
    stderr: str
    out: Path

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


def start(name, *arguments, cwd, env=None, module=None, **options):
    Path(cwd).mkdir(parents=True, exist_ok=True)
    words = [sys.executable, "-m", module or f"pipeline.{name}", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(words, cwd=cwd, env=environment() | (env or {}), **pipes, **options)


def finish(process, cwd, expect=0):
    try:
        stdout, stderr = process.communicate(timeout=600)
    finally:
        process.kill()
    assert expect is None or process.returncode == expect, f"exit {process.returncode}\n{stdout}\n{stderr}"
    return Finished(process.returncode, stdout, stderr, Path(cwd) / "out")


def command(name, *arguments, cwd, expect=0, env=None, **options):
    """Run to the end with the store in CWD/mlruns and the results in CWD/out."""
    return finish(start(name, "out=out", *arguments, cwd=cwd, env=env, **options), cwd, expect)


def query(store, sql, *values):
    with closing(sqlite3.connect(Path(store) / "mlflow.db")) as database, database:
        return database.execute(sql, values).fetchall()
