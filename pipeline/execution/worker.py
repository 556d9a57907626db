"""One worker process of a `ProcessPool`: the parent's handle on it, and the functions that run inside it.

A request is a function of this module with its arguments. The pool in `processes.py` calls, in this order:

    in the parent        in the worker                   when
    `Worker.initialize`  `_initialize`                   once, for the slow imports
    `Worker.prepare`     `_load_code`, `_store_problem`  before a job whose code or problem the worker lacks
    `Worker.run`         `_run_job`                      for each job; only this counts towards a trial's timeout

A worker imports code from disk later than its parent did, so a file may have been edited in between. `JobCode` carries
the parent's hashes, and a worker whose code differs is not used.
"""

import contextlib
import faulthandler
import importlib
import itertools
import re
import signal
import sys
import tempfile
import traceback
import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pipeline.engines.attempts import is_internal_file, run_catching_failures
from pipeline.engines.jobs import Failure, Job, Trajectory
from pipeline.engines.loops import active_run
from pipeline.engines.trajectories import engine_kind
from pipeline.execution import isolation
from pipeline.execution.child import Child, ChildEndedError
from pipeline.storage import provenance
from tasks.errors import InputError
from tasks.problem import Problem
from tasks.user_code import objects, subprocesses, target_configs
from tasks.user_code.hashing import code_hashes, find_changed_modules

_THIS_PACKAGE = "svrg-pipeline"
_DETAILED_TIMEOUT_FACTOR = 2  # a detailed run also evaluates every metric, so it gets this many times a trial's timeout

# The state of a worker process. Both stay empty in the parent.
_problems: dict[int, Problem] = {}  # by the number that the parent gave each
_crash_report: list[Any] = []  # keeps the file open to which `faulthandler` writes


class WorkerMismatchError(Exception):
    """The error for a worker that cannot run the same code as its parent. The message says why."""


@dataclass(frozen=True)
class JobCode:
    """The user code that a job needs, with the hashes of the version that the submitting process has."""

    paths: tuple[str, ...]  # dotted paths of classes and functions; empty if the job runs only built-in code
    hashes: tuple[tuple[str, str], ...]  # pairs of a name and a hash, for this package and for the user's files

    @classmethod
    def for_job(cls, problem: Problem, job: Job) -> "JobCode":
        """Import the user's classes and functions that a job needs, and return their dotted paths and hashes."""
        spec = problem.spec
        # A data set's code is needed only for random augmentation. Otherwise the problem already holds all the rows.
        dataset = spec.dataset if problem.data.random_items is not None else None
        task_paths = target_configs.iter_target_paths([spec.loop, spec.module, spec.loss_module, dataset])
        paths = (*task_paths, *job.method.outside_code)
        hashes = {_THIS_PACKAGE: provenance.source_hash()} | code_hashes(paths, of_files_only=True)
        # Import it now, since this process may have to run the job itself after a file was edited.
        _import_all(paths)
        return cls(paths, tuple(hashes.items()))

    @property
    def unimportable_paths(self) -> list[str]:
        """The paths of objects from a notebook or a script, which reach another process only as pickles."""
        return [path for path in self.paths if objects.is_process_local(path)]

    def mismatches(self) -> list[str]:
        """Return the names of the modules whose code in this process differs from that in the job's submitter.

        This is called in a worker. `self.hashes` were computed by the process that submitted the job.
        """
        expected_hashes = dict(self.hashes)
        expected_package_hash = expected_hashes.pop(_THIS_PACKAGE)
        names = [] if expected_package_hash == provenance.source_hash() else [_THIS_PACKAGE]
        return names + find_changed_modules(expected_hashes)


def pickle_user_object(path: str) -> bytes:
    """Return the pickle of the object at a dotted path, or raise `WorkerMismatchError` if it cannot be pickled."""
    try:
        return objects.pickle_target(path)
    except Exception as error:
        raise WorkerMismatchError(
            f"{objects.bare_name_of(path)} cannot be pickled ({target_configs.summarize_error(error)})"
        ) from None


