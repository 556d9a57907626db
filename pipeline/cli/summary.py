"""The summaries that `train` and `tune` print when they end, and the command lines that users can paste."""

import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from hydra.core.hydra_config import HydraConfig
from omegaconf import OmegaConf

from pipeline.analysis.metrics import count_unsuccessful, metric_tuned_for, ranking_metric, summary_metrics
from pipeline.analysis.outcomes import RunResult, Selection, Study, Tuning
from pipeline.analysis.seeding import seeds_changed_nothing
from pipeline.cli.arguments import as_typed
from pipeline.cli.help import program_name
from pipeline.cli.user_configs import config_dirs
from pipeline.config.composition import Config, override_key
from pipeline.config.hints import criterion_warning
from pipeline.config.metric_keys import goal_overrides
from pipeline.config.optimizer import Params
from pipeline.config.pins import pin_overrides
from pipeline.config.specs import RunSpec, SearchSpec, StudySpec
from pipeline.engines.budget import Budget
from pipeline.engines.metric_names import Goal
from pipeline.report import classifiers, notes
from pipeline.report.failures import divergence_cause
from pipeline.report.remarks import unread_batch_size
from pipeline.report.study_findings import StudyFindings, count_states
from pipeline.report.study_statement import describe_importances
from pipeline.report.terminal import align_columns
from pipeline.report.wording import (
    describe_edge,
    describe_goal,
    format_metric,
    format_position,
    printable,
)
from pipeline.tracking.entries import last_step
from pipeline.workflows.study_reports import training_notes
from tasks.messages import counted, format_key_values
from tasks.problem import Problem

_SHOWN_TRIALS = 5
_NOT_FOR_TRAIN = ("search", "out", "recompute", "report")  # keys of `tune` that a printed `train` command leaves out


def print_warning(warning: str | None) -> None:
    """Print a warning about a result, if there is one, as a paragraph above the summary."""
    if warning:
        print(printable(warning), end="\n\n")


def print_criterion_warning(*configs: Config) -> None:
    """Print a warning to stderr, once, if the criterion in any of these configs has a misleading name."""
    if warning := next(filter(None, map(criterion_warning, configs)), None):
        print(warning, file=sys.stderr)


def print_run(problem: Problem, spec: RunSpec, run: RunResult) -> None:
    """Print what a single run trained, on what budget, and how it ended."""
    print(f"{spec.optimizer.name} on {spec.task.name} ({problem.data.source}), {format_key_values(run.params)}")
    if not spec.engine_kind.enforces_budget:  # the task is a user's training loop
        budget = "the budget that the loop sets"
    elif spec.steps:
        budget = f"steps={spec.steps}"
    else:
        budget = f"passes={spec.passes}"
    outcome = _describe_outcome(run, spec.goal, spec.budget(problem), problem.data.largest_class_share)
    print(f"With {budget}: {outcome}", *training_notes(problem, spec), sep="\n")
    if run.folder:
        print(f"Files:  {run.folder}")


def print_trials(problem: Problem, spec: StudySpec, tuning: Tuning) -> None:
    """Print what a study tuned, how its trials ended, and the best of them with the command that repeats it."""
    study = tuning.study
    budget = spec.run.budget(problem)
    goal = describe_goal(ranking_metric(spec.search, budget.axis))
    print(f"{study.optimizer} on {spec.run.task.name} ({problem.data.source}), {budget}, tuned for {goal}")
    print(*training_notes(problem, spec.run), count_states(study), sep="\n")
    if study.best is None:
        return
    print(*unread_batch_size(study.optimizer, study), "", *_best_trials_table(study, spec.search.goal), "", sep="\n")
    outcome = _describe_outcome(study.best, spec.search.goal, budget, problem.data.largest_class_share)
    print(f"Best trial: {study.ranking[0]}, {outcome}")
    if tuning.recommended:
        print(f"Rerun:  {train_command(spec.run, study.best.params)}\n")


def print_selection(problem: Problem, spec: StudySpec, tuning: Tuning, selection: Selection) -> None:
    """Print the selected hyperparameters, their results on fresh seeds, and the command that trains with them."""
    print(f"Selected hyperparameters: {format_key_values(selection.params)}")
    if selection.seeds:
        seeds = counted(len(selection.seeds), "further seed")
        print(f"They come from trial {selection.number}, which did best when the top trials were rerun on {seeds}.")
    if tuning.reruns:
        _print_fresh_runs(tuning.reruns, spec.search, problem.data.largest_class_share)
    for edge in selection.edges:
        print(f"The selected {describe_edge(edge)}")
    print(f"Train:  {train_command(spec.run, selection.params)}")
    if tuning.study.selected_folder:
        print(f"Files:  {tuning.study.selected_folder}")
    print(f"{'Model: ' if tuning.model else 'Trial: '} run {tuning.study.trials[selection.number].run_id}\n")


def print_importances(findings: StudyFindings) -> None:
    """Print which hyperparameter matters most, or why that cannot be told, if any was searched."""
    if sentence := describe_importances(findings.importances, findings.study.searched):
        print(sentence, end="\n\n")


