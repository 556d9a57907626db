"""What commands print at the end."""

import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import get_args

from hydra.core.hydra_config import HydraConfig

from pipeline.analysis import measures
from pipeline.analysis.criteria import tuned_for
from pipeline.analysis.failures import count_failures
from pipeline.analysis.outcomes import RunResult, Selection, Study
from pipeline.cli.arguments import as_typed
from pipeline.config.composition import quoted
from pipeline.config.optimizer import Params
from pipeline.config.specs import RunSpec, SearchSpec
from pipeline.engines.budget import Budget
from pipeline.engines.jobs import State
from pipeline.engines.measuring import sample_size
from pipeline.report import classifiers, notes
from pipeline.report.remarks import unread_batch_size
from pipeline.report.terminal import aligned
from pipeline.report.wording import at_edge, position, printable, sample_note
from pipeline.tracking.entries import last_step
from tasks.messages import counted, in_full
from tasks.problem import Problem

_SHOWN_TRIALS = 5
_NOT_FOR_TRAIN = ("search", "out", "recompute")


def warn(warning: str | None) -> None:
    if warning:
        print(printable(warning), end="\n\n")


def run_line(run: RunResult, budget: Budget, largest_class_share: float | None) -> str:
    trajectory = run.trajectory
    if trajectory.failure:
        return f"failed when it was run again: {trajectory.failure.cause}"
    if trajectory.state == "diverged":
        if budget.is_own:
            return f"diverged after step {last_step(trajectory, budget)}"
        if trajectory.has_risen:
            start, end = trajectory.curves["objective"][[0, -1]]
            return f"diverged, as the objective rose from {start:.4g} to {end:.4g}; lower optimizer.alpha"
        where = budget.positions[len(trajectory.curves["objective"])]
        return f"diverged at {budget.unit} {position(where)}; lower optimizer.alpha"
    formats = {measures.OBJECTIVE: ".10g", measures.VALIDATION_LOSS: ".6g", measures.VALIDATION_ACCURACY: ".2%"}
    parts = [
        f"{each.short_label} {value:{form}}" for each, form in formats.items() if (value := each.read(run)) is not None
    ]
    seconds = f"{trajectory.final('seconds'):.3g} s{'' if budget.is_own else ' of optimizer time'}"
    return ", ".join([*parts, classifiers.on_test_rows([run], largest_class_share), seconds])


def how_trained(problem: Problem, spec: RunSpec) -> list[str]:
    method = spec.optimizer.method
    drawn = [f"Training: {method.way_of_sampling.description}."] if spec.sampling else []
    return [" ".join(parts)] if (parts := drawn + sample_note(sample_size(problem, spec.job([])))) else []


def study_lines(study: Study, budget: Budget, largest_class_share: float | None) -> list[str]:
    states = [trial.trajectory.state for trial in study.trials]
    counts = ", ".join(f"{states.count(state)} {state}" for state in get_args(State) if state in states)
    lines = [f"{len(states)} trials: {counts}"]
    if study.best is None:
        return lines
    best = study.trials[study.ranking[0]]
    shown = [each for each in (measures.OBJECTIVE, *measures.ON_VALIDATION_ROWS) if each.read(best) is not None]
    formats = [".10g" if each is measures.OBJECTIVE else ".2%" if each.higher_is_better else ".6g" for each in shown]
    rows = [["trial", *study.searched, *(measure.short_label for measure in shown)]]
    for number in study.ranking[:_SHOWN_TRIALS]:
        trial = study.trials[number]
        values = [format(each.values([trial])[0], form) for each, form in zip(shown, formats, strict=True)]
        rows.append([str(number), *(str(trial.params[name]) for name in study.searched), *values])
    return [
        *lines,
        *unread_batch_size(study.optimizer, study),
        "",
        *aligned(rows),
        "",
        f"Best trial: {study.ranking[0]}, {run_line(study.best, budget, largest_class_share)}",
    ]


def choice_lines(
    selection: Selection, fresh: Sequence[RunResult], search: SearchSpec, largest_class_share: float | None
) -> list[str]:
    lines = [f"Setting to use: {in_full(selection.params)}"]
    if selection.seeds:
        lines.append(
            f"It is trial {selection.number}, the best finalist after {counted(len(selection.seeds), 'further seed')}."
        )
    if fresh:
        measure = tuned_for(search)
        values = measure.values(fresh)
        lines += [
            f"On {counted(len(fresh), 'fresh seed')} its {measure.short_label} is {values.min():.10g} to "
            f"{values.max():.10g}, and it failed on {count_failures(fresh, largest_class_share)}.",
            f"Medians: {notes.medians(fresh, search, largest_class_share, digits=10)}",
        ]
    return lines + [f"Its {at_edge(edge)}" for edge in selection.edges]


def train_command(spec: RunSpec, params: Params, overrides: Sequence[str] | None = None) -> str:
    """The overrides of a tuning, by default those of the running command, as `train` with these settings."""
    pins = {
        "task.l2" if name == "l2" and not spec.task.loop else f"optimizer.{name}": value
        for name, value in params.items()
    }
    if spec.task.validation:
        pins["task.validation"] = spec.task.validation
    words = [
        override
        for override in (HydraConfig.get().overrides.task if overrides is None else overrides)
        if (key := override.lstrip("+~").partition("=")[0]) not in pins and key.split(".")[0] not in _NOT_FOR_TRAIN
    ]
    words += [f"{key}={quoted(value) if isinstance(value, str) else value}" for key, value in pins.items()]
    return command_line("train", words)


def same_command(name: str) -> str:
    return command_line(name, HydraConfig.get().overrides.task)


def _config_dirs() -> list[str]:
    sources = HydraConfig.get().runtime.config_sources
    return [word for each in sources if each.provider == "command-line" for word in ("--config-dir", each.path)]


def command_line(name: str, overrides: Sequence[str]) -> str:
    return f"{_program(name)} {shlex.join([*map(as_typed, overrides), *_config_dirs()])}".rstrip()


def _program(command: str) -> str:
    """A command as the user called this one."""
    return (
        f"svrg-pipeline {command}"
        if Path(sys.argv[0]).name.startswith("svrg-pipeline")
        else f"python -m pipeline.{command}"
    )
