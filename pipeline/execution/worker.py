"""What runs in one of the processes of `processes.py`."""

import contextlib
import importlib
import os
import pickle
import queue
import sys
import threading
import warnings
from typing import Any

from pipeline.engines.trajectories import run
from tasks.problem import Problem


def serve() -> None:
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # users' code may print
    warnings.simplefilter("ignore")  # the first process shows them
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests,), daemon=True).start()
    if requests.get():
        importlib.import_module("pipeline.engines.autograd.engine")
        importlib.import_module("torch._dynamo")  # torch's first optimizer would, and keep a job waiting for seconds
    answer: Any = True
    problems: dict[int, Problem] = {}
    while True:
        pickle.dump(answer, answers)
        answers.flush()
        number, new, in_use, job = requests.get()
        problems = {each: problems.get(each, new) for each in in_use}
        answer = None
        with contextlib.suppress(Exception):
            answer = run(problems[number], job)


def _listen(requests: queue.SimpleQueue[Any]) -> None:
    """It notices the end of the input in the middle of a job too."""
    try:
        while True:
            requests.put(pickle.load(sys.stdin.buffer))
    finally:
        os._exit(0)