class Worker(Child):
    """The parent's handle on a process that runs jobs, one at a time.

    Args:
        slot: the worker's number in its pool. Where a job lists several devices, it decides which one is used.
    """

    def __init__(self, slot: int) -> None:
        super().__init__(f"{__name__}:_serve")
        self.slot = slot
        self._problem_counter = itertools.count()
        self._problem_numbers: weakref.WeakKeyDictionary[Problem, int] = weakref.WeakKeyDictionary()  # of those sent
        self._loaded_code: set[JobCode] = set()
        self._folder = tempfile.TemporaryDirectory(prefix="svrg-pipeline-")
        self._crash_report = Path(self._folder.name, "crash")

    def initialize(self, with_torch: bool, paths: Sequence[str]) -> None:
        """Have the worker import the user code at these dotted paths, and torch if asked, and wait until it has."""
        importable_paths = [path for path in paths if not objects.is_process_local(path)]
        self.ask(_initialize, with_torch, importable_paths, str(self._crash_report))

    def prepare(self, problem: Problem, code: JobCode) -> None:
        """Send the worker process the user's code and the problem, unless it already has them.

        This is separate from `run`, so that the transfer does not count towards a trial's timeout.

        Raises:
            WorkerMismatchError: if the worker cannot have the same code as this process.
        """
        if code not in self._loaded_code:
            pickles = {path: pickle_user_object(path) for path in code.unimportable_paths}
            if obstacle := self.ask(_load_code, code, pickles):
                raise WorkerMismatchError(obstacle)
            self._loaded_code.add(code)
        if problem not in self._problem_numbers:
            self._problem_numbers[problem] = next(self._problem_counter)
            self.ask(_store_problem, problem, list(self._problem_numbers.values()))

    def run(self, problem: Problem, job: Job) -> list[Trajectory]:
        """Run a job in the worker, after `prepare`. A crash or a timeout raises `ChildEndedError`."""
        answer = self.ask(_run_job, self._problem_numbers[problem], job, timeout=_timeout_seconds(job))
        if isinstance(answer, Exception):
            raise answer
        return answer

    def diagnose(self, ending: ChildEndedError, job: Job) -> Failure | None:
        """Explain why the worker process died during a job: return a `Failure` for a timeout or a crash.

        The answer is None if the process was killed from outside, which is not the job's fault.
        """
        if ending.timed_out:
            return Failure(f"It ran past search.trial_timeout={job.timeout:g} seconds", timeout=job.timeout)
        if ending.was_killed:
            return None
        if ending.exit_code >= 0:
            cause = f"Its process exited with code {ending.exit_code}"
        else:
            cause = f"Its process crashed ({signal.strsignal(-ending.exit_code)})"
        return Failure(cause, self._crash_traceback())

    def discard(self) -> None:
        """End the worker at once, and delete its crash report."""
        self.kill()
        self._folder.cleanup()

    def wait(self) -> None:
        """Wait for the worker to end, and delete its crash report."""
        super().wait()
        self._folder.cleanup()

    def _crash_traceback(self) -> str:
        """Return the frames of user code in the worker's crash report as a traceback, or "" if there are none."""
        if not self._crash_report.exists():
            return ""
        user_frames = []
        for line in self._crash_report.read_text(errors="replace").splitlines():
            frame = re.match(r'  File "(.*)", line', line)
            if frame and not is_internal_file(frame[1]):
                user_frames.append(line)
        if not user_frames:
            return ""
        # `faulthandler` lists the most recent call first.
        return "\n".join(["Traceback (most recent call last):", *reversed(user_frames)])


def _timeout_seconds(job: Job) -> float | None:
    """Return the time after which the worker that runs a job is killed, or None for no limit.

    A detailed job measures every metric as it goes, so it is allowed more time.
    """
    if not job.timeout:
        return None
    return job.timeout * _DETAILED_TIMEOUT_FACTOR if job.detailed else job.timeout


