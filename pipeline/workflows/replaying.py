"""Rebuild a run from its MLflow record alone, and hold the new curves against the recorded ones."""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from pipeline.config.parsing import parse
from pipeline.config.specs import RunSpec
from pipeline.engines.jobs import Job, Trajectory
from pipeline.engines.trajectories import corrections_felt, run
from pipeline.storage import provenance
from pipeline.storage.store import check_format
from pipeline.tracking import entries
from pipeline.tracking.background import TrackingThread
from tasks.errors import InputError
from tasks.load import load

if TYPE_CHECKING:
    from pipeline.tracking.client import Client

_LOSSES = ("test_loss", "validation_loss")  # the first release recorded neither
_REPRODUCIBLE = ("objective", "grad_norm_sq", "test_accuracy", "validation_accuracy", *_LOSSES)


@dataclass(frozen=True)
class Replay:
    run_id: str
    problems: tuple[str, ...]  # empty if the replay is exact
    changes: tuple[str, ...] = ()  # since the record, to the machine, the libraries, the engine or the user's code
    points: int = 0
    largest_difference: float | None = None


@dataclass(frozen=True)
class _Stored:
    tags: dict[str, str]
    params: dict[str, str]
    curves: dict[str, dict[int, float]]


def replay(store: Path, tracking_uri: str | None, run_id: str, data_dir: str | None, trust_code: bool) -> Replay:
    stored = _read(store, tracking_uri, run_id)
    tags = stored.tags
    if not entries.is_unaltered(tags, stored.params):
        return Replay(run_id, ("the record was altered: its params or config no longer match their checksum",))
    config = json.loads(tags[entries.CONFIG])
    job_changes = config.pop(entries.JOB_CHANGES, {})
    spec = parse(RunSpec, config)
    if entries.ENGINE not in tags and spec.was_on_autograd:  # a run of the first release
        spec = spec.kept_on_autograd()
    if (outside := provenance.outside_code(spec)) and not trust_code:
        raise InputError(f"this record would import and run {', '.join(outside)}; add trust_code=true if you trust it")
    then, now = json.loads(tags[entries.ENVIRONMENT]), provenance.environment() | provenance.code_hashes(spec)
    changes = tuple(f"{key} {then.get(key)} -> {now.get(key)}" for key in then | now if then.get(key) != now.get(key))
    engine = spec.engine_kind
    revision = int(tags.get(entries.REVISION, 1))  # the first release recorded none
    if revision > engine.revision:
        changes += (f"the {engine.name} engine had revision {revision}, and this older version has {engine.revision}",)
    problem = load(spec.task, data_dir)
    job = spec.job([json.loads(tags[entries.PARAMS])], detailed="grad_norm_sq" in stored.curves, **job_changes)
    changes += tuple(
        f"the {engine.name} engine was corrected: {line}" for line in corrections_felt(problem, job, revision)
    )
    problems = []
    if problem.data.fingerprint != tags[entries.DATA_HASH]:
        if entries.ENGINE not in tags:
            changes += tuple(f"the reading of tables was corrected: {line}" for line in problem.data.corrections)
        problems.append(
            f"the data changed: its hash was {tags[entries.DATA_HASH][:12]}, now {problem.data.fingerprint[:12]}"
        )

    # The bound that pruned a trial is not part of its record; one that nothing meets stops it at the same pass.
    pruned_at = {len(stored.curves["objective"]) - 1: -float("inf")} if tags[entries.STATE] == "pruned" else {}
    (trajectory,) = run(problem, replace(job, cutoffs=(pruned_at,)))
    if trajectory.state != tags[entries.STATE]:
        problems.append(f"the run was {tags[entries.STATE]}, and is now {trajectory.state}")
    differences = []
    for name, curve in _curves(trajectory, job).items():
        recorded = stored.curves.get(name, {})
        if recorded.keys() != curve.keys() and (recorded or name not in _LOSSES):
            problems.append(f"{name} has {len(recorded)} recorded points and {len(curve)} replayed ones")
        differences += [(abs(curve[step] - recorded[step]), name, step) for step in curve.keys() & recorded.keys()]
    largest, name, step = max(differences, default=(0.0, "", 0))
    if largest:
        problems.append(
            f"the largest difference is {largest:.3g}, in {name} at {'step' if job.marks else 'pass'} {step}"
        )
    return Replay(run_id, tuple(problems), changes, len(differences), largest)


def _curves(trajectory: Trajectory, job: Job) -> dict[str, dict[int, float]]:
    metrics = entries.metrics_of(trajectory, job.passes, job.marks)
    return {name: curve for name, curve in metrics.items() if name in _REPRODUCIBLE}


def _read(store: Path, tracking_uri: str | None, run_id: str) -> _Stored:
    if not tracking_uri and not (store / "mlflow.db").exists():
        raise InputError(f"there is no store at {store}; set store=")

    def read(client: "Client") -> _Stored:
        found = client.find(run_id)
        if found is None:
            raise InputError(f"no run has the ID {run_id} in {tracking.location}; take one from result.json or the UI")
        if not found.data.tags.keys() & {entries.CONFIG, entries.CHECKSUM}:
            raise InputError(f"the run {run_id} has no trajectory; replay a trial, a rerun or a single run")
        check_format(found.data.tags.get("pipeline.format"), f"the run {run_id}")
        curves = {name: client.curve(run_id, name) for name in _REPRODUCIBLE if name in found.data.metrics}
        return _Stored(entries.whole_tags(found.data.tags), found.data.params, {"objective": {}} | curves)

    tracking = TrackingThread(store, tracking_uri, only_reads=True)
    try:
        return tracking.call(read).result()
    finally:
        tracking.close()
