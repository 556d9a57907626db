"""Rebuild a run from its MLflow record alone, and hold the new curves against the recorded ones."""

import contextlib
import json
from dataclasses import dataclass, replace
from pathlib import Path

from pipeline.analysis.agreement import REPRODUCIBLE, Points, distance
from pipeline.config.parsing import parse
from pipeline.config.specs import RunSpec
from pipeline.execution.threads import ThreadExecutor
from pipeline.methods.torch_source import SHIPPED
from pipeline.releases import records
from pipeline.releases.corrections import corrections_since
from pipeline.storage import provenance
from pipeline.storage.store import check_format
from pipeline.tracking import database, entries
from pipeline.tracking.client import Client
from pipeline.tracking.connecting import failures_explained, location
from pipeline.workflows.checking import scored_rows
from tasks.errors import InputError
from tasks.load import load
from tasks.models import MODULES

_ROUNDING = 1000  # times the problem's resolution, as a whole run adds it up


@dataclass(frozen=True)
class Replay:
    run_id: str
    problems: tuple[str, ...]  # empty if the curves are the same, at least to rounding
    changes: tuple[str, ...] = ()  # since the record, to the machine, the libraries, the engine or the user's code
    points: int = 0
    largest_difference: float | None = None

    @property
    def is_exact(self) -> bool:
        return not (self.problems or self.largest_difference)


def replay(store: Path, tracking_uri: str | None, run_id: str, data_dir: str | None, trust_code: bool) -> Replay:
    tags, params, stored, is_detailed = _read(store, tracking_uri, run_id)
    if not entries.is_unaltered(tags, params):
        return Replay(run_id, ("the record was altered: its params or config no longer match their checksum",))
    config = records.run_config(json.loads(tags[entries.CONFIG]))
    engine = tags.get(entries.ENGINE)
    job_changes = config.pop(entries.JOB_CHANGES, {})
    spec = records.as_it_ran(parse(RunSpec, config), engine)
    if (outside := [path for path in spec.outside_code if path not in (*SHIPPED, *MODULES)]) and not trust_code:
        raise InputError(f"this record would import and run {', '.join(outside)}; add trust_code=true if you trust it")
    then = json.loads(tags[entries.ENVIRONMENT])
    now = provenance.environment() | records.hashes_like(then, spec)
    changes = [f"{key} {then[key]} -> {now.get(key)}" for key in then if then[key] != now.get(key)]
    problem = load(spec.task, data_dir)
    problems = []
    if problem.data.fingerprint != tags[entries.DATA_HASH]:
        changes += records.reading_corrections(problem, engine)
        problems.append(
            f"the data changed: its hash was {tags[entries.DATA_HASH][:12]}, now {problem.data.fingerprint[:12]}"
        )

    last_point = len(stored.get("steps", stored["objective"])) - 1
    job = spec.job([json.loads(tags[entries.PARAMS])], detailed=is_detailed, **job_changes)
    job = job.stopped_at(last_point) if tags[entries.STATE] == "pruned" else replace(job, pruned_by="")
    with contextlib.closing(ThreadExecutor(1, lambda _: None, has_callers_state=False)) as executor:
        (trajectory,) = executor.submit(problem, job).result()
    if tags[entries.STATE] not in (trajectory.state, trajectory.judged().state):
        cause = f": {trajectory.failure.cause}" if trajectory.failure else ""
        problems.append(f"the run was {tags[entries.STATE]}, and is now {trajectory.judged().state}{cause}")
    budget = job.budget(problem)
    curves = entries.metrics_of(trajectory, budget)
    differences = []
    for name in (name for name in REPRODUCIBLE if name in curves):
        curve = curves[name]
        recorded = stored.get(name, {})
        if recorded.keys() != curve.keys() and (recorded or not records.may_lack(name)):
            problems.append(f"{name} has {len(recorded)} recorded points and {len(curve)} replayed ones")
        differences += [(abs(curve[step] - recorded[step]), name, step) for step in curve.keys() & recorded.keys()]
    largest, name, step = max(differences, default=(0.0, "", 0))
    apart = distance(stored, curves, scored_rows(problem)).size
    if largest and not 0 < apart <= _ROUNDING * problem.resolution:  # an accuracy alone does not change by rounding
        problems.append(f"the largest difference is {largest:.3g}, in {name} at {budget.metric_unit} {step}")
    if problems or largest:
        changes += corrections_since(int(tags.get(entries.REVISION, 1)), spec)
    return Replay(run_id, tuple(problems), tuple(changes), len(differences), largest)


def _read(store: Path, tracking_uri: str | None, run_id: str) -> tuple[dict[str, str], dict[str, str], Points, bool]:
    """The run's tags, params and curves, and whether it was a detailed one."""
    if not tracking_uri and not (store / database.FILE).exists():
        raise InputError(f"there is no store at {store}; set store=")
    with failures_explained(where := location(store, tracking_uri)):
        client = Client(store, tracking_uri, only_reads=True)
        if (found := client.find(run_id)) is None:
            raise InputError(f"no run has the ID {run_id} in {where}; take one from result.json or the UI")
        if not found.data.tags.keys() & {entries.CONFIG, entries.CHECKSUM}:
            raise InputError(f"the run {run_id} has no trajectory; replay a trial, a rerun or a single run")
        check_format(found.data.tags.get("pipeline.format"), f"the run {run_id}")
        curves = {name: client.curve(run_id, name) for name in (*REPRODUCIBLE, "steps") if name in found.data.metrics}
    is_detailed = "seconds" in found.data.metrics
    return entries.whole_tags(found.data.tags), found.data.params, {"objective": {}} | curves, is_detailed
