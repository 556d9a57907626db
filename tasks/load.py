"""The entry point of this package: from a task's config to a problem with its data."""

import dataclasses
import hashlib
from typing import Any

import numpy as np

from tasks.datasets.command_files import check_program_exists, command_hash, command_notes
from tasks.datasets.listed_files import content_hash
from tasks.datasets.published import read_published
from tasks.datasets.synthetic import generate_synthetic
from tasks.datasets.text import load_text
from tasks.datasets.user_data import read_arrays, read_files
from tasks.errors import InputError
from tasks.options.command import script_name
from tasks.options.inapplicable_keys import reject_inapplicable_keys
from tasks.preprocessing.prepare import prepare
from tasks.problem import Dataset, Problem, Split, fingerprint
from tasks.spec import TaskSpec
from tasks.user_code.objects import path_for_display
from tasks.user_code.target_configs import require_torch, resolve


def load(spec: TaskSpec, data_dir: str | None = None) -> Problem:
    """Load and prepare the data that a task names, and return the problem.

    A published data set is looked for in `data_dir`, in $PIPELINE_DATA and in the cache, and else downloaded.
    """
    files_hash = content_hash(spec.files)  # first, so that a missing file is reported at once
    return _with_files_hash(_load_data(spec, data_dir), files_hash)


def _load_data(spec: TaskSpec, data_dir: str | None) -> Problem:
    """Return the problem, by the loader for the task's kind of data."""
    if spec.command:
        return _command_problem(spec, spec.command)
    if spec.loop:
        return _loop_problem(spec)
    reject_inapplicable_keys(spec)
    if spec.data == "custom":
        from tasks.datasets.torch_dataset import load_torch_dataset

        return examine_user_code(Problem(spec, load_torch_dataset(spec)))
    if spec.data == "shakespeare":
        return examine_user_code(Problem(spec, load_text(spec, data_dir)))
    if spec.data == "arrays":
        raise InputError("This task's data was passed from Python as arrays. Pass them again from Python.")
    if spec.data == "file":
        return examine_user_code(prepare(spec, read_files(spec)))
    raw = generate_synthetic(spec) if spec.data == "synthetic" else read_published(spec, data_dir)
    return examine_user_code(prepare(spec, raw))


def _with_files_hash(problem: Problem, files_hash: str) -> Problem:
    """Return the problem with the content of `task.files`, if there are any, in the fingerprint of its data."""
    if not files_hash:
        return problem
    combined = hashlib.sha256(f"{problem.data.fingerprint} {files_hash}".encode()).hexdigest()
    return dataclasses.replace(problem, data=dataclasses.replace(problem.data, fingerprint=combined))


def _loop_problem(spec: TaskSpec) -> Problem:
    """Return the problem of a user's training loop. It has no rows, since the loop loads its data itself."""
    path = (spec.loop or {})["_target_"]
    if not callable(resolve(path)):
        raise InputError(f"task.loop must name a function that takes the run, and {path} is not callable")
    data = Dataset(
        train=Split(np.empty((0, 0)), np.empty(0)),
        validation=None,
        test=None,
        fingerprint=fingerprint([]),
        source=f"from the loop {path_for_display(path)}",
        classes=(),
    )
    return Problem(spec, data)


def _command_problem(spec: TaskSpec, command: tuple[str, ...]) -> Problem:
    """Return the problem of a user's program: that of a loop, with the files that it names in its fingerprint."""
    check_program_exists(command)
    data = dataclasses.replace(
        _loop_problem(spec).data,
        fingerprint=command_hash(command),
        source=f"from the program {script_name(command)}",
        notes=tuple(command_notes(command, spec.files)),
    )
    return Problem(spec, data)


def from_arrays(spec: TaskSpec, X: Any, y: Any, X_test: Any = None, y_test: Any = None) -> Problem:
    """Return a problem made from NumPy arrays, SciPy sparse matrices or DataFrames, which are left unchanged.

    A DataFrame is prepared like a CSV file, and anything else like an npz file.
    """
    if spec.data != "arrays":
        raise InputError(f"Arrays need a task with data='arrays', not {spec.data!r}.")
    reject_inapplicable_keys(spec)
    files_hash = content_hash(spec.files)
    problem = examine_user_code(prepare(spec, read_arrays(spec, X, y, X_test, y_test)))
    return _with_files_hash(problem, files_hash)


def examine_user_code(problem: Problem) -> Problem:
    """Return the problem, completed with how to call the user's torch module and loss on its data.

    That is found by running them on a few rows. A task without a user's module, loss or data set is returned as it is.
    """
    if not problem.spec.has_user_code:
        return problem
    require_torch()
    from tasks.models.examining import examine

    return examine(problem)