def _import_all(paths: Sequence[str]) -> None:
    """Import the objects at these dotted paths."""
    for path in paths:
        target_configs.resolve(path)


# The functions below run in the worker.


def _serve() -> Callable[..., Any]:
    """Return the worker's request handler, which calls the function that a request begins with."""
    provenance.source_hash()  # cached, so that it describes the code that has just been imported
    sys.argv[:] = sys.argv[:1]  # a user's code that parses its arguments must not find the worker's
    sys.stdout.reconfigure(line_buffering=True)  # type: ignore[union-attr]
    active_run.install_hook()
    return lambda function, *arguments: function(*arguments)


def _initialize(with_torch: bool, paths: list[str], crash_report: str) -> None:
    """Send the traceback of any crash to the file `crash_report`, and import user code and torch ahead of a job."""
    _crash_report.append(Path(crash_report).open("w"))  # noqa: SIM115
    faulthandler.enable(_crash_report[0], all_threads=False)
    code_hashes(paths)  # remembers the files as they are when they are imported
    with contextlib.suppress(InputError):  # the parent meets the same error, and reports it
        _import_all(paths)
    if with_torch or sys.modules.get("torch"):
        _import_torch()


def _import_torch() -> None:
    """Import all that a job on the autograd engine needs, so that its first trial does not wait for that."""
    importlib.import_module("pipeline.engines.autograd.engine")
    importlib.import_module("torch._dynamo")  # torch imports this when it makes its first optimizer


def _load_code(code: JobCode, pickles: dict[str, bytes]) -> str:
    """Load a job's user code in this worker, and return "" on success or else the reason for the failure.

    Loading fails if the code cannot be imported, or if it differs from the parent's. `pickles` holds the objects from a
    notebook or a script, which cannot be imported, by dotted path.
    """
    if edited := code.mismatches():
        return f"{edited[0]} was edited after this process had read it"
    if pickles:
        subprocesses.pickle_code_by_value()
    try:
        objects.receive(pickles)
        _import_all(code.paths)
    except Exception as error:
        return f"another process cannot load your code ({target_configs.summarize_error(error.__cause__ or error)})"
    if sys.modules.get("torch"):
        _import_torch()
    return ""


def _store_problem(problem: Problem, numbers_in_use: list[int]) -> None:
    """Keep a problem (a task with its data) in this worker, and drop those that the parent no longer uses.

    The parent numbers the problems that it sends. `numbers_in_use` has the numbers of all that it still uses, and the
    one number that this worker has not seen belongs to `problem`.
    """
    kept = {number: _problems.get(number, problem) for number in numbers_in_use}
    _problems.clear()
    _problems.update(kept)


def _run_job(problem_number: int, job: Job) -> list[Trajectory] | Exception:
    """Run a job on a stored problem, and return its trajectories or an error for the parent to raise."""
    try:
        with _isolated(_problems[problem_number], job):
            return run_catching_failures(_problems[problem_number], job)
    except InputError as error:
        return InputError(str(error))
    except Exception as error:
        return RuntimeError("".join(traceback.format_exception(error)))  # as text, since pickling drops a traceback


@contextlib.contextmanager
def _isolated(problem: Problem, job: Job) -> Iterator[None]:
    """Run a job in this context so that it does not affect the worker's next job.

    Afterwards the working folder, environment variables and `sys.argv` are restored, and memory is freed. During the
    job, warnings go to the run's files, from which the parent shows them. So does the printed output of a user's own
    training loop.
    """
    with contextlib.ExitStack() as stack:
        stack.callback(isolation.free_memory)
        stack.enter_context(isolation.restored_process_state())
        if job.files:
            files = job.files[0].on_this_machine()
            stack.enter_context(isolation.forwarded_warnings(files))
            if engine_kind(problem, job).delegates_training:
                stack.enter_context(isolation.captured_output(files))
        yield
