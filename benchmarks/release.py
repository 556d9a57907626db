"""This version against the latest release, taken from git. Both do the same work, in turns."""

import functools
import io
import json
import statistics
import subprocess
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.harness import ROOT, Bench, Table, versus

RELEASE = "dc1156b"
_STUDY = "tune task=web optimizer=svrg2"
_COMMANDS = (_STUDY, "compare task=web", "compare task=digits1")
_TASKS = ("task=web", "task=adult task.loss=logistic", "task=mnist", "task=digits task.model=mlp")
# Seconds of each optimizer's jobs, alone and in a bundle. It uses only what both versions can import.
_ENGINES = """
import json, sys, time
from pipeline.search.space import space_for
from tasks.load import load
from pipeline.config.composition import compose
from pipeline.config.specs import parse_study
from pipeline.engines.trajectories import run
found = {}
for name in ("sgd", "adagrad", "svrg2", "svrg4"):
    spec = parse_study(compose("tune", [*sys.argv[1:], f"optimizer={name}", "passes=12"]))
    problem = load(spec.run.task)
    params = space_for(problem, spec.run, spec.search).complete({})
    for lanes in (1, 8) if problem.spec.is_linear else (1,):
        times = []
        for _ in range(3):
            started = time.perf_counter()
            run(problem, spec.run.job([params] * lanes))
            times.append(time.perf_counter() - started)
        found[f"{name} × {lanes}"] = min(times)
print(json.dumps(found))
"""


def checkout(folder: str) -> dict[str, str]:
    """The path of each version's source."""
    packed = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
        archive.extractall(folder, filter="data")
    return {"ours": str(ROOT), "the release": folder}


def of_engines(bench: Bench) -> Table:
    table = []
    with tempfile.TemporaryDirectory() as folder:
        sources = checkout(folder)
        for task in _TASKS:
            rounds = [
                {
                    name: json.loads(bench.in_new_folder("-c", _ENGINES, *task.split(), PYTHONPATH=source).output)
                    for name, source in sources.items()
                }
                for _ in range(bench.repeats)
            ]
            for work in rounds[0]["ours"]:
                times = {name: statistics.median(each[name][work] for each in rounds) for name in sources}
                table += versus(f"{task}, 12 passes, {work}", times)
    return table


def of_commands(bench: Bench) -> Table:
    """Whole commands, each from a new process and into an empty store. Both versions must give the same numbers."""
    table = []
    with tempfile.TemporaryDirectory() as folder:
        sources = checkout(folder)
        for words in _COMMANDS:
            answers: set[str] = set()
            timed = {name: functools.partial(_seconds, bench, each, words, answers) for name, each in sources.items()}
            (row,) = versus(words, bench.medians(timed))
            table.append(row | {"results": "the same" if len(answers) == 1 else "differ"})
    return table


def of_the_report(bench: Bench) -> Table:
    """The price of a study's report and of its fuller journal, as shares of the release's time and size."""
    with tempfile.TemporaryDirectory() as folder:
        sources = checkout(folder)
        commands = {
            "the release": (sources["the release"], _STUDY),
            "with its report": (sources["ours"], _STUDY),
            "with report=false": (sources["ours"], f"{_STUDY} report=false"),
        }
        sizes: dict[str, int] = {}

        def seconds(name: str) -> float:
            source, words = commands[name]
            with tempfile.TemporaryDirectory() as scratch:
                usage = bench.python(scratch, "-m", *f"pipeline.{words}".split(), PYTHONPATH=source)
                sizes[name] = next(Path(scratch).glob("mlruns/studies/*/journal.log")).stat().st_size
            return usage.seconds

        times = bench.medians({name: functools.partial(seconds, name) for name in commands})
    return [
        {
            _STUDY: name,
            "time": f"{times[name]:.2f} s ({times[name] / times['the release']:.2f}×)",
            "journal": f"{sizes[name] / 1000:.0f} kB ({sizes[name] / sizes['the release']:.2f}×)",
        }
        for name in commands
    ]


def _seconds(bench: Bench, source: str, words: str, answers: set[str]) -> float:
    with tempfile.TemporaryDirectory() as folder:
        usage = bench.python(folder, "-m", *f"pipeline.{words} out=out".split(), PYTHONPATH=source)
        answers.add(repr(list(_numbers(json.loads(Path(folder, "out/result.json").read_bytes())))))
    return usage.seconds


def _numbers(value: Any) -> Iterator[Any]:
    if isinstance(value, dict):
        for name, item in value.items():
            if name in ("params", "objective", "objectives", "pairs"):
                yield item
            elif name != "metrics":  # it repeats the objective, and the release does not have it
                yield from _numbers(item)
    elif isinstance(value, list):
        for item in value:
            yield from _numbers(item)