def print_report_path(path: Path | None) -> None:
    """Print where a study's report is, if it has one."""
    if path:
        print(f"Report: {path}")


def current_command(name: str) -> str:
    """Return the command line that repeats the running command, which is called `name`."""
    return command_line(name, _running_overrides())


def train_command(spec: RunSpec, params: Params, overrides: Sequence[str] | None = None) -> str:
    """Return the `train` command that runs these hyperparameters.

    `overrides` are those of the study that found them. By default they are the running command's.
    """
    if overrides is None:
        overrides = _running_overrides()
    pins = pin_overrides(spec, params)
    if spec.task.validation:  # a search may hold out validation rows by itself, which `train` would not
        pins.append(f"task.validation={spec.task.validation}")
    pins += goal_overrides(spec.goal)
    pinned_keys = {override_key(pin) for pin in pins}

    arguments = []
    for override in overrides:
        key = override_key(override)
        if key not in pinned_keys and key.split(".")[0] not in _NOT_FOR_TRAIN:
            arguments.append(override)
    return command_line("train", [*arguments, *pins])


def command_line(name: str, overrides: Sequence[str]) -> str:
    """Return a command with these overrides and the running command's --config-dir, quoted for a shell."""
    arguments = [as_typed(override) for override in overrides]
    for folder in config_dirs():
        arguments += ["--config-dir", folder]
    return f"{program_name(name)} {shlex.join(arguments)}".rstrip()


def _running_overrides() -> list[str]:
    """Return the running command's overrides as they were given. Reading them from Hydra would resolve each ${…}."""
    overrides: Any = OmegaConf.to_container(HydraConfig.get().overrides.task, resolve=False)
    return overrides


def _print_fresh_runs(runs: Sequence[RunResult], search: SearchSpec, largest_class_share: float | None) -> None:
    """Print the range of the tuned metric over runs on fresh seeds, how many were unsuccessful, and their medians."""
    metric = metric_tuned_for(search)
    values = metric.values(runs)
    unsuccessful = count_unsuccessful(runs, largest_class_share)
    if seeds_changed_nothing([runs]):
        spread = f"{np.median(values):.10g}; the seeds changed nothing"
    else:
        spread = f"{values.min():.10g} to {values.max():.10g}"
    seeds = counted(len(runs), "fresh seed")
    print(f"On {seeds} the {metric.short_label} is {spread}. Unsuccessful runs: {unsuccessful}.")
    print(f"Medians: {notes.describe_medians(runs, search, largest_class_share, digits=10)}")


def _describe_outcome(run: RunResult, goal: Goal, budget: Budget, largest_class_share: float | None) -> str:
    """Return a run's final metrics and time as one phrase, or else how it failed or diverged."""
    trajectory = run.trajectory
    if trajectory.failure:  # a study's best trial is run again to measure all of its metrics, and that run can fail
        return f"failed when it was run again: {trajectory.failure.cause}"
    if trajectory.state == "diverged":
        return _describe_divergence(run, budget)
    parts = []
    for metric in summary_metrics(goal, run):
        parts.append(f"{metric.short_label} {format_metric(metric, metric.values([run])[0])}")
    parts.append(classifiers.describe_test_metrics([run], largest_class_share))
    # A user's loop is timed as a whole. Other runs leave out the time spent on evaluation.
    unit = "s" if budget.is_reported else "s of optimizer time"
    parts.append(f"{trajectory.final('seconds'):.3g} {unit}")
    if trajectory.best_point is not None:
        position = format_position(trajectory.positions(budget.axis)[trajectory.best_point])
        return f"at its best point ({budget.unit} {position}) {', '.join(parts)} in all"
    return ", ".join(parts)


def _describe_divergence(run: RunResult, budget: Budget) -> str:
    """Return a phrase that says when or how a run diverged."""
    trajectory = run.trajectory
    if cause := divergence_cause(run):
        return f"diverged, as {cause}"
    if budget.is_reported:  # a user's training loop, of which only the reported steps are known
        return f"diverged after step {last_step(trajectory, budget)}"
    objective = trajectory.curves["objective"]
    suggestion = "; lower optimizer.alpha" if "alpha" in run.params else ""
    if trajectory.has_risen:
        return f"diverged, as the objective rose from {objective[0]:.4g} to {objective[-1]:.4g}{suggestion}"
    # The curve stops at the last evaluation point before the run diverged.
    first_missing_point = budget.positions[len(objective)]
    return f"diverged at {budget.unit} {format_position(first_missing_point)}{suggestion}"


def _best_trials_table(study: Study, goal: Goal) -> list[str]:
    """Return the lines of a table of the best few trials, with their searched hyperparameters and metrics."""
    best = study.trials[study.ranking[0]]
    metrics = summary_metrics(goal, best)
    rows = [["trial", *study.searched, *(metric.short_label for metric in metrics)]]
    for number in study.ranking[:_SHOWN_TRIALS]:
        trial = study.trials[number]
        params = [str(trial.params.get(name, "-")) for name in study.searched]
        values = [format_metric(metric, metric.values([trial])[0]) for metric in metrics]
        rows.append([str(number), *params, *values])
    return align_columns(rows)
