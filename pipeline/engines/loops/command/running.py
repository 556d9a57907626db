"""One run of `task.command`: start the program, report what it prints, and explain a failure."""

import contextlib
import signal
import threading
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pipeline.engines.jobs import Failure, Job
from pipeline.engines.loops.attempt import Attempt
from pipeline.engines.loops.command import program
from pipeline.engines.loops.command.arguments import HYDRA_CALLBACK, fill_placeholders
from pipeline.engines.loops.command.environment import keep_injected_modules, program_environment
from pipeline.engines.loops.command.output import OutputReader, warn_user
from pipeline.engines.loops.reports import Reports
from tasks.datasets.command_files import named_files
from tasks.messages import listed
from tasks.options.command import format_command, placeholders_in
from tasks.spec import TaskSpec

_SECONDS_BEFORE_HINT = 30  # a long run that prints other metrics than the wanted one is pointed out after this time
_MOST_NAMES_SHOWN = 30


def run_command(task: TaskSpec, job: Job, attempt: Attempt, cancelled: threading.Event | None) -> Reports | Failure:
    """Run the task's program for a job of one trial, and collect the metrics that it prints.

    The program is ended as soon as a report shows that the run has diverged or is pruned.

    Returns:
        Its reports, or a failure if the program exited with an error or never gave the metric that is tuned on.
    """
    assert task.command
    arguments = _arguments(task.command, job, attempt)
    environment = program_environment(job.device, attempt)
    reports = Reports(job, attempt.earlier_points, attempt.add_point)

    def report(step: int, metrics: dict[str, float]) -> None:
        if reports.state == "complete":
            reports.add(step, metrics)

    given = {**job.lanes[0].as_configured, "seed": job.seed}
    reader = OutputReader(job.pruning_metric, task.pattern, given, report)
    files_before = _file_versions(task.command)
    hint_at = None if "{overrides}" in task.command else time.monotonic() + _SECONDS_BEFORE_HINT
    with program.started(keep_injected_modules(arguments), environment) as running:
        for chunk in running.read(cancelled):
            _show(chunk)
            reader.feed(chunk)
            if reports.state != "complete":
                return reports
            if hint_at and time.monotonic() > hint_at and reader.names:
                hint_at = None
                _hint_if_metric_is_missing(job.pruning_metric, reader.names)
        exit_code = running.exit_code
    reader.finish()
    _warn_about_changed_files(files_before, _file_versions(task.command))

    if exit_code:
        return _failure(_describe_exit(exit_code, reader.last_lines), arguments, reader)
    if reports.state == "complete" and not _has_reported(reports, job.pruning_metric):
        return _failure(_describe_missing_metric(task, job.pruning_metric, reader), arguments, reader)
    return reports


def _has_reported(reports: Reports, wanted: str) -> bool:
    """Return whether the metric `wanted` has a value, or without such a metric, whether anything has."""
    return bool(np.isfinite(reports.curves().get(wanted or "steps", np.nan)).any())


def _arguments(command: Sequence[str], job: Job, attempt: Attempt) -> list[str]:
    """Return the program and its arguments for this run. The run's folder is made only if they name it."""
    hyperparameters = job.lanes[0].as_configured
    run_values: dict[str, object] = {"seed": job.seed, "optimizer": hyperparameters.get("optimizer", job.optimizer)}
    if {"dir", "overrides"} & set(placeholders_in(command)):
        run_values["dir"] = attempt.folder.absolute()
    return fill_placeholders(command, hyperparameters, run_values)


def _show(output: bytes) -> None:
    """Pass a program's output on to where a loop's own output goes, which in a worker is the run's log."""
    with contextlib.suppress(OSError), open(2, "wb", closefd=False) as stderr:
        stderr.write(output)


def _file_versions(command: Sequence[str]) -> dict[Path, int]:
    """Return the time of the last change of each file that the command names."""
    versions = {}
    for path in named_files(command):
        with contextlib.suppress(OSError):
            versions[path] = path.stat().st_mtime_ns
    return versions


def _warn_about_changed_files(before: dict[Path, int], after: dict[Path, int]) -> None:
    """Warn about each file of the study's key that was written during a run."""
    for path in after:
        if after[path] != before.get(path):
            warn_user(
                f"{path} changed while the command ran. It is part of the study's key, so the next command will start "
                "a new study. If the program writes it, put it in {dir}"
            )


def _hint_if_metric_is_missing(wanted: str, names: list[str]) -> None:
    """Warn that a run has not printed the metric that is tuned on, so that the user need not wait for it to fail."""
    if wanted and wanted not in names:
        warn_user(
            f"The command has printed no {wanted} so far, and its runs will fail if it never does. "
            "search.metric=NAME tunes on another of its metrics"
        )


def _describe_exit(exit_code: int, last_lines: list[str]) -> str:
    """Return a sentence on a program that exited with an error, with the line that most likely says why."""
    if exit_code < 0:
        ending = f"was ended by a signal ({signal.strsignal(-exit_code)})"
    else:
        ending = f"exited with code {exit_code}"
    if any("Error locating target" in line and HYDRA_CALLBACK in line for line in last_lines):
        return f"The command {ending}: with {{overrides}}, its Python must be given PYTHONPATH, and obey it"
    return f"The command {ending} after printing: {last_lines[-1]}" if last_lines else f"The command {ending}"


def _describe_missing_metric(task: TaskSpec, wanted: str, reader: OutputReader) -> str:
    """Return sentences on a program that never gave the wanted metric, with the names that it did print."""
    sentences = [f"The command printed no {wanted or 'metric'}."]
    if isinstance(reader.returned, str):
        returned = "nothing" if reader.returned == "NoneType" else f"a {reader.returned}"
        sentences.append(f"Its function returned {returned}, and not a number.")
    if reader.names:
        sentences.append(f"The names that were seen are {listed(reader.names, _MOST_NAMES_SHOWN)}.")
        sentences.append("Choose one with search.metric=NAME")
    elif task.pattern:
        sentences.append("task.pattern found no number in any line")
    else:
        sentences.append(f"No names were seen: print a line such as `{wanted or 'loss'}: 0.25`, or set task.pattern")
    return " ".join(sentences)


def _failure(cause: str, arguments: Sequence[str], reader: OutputReader) -> Failure:
    """Return a failure that has the command and the end of its output in place of a traceback."""
    heading = "Its last lines were:" if reader.last_lines else "It printed nothing."
    lines = [f"The command was: {format_command(arguments)}", heading, *(f"  {line}" for line in reader.last_lines)]
    return Failure(cause, "\n".join(lines))
