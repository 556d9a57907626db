"""One run with given settings."""

import dataclasses
import json
import uuid
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

from pipeline.analysis.outcomes import RunResult
from pipeline.config.idle_keys import idle_keys
from pipeline.config.specs import RunSpec, SearchSpec, StudySpec
from pipeline.report.notes import run_outcome
from pipeline.search.budget_notes import budget_notes
from pipeline.search.coordinator import failure_error
from pipeline.search.space import space_for
from pipeline.tracking.client import Client
from pipeline.tracking.entries import EntryBuilder
from pipeline.tracking.groups import record_group
from pipeline.tracking.models import model_of
from pipeline.workflows import advice
from pipeline.workflows.identity import config_of
from pipeline.workflows.presenting import distinctions
from pipeline.workflows.session import Session
from tasks.errors import InputError
from tasks.problem import Problem


def train(session: Session, problem: Problem, spec: RunSpec) -> tuple[RunResult, str | None]:
    """The recorded run, and a warning if it learned nothing."""
    if spec.task.l2 is None:
        raise InputError("a single run needs a value for task.l2")
    for sentence in idle_keys(spec):
        session.progress.say(sentence)
    params = (space := space_for(problem, spec, SearchSpec())).complete({})
    if space.about_defaults:
        session.progress.say(space.about_defaults)
    builder = EntryBuilder(problem, spec)
    experiment = session.recorder.call(Client.prepare, spec.task.name)
    future = session.executor.submit(problem, spec.job([params], detailed=True, pruned_by=""))
    pending: list[Future[Any]] = [experiment, future]
    for done in wait(pending, return_when=FIRST_COMPLETED).done:
        done.result()  # a single run is kept nowhere else, so do not finish one that cannot be recorded
    run = RunResult(params, spec.seed, future.result()[0])
    if run.trajectory.failure:
        raise failure_error("The run failed", run)
    about = ", ".join(distinctions(config_of(StudySpec(run=spec, search=SearchSpec())), ()))
    tags = {
        "about": about,
        "outcome": run_outcome(run),
        "largest_class_share": json.dumps(problem.data.largest_class_share),
    }
    entry = builder.entry("run", uuid.uuid4().hex, spec.optimizer.name, run, **tags)
    entry = dataclasses.replace(entry, files=model_of(problem, run, f"{spec.optimizer.name} run"))
    run_id = record_group(session.recorder, spec.task.name, entry)
    too_short = "".join(f"{note}." for note in budget_notes(problem, spec, params))
    return dataclasses.replace(run, run_id=run_id), advice.warning(problem, "This run", [run]) or too_short or None
