"""Our cost for each trial of `task.command`, beyond the time that the program takes by itself."""

import functools
import subprocess
import sys
import time

from benchmarks.harness import Bench, Table

_POINTS = 100
_PROGRAM = [sys.executable, "-c", f"for step in range(1, {_POINTS} + 1): print('step:', step, 'objective:', 1 / step)"]


def measure(bench: Bench, few: int = 10, many: int = 210) -> Table:
    """Whole commands of two lengths on one worker, against the program in a plain loop. Start-up is left out."""
    command = ",".join(f'"{word}"' for word in [*_PROGRAM, "{flags}", "{seed}", "{dir}"])
    words = ["-m", "pipeline.tune", f"task.command=[{command}]", "optimizer=sgd", "search.finalists=0", "workers=1"]

    def per_trial() -> float:
        short, long = (bench.in_new_folder(*words, f"search.trials={count}").seconds for count in (few, many))
        return (long - short) / (many - few)

    seconds = bench.medians({"trial": per_trial, "program": functools.partial(_per_run, many - few)}, warm_up=False)
    return [
        {
            "what": f"a trial of a Python program that prints {_POINTS} points",
            "the trial": f"{seconds['trial']:.3f} s",
            "the program alone": f"{seconds['program']:.3f} s",
            "our cost": f"{seconds['trial'] - seconds['program']:.3f} s",
        }
    ]


def _per_run(count: int) -> float:
    started = time.perf_counter()
    for _ in range(count):
        subprocess.run(_PROGRAM, stdout=subprocess.PIPE, check=True)
    return (time.perf_counter() - started) / count
