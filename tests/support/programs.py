"""Programs for `task.command`, and a way to run one trial of them in the test's process."""

import sys
import textwrap
import time

import psutil

from pipeline.config.composition import compose
from pipeline.config.specs import parse_run
from pipeline.engines.attempts import run_catching_failures
from tasks.load import load

# It starts one plain child, one in a session of its own that ignores SIGTERM, and one that loses its parent too. Each
# leaves its process ID in the folder `pids`. It prints a metric without flushing, and never ends.
FAMILY = """
    import os, signal, sys, time
    os.makedirs("pids", exist_ok=True)
    def stay(name):
        with open(f"pids/{name}-{os.getpid()}", "w"):
            pass
        time.sleep(300)
        os._exit(0)
    if not os.fork():
        stay("child")
    if not os.fork():
        os.setsid()
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        stay("stubborn")
    if not os.fork():
        os.setsid()
        if os.fork():
            os._exit(0)
        stay("orphan")
    while len(os.listdir("pids")) % 4 != 3:
        time.sleep(0.01)
    open(f"pids/main-{os.getpid()}", "w").close()
    print("step: 1 objective: 5")
    if "--exit" not in sys.argv:
        time.sleep(300)
"""


def script(folder, source, name="program.py"):
    """Write a Python script, and return the words that run it."""
    (folder / name).write_text(textwrap.dedent(source))
    return [sys.executable, str(folder / name)]


def run_spec(command, space=(), options=(), **task):
    config = compose("train")
    optimizer = {"name": "mine", "space": dict(space), "options": dict(options)}
    return parse_run(config | {"task": {"command": command, **task}, "optimizer": optimizer})


def run_once(command, params=(), change=lambda job: job, **task):
    """Return the trajectory of one run that is not recorded."""
    spec = run_spec(command, options=params, **task)
    (trajectory,) = run_catching_failures(load(spec.task), change(spec.job([{}], seed=7)))
    return trajectory


def family(folder):
    return [int(path.name.partition("-")[2]) for path in (folder / "pids").glob("*")]


def survivors(process_ids):
    """Return those of the processes that are still running after some seconds, and end them."""
    deadline = time.monotonic() + 20
    while (running := list(filter(_is_running, process_ids))) and time.monotonic() < deadline:
        time.sleep(0.05)
    for process_id in running:
        psutil.Process(process_id).kill()
    return running


def _is_running(process_id):
    try:
        return psutil.Process(process_id).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
