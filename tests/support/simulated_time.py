"""Commands on a simulated clock, on which each run of a loop takes a fixed time and nothing else takes any."""

import contextlib
import dataclasses
import threading
from concurrent.futures import Future
from types import SimpleNamespace

import numpy as np

from pipeline.engines.jobs import Timing
from pipeline.engines.loops import running
from pipeline.engines.trajectories import run
from pipeline.execution.threads import ThreadExecutor
from pipeline.search import coordinator
from pipeline.workflows import publishing, schedule, session, stages

SECONDS_PER_RUN = 100.0


def bowl(run, noise=0.0, centre=0.3):
    """A loop whose best `x` is `centre`. With much `noise`, every study needs all of its confirmation rounds."""
    random = np.random.default_rng([run.seed, int(1e6 * abs(run.settings["x"]))])
    level = (run.settings["x"] - centre) ** 2 + noise * random.random()
    for step in (1, 2):
        run.report(step, objective=level + 1 / step)


class Simulation:
    """One worker in this process. `runs` has the task, the optimizer and the hyperparameters of each call of a loop."""

    def __init__(self, monkeypatch):
        self.now = 0.0
        self.runs = []
        self._lock = threading.Lock()
        clock = SimpleNamespace(monotonic=lambda: self.now, time=lambda: self.now)
        for module in (coordinator, schedule, session, stages):
            monkeypatch.setattr(module, "time", clock)
        monkeypatch.setattr(ThreadExecutor, "submit", lambda _, problem, job, *__: self._submit(problem, job))
        monkeypatch.setattr(ThreadExecutor, "expect_user_code", lambda *_: None)
        # Looking for thread pools before each run, and drawing the figures, would take most of the tests' time.
        monkeypatch.setattr(running, "threadpool_limits", lambda _: contextlib.nullcontext())
        monkeypatch.setattr(publishing, "write_report", lambda _, folder: folder.mkdir(parents=True))

    def _submit(self, problem, job):
        with self._lock:
            (trajectory,) = run(problem, job)
            timing = Timing(self.now, self.now + SECONDS_PER_RUN)
            self.now = timing.ended
            self.runs.append((problem.spec.name, job.optimizer, dict(job.lanes[0].as_configured)))
        steps = trajectory.curves["steps"]
        curves = trajectory.curves | {"seconds": SECONDS_PER_RUN * steps / steps[-1]}
        future = Future()
        future.set_result([dataclasses.replace(trajectory, curves=curves, timing=timing)])
        return future
