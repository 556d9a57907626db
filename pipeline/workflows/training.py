"""One run with given settings."""

import dataclasses
import uuid
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import TYPE_CHECKING, Any

from pipeline.analysis.outcomes import Run
from pipeline.config.specs import RunSpec, SearchSpec
from pipeline.search.space import space_for
from pipeline.tracking.entries import EntryBuilder
from pipeline.tracking.model import log_model
from pipeline.workflows import cures
from pipeline.workflows.session import Session
from tasks.errors import InputError
from tasks.problem import Problem

if TYPE_CHECKING:
    from pipeline.tracking.client import Client


def train(session: Session, problem: Problem, spec: RunSpec) -> tuple[Run, str | None]:
    """The recorded run, and a warning if it learned nothing."""
    if spec.task.l2 is None:
        raise InputError("a single run needs a value for task.l2")
    params = space_for(problem, spec, SearchSpec()).complete({})
    builder = EntryBuilder(problem, spec)
    experiment = session.tracking.call(lambda client: client.experiment(spec.task.name))
    future = session.submit(problem, spec.job([params], detailed=True))
    pending: list[Future[Any]] = [experiment, future]
    for done in wait(pending, return_when=FIRST_COMPLETED).done:
        done.result()  # a single run is kept nowhere else, so do not finish one that cannot be recorded
    run = Run(params, spec.seed, future.result()[0])

    def write(client: "Client") -> str:
        entry = builder.entry("run", uuid.uuid4().hex, spec.optimizer.name, run)
        (run_id,) = client.add_runs(experiment.result(), [entry], {})
        if run.trajectory.weights is not None:
            log_model(client, run_id, problem, run.trajectory.weights)
        return run_id

    recorded = session.tracking.call(write)
    warning = cures.warning(problem, "This run", [run])
    return dataclasses.replace(run, run_id=recorded.result()), warning
