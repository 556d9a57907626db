"""This version against the first release, taken from git. Both do the same work, in turns."""

import functools
import io
import json
import shutil
import statistics
import subprocess
import tarfile
import tempfile
from pathlib import Path

from benchmarks.harness import ROOT, Bench, Table, versus
from benchmarks.store import NEXT_TO_NOTHING

RELEASE = "72bfd2d"
_TASKS = ("task=web", "task=adult task.loss=logistic", "task=mnist", "task=digits task.model=mlp")
# Seconds of each optimizer's jobs, alone and in a bundle. It uses only what both versions can import.
_ENGINES = """
import json, sys, time
from pipeline.search.space import space_for
from tasks.load import load
try:
    from pipeline.config.composition import compose
    from pipeline.config.specs import parse_study
    from pipeline.engines.trajectories import run
except ImportError:
    from pipeline.config import compose
    from pipeline.optim.run import run
    from pipeline.specs import parse_study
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


_COORDINATED = 5000  # trials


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
    """Whole commands, each from a new process. The release has one tuning, and confirms nothing."""
    with tempfile.TemporaryDirectory() as folder:
        sources = checkout(folder)
        stores = {name: Path(tempfile.mkdtemp(dir=folder)) for name in sources}

        def anew(name: str, command: str, *words: str, **variables: str) -> float:
            arguments = "-m", f"pipeline.{command}", *words
            return bench.in_new_folder(*arguments, PYTHONPATH=sources[name], **variables).seconds

        def again(name: str) -> float:
            return bench.python(stores[name], "-m", "pipeline.compare", "task=web", PYTHONPATH=sources[name]).seconds

        def uncompiled(name: str) -> float:
            cache = Path(folder, "cache")
            shutil.rmtree(cache / "kernels", ignore_errors=True)
            return anew(name, "compare", "task=digits1", *["tunings=1"] * (name == "ours"), PIPELINE_CACHE=str(cache))

        works = {
            "tune task=web optimizer=svrg2 search.trials=512": lambda name: anew(
                name, "tune", "task=web", "optimizer=svrg2", "search.trials=512"
            ),
            "a finished compare task=web, run again": again,
            "train task=web passes=1": lambda name: anew(name, "train", "task=web", "passes=1"),
            "compare task=digits1 tunings=1, with nothing compiled": uncompiled,
            f"the coordinator, per trial of {_COORDINATED:,}": lambda name: (
                anew(name, "tune", *NEXT_TO_NOTHING, f"search.trials={_COORDINATED}") / _COORDINATED
            ),
        }
        return [
            row
            for work, timed in works.items()
            for row in versus(work, bench.medians({name: functools.partial(timed, name) for name in sources}))
        ]
