"""Processes for jobs whose steps are taken in Python, where threads would only take turns.

A user's code runs only in them, so that a crash or an endless loop costs one trial. For our own code this process is
the first, and others are started when jobs have to wait, so a short command starts none.
"""

import contextlib
import dataclasses
import threading
import time
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from typing import Any

from pipeline.engines.attempts import attempt, failed
from pipeline.engines.jobs import Failure, Job, Trajectory
from pipeline.execution.child import ChildEndedError
from pipeline.execution.worker import Code, Worker, WorkerMismatchError
from pipeline.methods.method import Method
from tasks.problem import Problem
from tasks.spec import TaskSpec
from tasks.user_code import target_configs

_PATIENCE = 0.5  # seconds for which jobs must have waited
_TRIAL_STEPS = 4
_BARE: dict[str, Any] = {"detailed": False, "validation_curves": False, "pruned_by": "objective"}
_MOST_KILLS = 3  # of one run. So many are no chance: it is the system's answer to the memory that the run takes


class ProcessPool:
    def __init__(
        self, count: int, say: Callable[[str], None], has_callers_state: bool = True, first_place: int = 0
    ) -> None:
        """A program that calls us may have changed variables and defaults, which no other process sees."""
        self._say = say
        self._has_callers_state = has_callers_state
        self._free_places = list(range(first_place, first_place + count))  # a place decides a worker's device
        self._workers: list[Worker] = []
        self._idle: list[Worker] = []
        self._changed = threading.Condition()
        self._closed = threading.Event()
        self._is_busy_here = False
        self._can_start = True
        self._waited = 0.0
        self._stays_here: weakref.WeakKeyDictionary[Problem, dict[Method, bool]] = weakref.WeakKeyDictionary()

    def run(self, problem: Problem, job: Job, code: Code | None = None) -> list[Trajectory]:
        code = code or Code.of(problem, job)
        is_ours = not (code.paths or job.timeout or job.devices)
        for _ in range(_MOST_KILLS):
            if self._stays_here.get(problem, {}).get(job.method):
                return attempt(problem, job, self._closed)
            worker = self._take(may_stay=is_ours)
            try:
                if worker and self._is_fit(worker, problem, job, code):
                    return worker.run(problem, job.on_place(worker.place))
                return attempt(problem, job, self._closed)
            except ChildEndedError as ending:
                if self._closed.is_set():
                    raise CancelledError from None
                if worker and (failure := worker.failure(ending, job)):
                    return failed(job, failure)
            finally:
                self._give_back(worker)
        return failed(job, Failure(f"Its process was killed {_MOST_KILLS} times, perhaps for lack of memory"))

    def start_one(self, task: TaskSpec) -> None:
        """So that its imports overlap ours."""
        with self._changed:
            if not self._workers:
                self._start(not task.loop, list(target_configs.targets(task.loop)))

    def close(self) -> None:
        with self._changed:
            self._closed.set()
            workers = list(self._workers)
            for worker in workers:
                worker.dismiss() if worker in self._idle else worker.kill()
        for worker in workers:
            worker.wait()

    def _take(self, may_stay: bool) -> Worker | None:
        """None is this process."""
        has_asked = False
        with self._changed:
            while not self._closed.is_set():
                if (may_stay or not (self._can_start or self._workers)) and not self._is_busy_here:
                    self._is_busy_here = True
                    return None
                if self._idle:
                    return self._idle.pop(0)
                is_due = self._waited > _PATIENCE or not (may_stay or self._workers)
                if is_due and (not has_asked or not self._workers) and len(self._free_places) > may_stay:
                    has_asked = True
                    self._start(with_torch=may_stay)
                started = time.monotonic()
                self._changed.wait(_PATIENCE / 5)
                self._waited += time.monotonic() - started
        raise CancelledError

    def _give_back(self, worker: Worker | None) -> None:
        with self._changed:
            if worker is None:
                self._is_busy_here = False
            elif worker.is_alive:
                self._idle.append(worker)
            else:
                self._workers.remove(worker)
                self._free_places = sorted([*self._free_places, worker.place])
            self._changed.notify_all()

    def _start(self, with_torch: bool, paths: Sequence[str] = ()) -> None:
        def awaken(worker: Worker) -> None:
            try:
                worker.awaken(with_torch, paths)
            except ChildEndedError as ending:
                self._can_start &= ending.was_killed
            self._give_back(worker)

        with contextlib.suppress(OSError):
            if self._can_start:
                self._workers.append(worker := Worker(self._free_places[0]))
                del self._free_places[0]
                threading.Thread(target=awaken, args=(worker,), daemon=True).start()
                return
        self._can_start = False

    def _is_fit(self, worker: Worker, problem: Problem, job: Job, code: Code) -> bool:
        """Whether it has the code as it is here."""
        known = self._stays_here.setdefault(problem, {})
        try:
            worker.prepare(problem, code)
            if job.method not in known and self._has_callers_state and code.paths and not problem.spec.loop:
                self._hold_against_ours(worker, problem, job)
        except WorkerMismatchError as obstacle:
            known[job.method] = True
            self._say(f"Trials take turns on one core, where a crash or a timeout cannot be caught, as {obstacle}")
        return not known.setdefault(job.method, False)

    def _hold_against_ours(self, worker: Worker, problem: Problem, job: Job) -> None:
        budget = job.budget(problem).evaluations
        marks = 0, min(budget, _TRIAL_STEPS * job.lanes[0].batch_size), budget
        short = dataclasses.replace(job.on_place(worker.place), marks=marks, **_BARE).stopped_at(1)
        if _objectives(worker.run(problem, short)) != _objectives(attempt(problem, short, self._closed)):
            raise WorkerMismatchError("another process cannot repeat them")


def _objectives(trajectories: Sequence[Trajectory]) -> list[list[float]]:
    return [each.curves["objective"].tolist() for each in trajectories]
