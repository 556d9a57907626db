"""Kill a study of the resumable example at 20 random moments, and compare it with one that was never stopped.

python -m tests.long.resumes [KILLS]
"""

import random
import signal
import sys
import tempfile
import time
from pathlib import Path

from tests.support.commands import ROOT, finish, in_new_process, start
from tests.support.servers import wait_until
from tests.support.studies import answer, recorded

WORKERS = 2


def arguments(epochs, trials):
    """Return the arguments of the study."""
    task = ["--config-dir", ROOT / "examples", "task=resumable_loop", f"task.loop.epochs={epochs}"]
    search = [f"search.trials={trials}", "search.finalists=2", f"workers={WORKERS}", "verify=false"]
    return [*task, "optimizer=adam", "optimizer.batch_size=32", *search]


def reports_made(folder):
    """Return how many points all attempts at all runs have reported, which is how many epochs were trained."""
    return sum(path.read_bytes().count(b'{"step"') for path in folder.glob("mlruns/studies/*/files/*/*.events"))


def check(scratch, kills, epochs=40, trials=8):
    """Assert that the killed study ends like the unbroken one, and return how many epochs were trained twice."""
    words = arguments(epochs, trials)
    unbroken, killed = scratch / "unbroken", scratch / "killed"
    expected = in_new_process("tune", *words, cwd=unbroken).result
    needed = reports_made(unbroken)

    chance = random.Random(0)
    # Moments are drawn in epochs, as most of the seconds of so small a study go to starting Python.
    for moment in sorted(chance.sample(range(1, needed * 9 // 10), kills)):
        process = start("tune", *words, cwd=killed)
        goal = max(moment, reports_made(killed) + 1)
        wait_until(lambda: reports_made(killed) >= goal or process.poll() is not None)  # noqa: B023
        time.sleep(chance.uniform(0, 0.02))
        process.send_signal(chance.choice([signal.SIGKILL, signal.SIGINT]))
        assert finish(process, killed, expect=None).code in (130, -signal.SIGKILL)

    result = in_new_process("tune", *words, cwd=killed).result
    assert answer(result) == answer(expected)
    assert recorded(killed / "mlruns") == recorded(unbroken / "mlruns")
    repeated = reports_made(killed) - needed
    assert 0 <= repeated <= kills * WORKERS  # each worker loses at most the epoch that it had not saved
    return repeated


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 20
    with tempfile.TemporaryDirectory() as folder:
        twice = check(Path(folder), count)
    print(f"After {count} kills, the study and its record are those of an unbroken one. Epochs reported twice: {twice}")
