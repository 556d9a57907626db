"""Worker processes that outlast a command, for tests that would mostly wait for new ones to import torch."""

import importlib
import os
import sys

from pipeline.execution.worker import Worker

# No test edits this code, so a worker that has imported nothing else is as good as a new one.
SHARED_CODE = ("tests.support.", "examples.", "tasks.", "pipeline.", "torch.", "pytorch_optimizer.", "schedulefree.")
parked = []


def adopt(folder, variables, import_path):
    """Give a worker the surroundings with which a new one would have started."""
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(variables)
    sys.path[:] = import_path
    importlib.invalidate_caches()


class WarmWorker(Worker):
    """A worker that is parked when its pool closes, unless it has loaded code that belongs to one test."""

    is_reusable = True

    def initialize(self, with_torch, paths):
        self.is_reusable &= all(path.startswith(SHARED_CODE) for path in paths)
        self.ask(adopt, os.getcwd(), dict(os.environ), sys.path)  # noqa: PTH109
        super().initialize(with_torch, paths)

    def prepare(self, problem, code):
        self.is_reusable &= all(path.startswith(SHARED_CODE) for path in code.paths)
        super().prepare(problem, code)

    def request_exit(self):
        if not self.is_reusable:
            super().request_exit()
        elif self not in parked:
            parked.append(self)

    def wait(self):
        if self not in parked:
            super().wait()


def take(slot):
    """Return a parked worker, or else a new one."""
    if not parked:
        return WarmWorker(slot)
    worker = parked.pop()
    worker.slot = slot
    return worker
