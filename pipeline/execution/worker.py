"""One of the processes of `processes.py`, from outside and from inside."""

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
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pipeline.engines.attempts import attempt, is_ours
from pipeline.engines.jobs import Failure, Job, Trajectory
from pipeline.execution.child import Child, ChildEndedError
from pipeline.storage import provenance
from tasks.errors import InputError
from tasks.problem import Problem
from tasks.user_code import objects, target_configs
from tasks.user_code.hashing import code_hashes, differing

_OURS = "svrg-pipeline"
_TIME_FOR_MEASURING = 2  # a detailed run gets this many times a trial's limit
_problems: dict[int, Problem] = {}
_crash_report: list[Any] = []  # the open file


class WorkerMismatchError(Exception):
    """A worker cannot have the code that this process has."""


@dataclass(frozen=True)
class Code:
    """What a job needs of a user's, as this process has it."""

    paths: tuple[str, ...]
    hashes: tuple[tuple[str, str], ...]

    @classmethod
    def of(cls, problem: Problem, job: Job) -> "Code":
        """A data set's code is needed only if its items are random, as the problem holds the others."""
        spec = problem.spec
        is_random = problem.data.random_items is not None
        task = target_configs.targets([spec.loop, spec.module, spec.loss_module, spec.dataset if is_random else None])
        paths = (*task, *job.method.outside_code)
        hashes = {_OURS: provenance.source_hash()} | code_hashes(paths, of_files_only=True)
        list(map(target_configs.resolve, paths))  # now, since this process may have to run it after its file was edited
        return cls(paths, tuple(hashes.items()))

    @property
    def only_here(self) -> list[str]:
        return list(filter(objects.is_only_here, self.paths))

    def differing(self) -> list[str]:
        """What this process has in another version, because a file was edited between their imports."""
        theirs = dict(self.hashes)
        ours = [] if theirs.pop(_OURS) == provenance.source_hash() else [_OURS]
        return ours + differing(theirs)


def packed(path: str) -> bytes:
    try:
        return objects.packed(path)
    except Exception as error:
        raise WorkerMismatchError(
            f"{objects.name_in(path)} cannot be pickled ({target_configs.one_line(error)})"
        ) from None


class Worker(Child):
    def __init__(self, place: int) -> None:
        super().__init__(f"{__name__}:_serve")
        self.place = place
        self._numbers = itertools.count()
        self._sent: weakref.WeakKeyDictionary[Problem, int] = weakref.WeakKeyDictionary()
        self._has: set[Code] = set()
        self._folder = tempfile.TemporaryDirectory(prefix="svrg-pipeline-")
        self._crash_report = Path(self._folder.name, "crash")

    def awaken(self, with_torch: bool, paths: Sequence[str]) -> None:
        self.ask(
            _awaken, with_torch, [path for path in paths if not objects.is_only_here(path)], str(self._crash_report)
        )

    def prepare(self, problem: Problem, code: Code) -> None:
        """All that should not count towards a trial's time."""
        if code not in self._has:
            if obstacle := self.ask(_take_code, code, {path: packed(path) for path in code.only_here}):
                raise WorkerMismatchError(obstacle)
            self._has.add(code)
        if problem not in self._sent:
            self._sent[problem] = next(self._numbers)
            self.ask(_take_problem, problem, list(self._sent.values()))

    def run(self, problem: Problem, job: Job) -> list[Trajectory]:
        found = self.ask(_run_job, self._sent[problem], job, timeout=_limit(job))
        if isinstance(found, Exception):
            raise found
        return found

    def failure(self, ending: ChildEndedError, job: Job) -> Failure | None:
        """None if someone else has ended it."""
        if ending.is_late:
            return Failure(f"It ran past search.trial_timeout={job.timeout:g} seconds", timeout=job.timeout)
        if ending.was_killed:
            return None
        how = f"exited with code {ending.code}" if ending.code >= 0 else f"crashed ({signal.strsignal(-ending.code)})"
        lines = self._crash_report.read_text(errors="replace").splitlines() if self._crash_report.exists() else []
        files = (re.match(r'  File "(.*)", line', line) for line in lines)
        theirs = [line for line, file in zip(lines, files, strict=True) if file and not is_ours(file[1])]
        story = ["Traceback (most recent call last):", *theirs[::-1]] if theirs else []
        return Failure(f"Its process {how}", "\n".join(story))

    def wait(self) -> None:
        super().wait()
        self._folder.cleanup()


def _limit(job: Job) -> float | None:
    return job.timeout and job.timeout * (_TIME_FOR_MEASURING if job.detailed else 1)


def _serve() -> Callable[..., Any]:
    provenance.source_hash()
    return lambda function, *arguments: function(*arguments)


def _awaken(with_torch: bool, paths: list[str], crash_report: str) -> None:
    _crash_report.append(Path(crash_report).open("w"))  # noqa: SIM115
    faulthandler.enable(_crash_report[0], all_threads=False)
    code_hashes(paths)  # of the files as they are about to be imported
    with contextlib.suppress(InputError):  # the command's own process says what is wrong
        list(map(target_configs.resolve, paths))
    if with_torch or sys.modules.get("torch"):
        _import_torch()


def _import_torch() -> None:
    importlib.import_module("pipeline.engines.autograd.engine")
    importlib.import_module("torch._dynamo")  # torch's first optimizer would, and keep a job waiting


def _take_code(code: Code, by_path: dict[str, bytes]) -> str:
    """Returns any obstacle."""
    if edited := code.differing():
        return f"{edited[0]} was edited after this process had read it"
    try:
        objects.receive(by_path)
        for path in code.paths:
            target_configs.resolve(path)
    except Exception as error:
        return f"another process cannot load your code ({target_configs.one_line(error.__cause__ or error)})"
    if sys.modules.get("torch"):
        _import_torch()
    return ""


def _take_problem(problem: Problem, in_use: list[int]) -> None:
    kept = {each: _problems.get(each, problem) for each in in_use}
    _problems.clear()
    _problems.update(kept)


def _run_job(number: int, job: Job) -> list[Trajectory] | Exception:
    try:
        return attempt(_problems[number], job)
    except InputError as error:
        return InputError(str(error))
    except Exception as error:
        return RuntimeError("".join(traceback.format_exception(error)))  # a pickle leaves a traceback behind
