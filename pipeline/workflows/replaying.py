"""Replaying a run: rebuild it from its MLflow record alone, and compare the new curves with the recorded ones."""

import contextlib
import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from pipeline.analysis.agreement import CurvePoints, curve_distance, reproducible_metrics
from pipeline.config.parsing import parse
from pipeline.config.specs import RunSpec
from pipeline.engines.jobs import Job, Trajectory
from pipeline.engines.metric_names import ACCURACIES
from pipeline.execution.threads import ThreadExecutor
from pipeline.methods.torch_source import SHIPPED
from pipeline.releases import records
from pipeline.releases.corrections import corrections_since
from pipeline.storage import provenance
from pipeline.storage.store import check_format
from pipeline.tracking import database, entries
from pipeline.tracking.client import Client
from pipeline.tracking.connecting import describe_location, explain_failures
from pipeline.workflows.checking import smallest_held_out_size
from tasks.errors import InputError
from tasks.load import load
from tasks.models import MODULES
from tasks.options.command import format_command
from tasks.problem import Problem

_ROUNDING_FACTOR = 1000  # times the problem's resolution, as rounding errors add up over a whole run


@dataclass(frozen=True)
class Replay:
    """The outcome of a replay. Its fields are those of the command's result.json."""

    run_id: str
    problems: tuple[str, ...]  # empty if the curves are the same, at least to rounding
    changes: tuple[str, ...] = ()  # since the record, to the machine, the libraries, the engine or the user's code
    points: int = 0  # the number of recorded values that were compared
    largest_difference: float | None = None  # None if nothing was run

    @property
    def is_exact(self) -> bool:
        """Whether every recorded value came out again, bit for bit."""
        return not (self.problems or self.largest_difference)


class _ReplayInput(NamedTuple):
    """What MLflow holds about the run to replay."""

    tags: dict[str, str]
    params: dict[str, str]
    curves: CurvePoints
    is_detailed: bool  # whether it measured every metric, which trials do not


class _CurveCheck(NamedTuple):
    """How the replayed curves differ from the recorded ones."""

    mismatches: list[str]  # a sentence for each difference that is more than rounding
    value_count: int  # how many values were compared
    largest_difference: float


def replay(store: Path, tracking_uri: str | None, run_id: str, data_dir: str | None, trust_code: bool) -> Replay:
    """Train a recorded run again, and report how it differs from its record and what has changed since.

    Raises:
        InputError: if there is no such run, or its record names code to import and `trust_code` is false.
    """
    recorded = _read_run(store, tracking_uri, run_id)
    tags = recorded.tags
    if not entries.is_unaltered(tags, recorded.params):
        return Replay(run_id, ("the record was altered: its params or config no longer match their checksum",))
    config = records.upgrade_run_config(json.loads(tags[entries.CONFIG]))
    job_changes = config.pop(entries.JOB_CHANGES, {})
    engine = tags.get(entries.ENGINE)
    spec = records.with_recorded_engine(parse(RunSpec, config), engine)
    if not trust_code:
        _refuse_user_code(spec)
    changes = _environment_changes(json.loads(tags[entries.ENVIRONMENT]), spec)

    problem = load(spec.task, data_dir)
    mismatches = []
    if problem.data.fingerprint != tags[entries.DATA_HASH]:
        changes += records.reading_corrections(problem, engine)
        data = f"the data (with task.files: {', '.join(spec.task.files)})" if spec.task.files else "the data"
        if spec.task.command:
            data = f"a file that the command names, or {data},"
        mismatches.append(
            f"{data} changed: its hash was {tags[entries.DATA_HASH][:12]}, now {problem.data.fingerprint[:12]}"
        )

    job = _replay_job(spec, recorded, job_changes)
    with contextlib.closing(ThreadExecutor(1, lambda _: None, has_callers_state=False)) as executor:
        (trajectory,) = executor.submit(problem, job).result()
    if tags[entries.STATE] not in (trajectory.state, trajectory.checked_for_divergence().state):
        cause = f": {trajectory.failure.cause}" if trajectory.failure else ""
        mismatches.append(
            f"the run was {tags[entries.STATE]}, and is now {trajectory.checked_for_divergence().state}{cause}"
        )

    check = _compare_curves(problem, job, recorded.curves, trajectory)
    mismatches += check.mismatches
    if mismatches or check.largest_difference:
        changes += corrections_since(int(tags.get(entries.REVISION, 1)), spec)
    return Replay(run_id, tuple(mismatches), tuple(changes), check.value_count, check.largest_difference)


