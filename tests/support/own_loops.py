"""Training loops that a user might write, without torch, and ways in which they go wrong."""

import ctypes
import os
import re
import signal
import sys
import time
from pathlib import Path

import numpy as np


def descend(run, steps=20, log=None, fault=None, above=0.5, pause=0.0):
    """Noisy gradient descent on a parabola. A `rate` that is `above` that meets the `fault`."""
    if log:
        with Path(log).open("a") as file:
            print(run.optimizer, run.seed, run.device, os.getpid(), sorted(run.settings.items()), file=file)
    time.sleep(pause)
    random, x, rate = np.random.RandomState(run.seed), 1.0, run.settings.get("rate", 0.1)
    for step in range(1, run.settings.get("steps", steps) + 1):
        x -= rate * (x + 0.1 * random.randn())
        run.report(step, objective=x**2 + 1, tokens=7 * step)
        if step % 2 == 0:
            run.report(step, validation_loss=x**2 + 2)
        if fault and rate > above:
            FAULTS[fault](log)
    run.report(step, test_loss=x**2 + 3)


def _raise(_):
    raise ValueError("no such luck")


def _killed_once(log):
    marker = Path(f"{log}.killed")
    if not marker.exists():
        marker.touch()
        os.kill(os.getpid(), signal.SIGKILL)


FAULTS = {
    "raise": _raise,
    "memory": lambda _: np.empty(1 << 60, np.uint8),
    "exit": lambda _: sys.exit(0),
    "hard exit": lambda _: os._exit(0),
    "segfault": lambda _: ctypes.string_at(0),
    "endless": lambda _: re.match(r"(a+)+$", "a" * 60 + "b"),  # it holds Python's lock
    "killed": lambda _: os.kill(os.getpid(), signal.SIGKILL),
    "killed once": _killed_once,
}


def reporting(run, reports):
    for step, measures in reports:
        run.report(step, **measures)


def yielding(run):
    yield 1.0
