"""Training once, with the hyperparameters that the user gave and defaults for the rest."""

import dataclasses
import json
import uuid
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

from pipeline.analysis.outcomes import RunResult
from pipeline.config.hints import config_hints
from pipeline.config.specs import RunSpec, SearchSpec, StudySpec
from pipeline.report import markdown
from pipeline.report.notes import run_outcome
from pipeline.search.budget_notes import budget_notes
from pipeline.search.coordinator import failure_error
from pipeline.search.space import space_for
from pipeline.tracking.client import Client
from pipeline.tracking.entries import EntryBuilder, run_folder
from pipeline.tracking.models import build_model_parts
from pipeline.tracking.single_runs import record_single_run
from pipeline.workflows import advice
from pipeline.workflows.identity import identify, trial_config
from pipeline.workflows.live_runs import PlannedRun, RunHome
from pipeline.workflows.presenting import distinguishing_phrases
from pipeline.workflows.run_folders import single_run_folder
from pipeline.workflows.session import Session
from tasks.errors import InputError
from tasks.options.trial_values import with_values
from tasks.problem import Problem


def train(session: Session, problem: Problem, spec: RunSpec) -> tuple[RunResult, str | None]:
    """Do the work of the `train` command: train once, and record the run and its model in MLflow.

    Returns:
        The run with its ID, and a warning if it learned nothing, never predicts some class or had too small a budget.
    """
    if spec.task.l2 is None:
        raise InputError("a single run needs a value for task.l2")
    for message in config_hints(spec):
        session.progress.say(message)
    space = space_for(problem, spec, SearchSpec())
    params = space.complete({})
    if space.default_step_note:
        session.progress.say(space.default_step_note)
    for name in sorted(spec.optimizer.pinned.keys() - params.keys()):
        session.progress.say(f"optimizer.{name} does nothing, as the `when` of its range does not hold.")

    builder = EntryBuilder(problem, spec)
    key = identify(problem, StudySpec(run=spec, search=SearchSpec()), space).key
    with single_run_folder(session.store / "runs" / "files" / key) as folder:
        run = _compute_run(
            session, problem, PlannedRun(RunHome(folder, spec, builder, None), "run", spec.optimizer.name, params)
        )
    if run.trajectory.failure:
        raise failure_error("The run failed", run)
    run_id = _record_run(session, problem, spec, run, builder)

    budget_warning = "".join(f"{note}." for note in budget_notes(problem, spec, params))
    warning = advice.classifier_warning(problem, "This run", [run]) or budget_warning or None
    return dataclasses.replace(run, run_id=run_id, folder=run_folder(session.store, run.trajectory)), warning


def _compute_run(session: Session, problem: Problem, planned: PlannedRun) -> RunResult:
    """Train once and measure every metric, while the MLflow experiment is opened in the background.

    A single run is recorded only in MLflow. So if the experiment cannot be opened, that error is raised without waiting
    for the run to finish. `planned` has the run's hyperparameters, and its `home` has the config and the folder.
    """
    spec = planned.home.spec
    params = planned.params
    experiment = session.recorder.call(Client.ensure_experiment, spec.task.name)
    job = spec.job([params], detailed=True, pruning_metric="")
    training = session.live_runs.submit(session.executor, problem, job, [planned])
    pending: list[Future[Any]] = [experiment, training]
    for future in wait(pending, return_when=FIRST_COMPLETED).done:
        future.result()
    (trajectory,) = training.result()
    return RunResult(params, spec.seed, trajectory)


def _record_run(session: Session, problem: Problem, spec: RunSpec, run: RunResult, builder: EntryBuilder) -> str:
    """Write a single run and its model to MLflow, and return its run ID."""
    task = with_values(spec.task, spec.task_space.values_in(run.params))
    config = trial_config(StudySpec(run=dataclasses.replace(spec, task=task), search=SearchSpec()))
    tags = {
        "about": ", ".join(distinguishing_phrases(config, overrides=())),
        "outcome": run_outcome(run, spec.goal),
        "largest_class_share": json.dumps(problem.data.largest_class_share),
    }
    entry = builder.entry("run", uuid.uuid4().hex, spec.optimizer.name, run, **tags)
    entry = dataclasses.replace(entry, files=build_model_parts(problem, run, f"{spec.optimizer.name} run"))
    entry = dataclasses.replace(entry, note=markdown.escape(tags["outcome"]))
    return record_single_run(session.recorder, spec.task.name, entry)
