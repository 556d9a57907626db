"""Processes for jobs whose steps are taken in Python, where threads would only take turns.

This process is the first. Others are started when jobs have to wait, so a short command starts none.
"""

import contextlib
import dataclasses
import itertools
import math
import queue
import sys
import threading
import time
import weakref
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any

from pipeline.engines.jobs import Job, Trajectory
from pipeline.engines.trajectories import run
from pipeline.execution import worker as remote
from pipeline.execution.child import Child, ChildEndedError
from pipeline.methods.method import Method
from tasks.problem import Problem

_PATIENCE = 0.5  # seconds for which jobs must have waited
_TRIAL_STEPS = 4
_BARE: dict[str, Any] = {"detailed": False, "validation_curves": False, "pruned_by": "objective"}


class ProcessPool:
    def __init__(self, count: int, closed: threading.Event, say: Callable[[str], None]) -> None:
        self._closed, self._say, self._unstarted = closed, say, count - 1
        self._free: queue.SimpleQueue[_Worker | None] = queue.SimpleQueue()
        self._free.put(None)  # this process
        self._workers: list[_Worker] = []
        self._waited = 0.0
        self._lock = threading.Lock()

    def run(self, problem: Problem, job: Job) -> list[Trajectory]:
        """A job that fails elsewhere runs here, where its error is raised with its cause."""
        worker = self._take()
        try:
            if worker and self._is_the_same(worker, problem, job) and (found := worker.run(problem, job)):
                return found
            return run(problem, job, self._closed)
        finally:
            if worker is None or worker.is_alive:
                self._free.put(worker)

    def close(self) -> None:
        with self._lock:
            self._unstarted = 0
            for worker in self._workers:
                worker.dismiss()
            for worker in self._workers:
                worker.wait()

    def _take(self) -> "_Worker | None":
        has_asked = False
        while not self._closed.is_set():
            started = time.monotonic()
            with contextlib.suppress(queue.Empty):
                try:
                    return self._free.get(timeout=_PATIENCE / 5)
                finally:
                    self._waited += time.monotonic() - started
            if self._waited > _PATIENCE and not has_asked:
                has_asked = True
                self._start_another()
        raise CancelledError

    def _start_another(self) -> None:
        with self._lock, contextlib.suppress(OSError):
            if self._unstarted:
                self._unstarted -= 1
                self._workers.append(worker := _Worker(with_torch="torch" in sys.modules))
                threading.Thread(target=self._free_when_awake, args=(worker,), daemon=True).start()

    def _free_when_awake(self, worker: "_Worker") -> None:
        if worker.awaken():
            self._free.put(worker)

    def _is_the_same(self, worker: "_Worker", problem: Problem, job: Job) -> bool:
        """Whether it has the code as it is here. It has not if that is in a notebook, or was edited since."""
        known = worker.is_the_same.setdefault(problem, {})
        if job.method not in known:
            if edited := worker.if_alive(remote.other_code, remote.versions(problem, job)):
                obstacle = f"{edited[0]} was edited after this process had read it"
            else:
                budget = job.budget(problem).evaluations
                marks = 0, min(budget, _TRIAL_STEPS * job.lanes[0].batch_size), budget
                short = dataclasses.replace(job, marks=marks, cutoffs=({1: -math.inf},), **_BARE)
                theirs, ours = worker.run(problem, short) or [], run(problem, short, self._closed)
                repeats = _objectives(theirs) == _objectives(ours)
                obstacle = "" if repeats else "another process cannot repeat them: is your code in a file?"
            known[job.method] = not obstacle
            if obstacle and worker.is_alive:
                self._say(f"Trials take turns on one core, as {obstacle}")
        return known[job.method]


class _Worker(Child):
    def __init__(self, with_torch: bool) -> None:
        super().__init__("pipeline.execution.worker:serve")
        self._with_torch, self._numbers = with_torch, itertools.count()
        self._sent: weakref.WeakKeyDictionary[Problem, int] = weakref.WeakKeyDictionary()
        self.is_the_same: weakref.WeakKeyDictionary[Problem, dict[Method, bool]] = weakref.WeakKeyDictionary()

    def awaken(self) -> bool:
        return bool(self.if_alive(remote.awaken, self._with_torch))

    def run(self, problem: Problem, job: Job) -> list[Trajectory] | None:
        new = None if problem in self._sent else problem
        number = self._sent.setdefault(problem, next(self._numbers))
        return self.if_alive(remote.run_job, number, new, list(self._sent.values()), job)

    def if_alive(self, *request: Any) -> Any:
        with contextlib.suppress(ChildEndedError):
            return self.ask(*request)
        return None


def _objectives(trajectories: list[Trajectory]) -> list[list[float]]:
    return [each.curves["objective"].tolist() for each in trajectories]
