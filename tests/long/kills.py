"""Kill a study at random moments, run it again, and hold the outcome against an unbroken run.

python -m tests.long.kills [MOMENTS [SEED]]
"""

import collections
import os
import random
import shutil
import signal
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.support.commands import finish, in_new_process, start
from tests.support.studies import answer, in_optuna, recorded

# Long enough that trials are still running while MLflow is written to.
STUDY = ("task=synthetic", "task.rows=50000", "task.loss=squared", "passes=30", "search.trials=96", "workers=1")
TOO_LATE = "after the end"


def outcome(folder):
    store = folder / "mlruns"
    result = in_new_process("tune", *STUDY, cwd=folder).result
    artifacts = store / "artifacts" / result["best"]["run_id"] / "artifacts"
    files = {path.relative_to(artifacts).as_posix(): path for path in artifacts.rglob("*.*")}
    weights = [path.read_bytes() for name, path in sorted(files.items()) if name.endswith(".npy")]
    return answer(result), recorded(store), in_optuna(store), sorted(files), weights


def _when_the_store_appears(folder, process):
    while not (folder / "mlruns").exists() and process.poll() is None:
        time.sleep(0.001)
    return time.monotonic()


def _duration(folder):
    """From the store's creation to the end."""
    process = start("tune", *STUDY, cwd=folder)
    started = _when_the_store_appears(folder, process)
    finish(process, folder)
    return time.monotonic() - started


def unbroken(folder, side_by_side=1):
    """The outcome, and the seconds that a study takes while this many run at once."""
    expected = outcome(folder / "compiling")
    with ThreadPoolExecutor(side_by_side) as threads:
        return expected, max(threads.map(_duration, (folder / f"timing{at}" for at in range(side_by_side))))


def killed(folder, delay, stop):
    """How far the study had come, and the seconds that the process took to end."""
    process = start("tune", *STUDY, cwd=folder)
    _when_the_store_appears(folder, process)
    time.sleep(delay)
    process.send_signal(stop)
    signalled = time.monotonic()
    done = finish(process, folder, expect=None)
    seconds = time.monotonic() - signalled
    assert done.code in (0, -signal.SIGKILL) or (done.code == 130 and "same command" in done.stderr), done
    store = folder / "mlruns"
    journal = b"".join(path.read_bytes() for path in store.glob("studies/*/journal.log"))
    stages = {
        TOO_LATE: done.code == 0,
        "after the trials, while confirming or recording": any(store.glob("studies/*/runs/*.npz")),
        "among the trials, with MLflow's database": b"objective" in journal and (store / "mlflow.db").exists(),
        "among the trials, before MLflow's database": b"objective" in journal,
        "while creating the store": True,
    }
    return next(stage for stage, reached in stages.items() if reached), seconds


def land(folder, delay, stop):
    """Like `killed`, and the signal must arrive. If the study ends first, it starts anew and is stopped sooner."""
    for _ in range(5):
        if killed(folder, delay, stop)[0] != TOO_LATE:
            return
        shutil.rmtree(folder)
        delay *= 0.7
    raise AssertionError("no kill landed")


def main(moments=100, seed=0):
    with tempfile.TemporaryDirectory() as scratch:
        expected, seconds = unbroken(Path(scratch), os.cpu_count())  # or no moment would reach the end

        def attempt(number):
            """A moment that comes after the end is drawn again."""
            chance = random.Random(f"{seed} {number}")
            while True:
                folder, stop = Path(tempfile.mkdtemp(dir=scratch)), chance.choice([signal.SIGKILL, signal.SIGINT])
                stage, delay = killed(folder, chance.uniform(0, 1.2 * seconds), stop)
                if stage != TOO_LATE:
                    return stage, delay, outcome(folder) == expected

        with ThreadPoolExecutor(os.cpu_count()) as threads:
            stages, delays, same = zip(*threads.map(attempt, range(moments)), strict=True)
    print(*(f"{count} {stage}" for stage, count in collections.Counter(stages).items()), sep="\n")
    print(f"The slowest answer to a signal took {max(delays):.2f} s. {same.count(False)} of {moments} differ.")
    return not all(same)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