def _read_run(store: Path, tracking_uri: str | None, run_id: str) -> _ReplayInput:
    """Read a run from MLflow, or raise InputError if there is none with this ID or it is not a training run."""
    if not tracking_uri and not (store / database.FILE).exists():
        raise InputError(f"there is no store at {store}; set store=")
    where = describe_location(store, tracking_uri)
    with explain_failures(where):
        client = Client(store, tracking_uri, only_reads=True)
        run = client.find(run_id)
        if run is None:
            raise InputError(f"no run has the ID {run_id} in {where}; take one from result.json or the UI")
        if not run.data.tags.keys() & {entries.CONFIG, entries.CHECKSUM}:
            raise InputError(f"the run {run_id} has no trajectory; replay a trial, a rerun or a single run")
        check_format(run.data.tags.get("pipeline.format"), f"the run {run_id}")
        curves = {name: client.curve(run_id, name) for name in run.data.metrics}
    tags = entries.join_split_tags(run.data.tags)
    return _ReplayInput(tags, run.data.params, {"objective": {}} | curves, "seconds" in run.data.metrics)


def _refuse_user_code(spec: RunSpec) -> None:
    """Raise InputError if running this spec would import anything but the built-in optimizers and models."""
    if spec.task.command:
        command = format_command(spec.task.command)
        raise InputError(f"this record would run the command {command!r}; add trust_code=true if you trust it")
    user_code = [path for path in spec.outside_code if path not in (*SHIPPED, *MODULES)]
    if user_code:
        raise InputError(
            f"this record would import and run {', '.join(user_code)}; add trust_code=true if you trust it"
        )


def _environment_changes(recorded: dict[str, str], spec: RunSpec) -> list[str]:
    """List what differs from the recorded environment: the processor, library versions and the user's code."""
    current = provenance.environment() | records.comparable_code_hashes(recorded, spec)
    return [f"{key} {value} -> {current.get(key)}" for key, value in recorded.items() if value != current.get(key)]


def _replay_job(spec: RunSpec, recorded: _ReplayInput, job_changes: dict[str, Any]) -> Job:
    """Build the job that repeats a recorded run, and that stops where the run did if it was pruned."""
    params = json.loads(recorded.tags[entries.PARAMS])
    job = spec.job([params], detailed=recorded.is_detailed, **job_changes)
    if recorded.tags[entries.STATE] != "pruned":
        return replace(job, pruning_metric="")
    last_point = len(recorded.curves.get("steps", recorded.curves["objective"])) - 1
    return job.stopped_at(last_point)


def _compare_curves(problem: Problem, job: Job, recorded: CurvePoints, trajectory: Trajectory) -> _CurveCheck:
    """Compare each reproducible metric of a replayed trajectory with its recorded values, step by step."""
    budget = job.budget(problem)
    replayed = entries.trajectory_metrics(trajectory, budget)
    mismatches = []
    differences = []
    names = [entries.mlflow_name(name) for name in reproducible_metrics(job.goal)]
    recorded = {name: curve for name, curve in recorded.items() if name in names}
    for name in names:
        if name not in replayed:
            continue
        new = replayed[name]
        old = recorded.get(name, {})
        is_excused = not old and records.may_be_unrecorded(name)
        if old.keys() != new.keys() and not is_excused:
            mismatches.append(f"{name} has {len(old)} recorded points and {len(new)} replayed ones")
        differences += [(abs(new[step] - old[step]), name, step) for step in new.keys() & old.keys()]

    largest, name, step = max(differences, default=(0.0, "", 0))
    if largest and not _is_rounding(problem, recorded, replayed):
        mismatches.append(f"the largest difference is {largest:.3g}, in {name} at {budget.metric_unit} {step}")
    return _CurveCheck(mismatches, len(differences), largest)


def _is_rounding(problem: Problem, recorded: CurvePoints, replayed: CurvePoints) -> bool:
    """Return whether rounding can explain the differences between two sets of curves."""
    scored_rows = smallest_held_out_size(problem)
    accuracies = {name: curve for name, curve in recorded.items() if name in ACCURACIES}
    # If the number of scored rows is unknown, even a small change in accuracy may mean many rows, so none is allowed.
    if scored_rows is None and curve_distance(accuracies, replayed, None).size > problem.resolution:
        return False
    # The distance ignores a row or two of accuracy. The curves are known to differ, so a distance of 0 means that only
    # an accuracy does, and rounding would have changed the losses too.
    return 0 < curve_distance(recorded, replayed, scored_rows).size <= _ROUNDING_FACTOR * problem.resolution
