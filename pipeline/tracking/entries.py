"""The conversion of a training run or a config into an `Entry`: the tags, params and metrics of an MLflow run."""

import dataclasses
import json
import math
import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pipeline import engines
from pipeline.analysis.outcomes import RunResult, Tuning
from pipeline.config.optimizer import Params
from pipeline.config.parsing import as_plain, without_defaults
from pipeline.config.specs import RunSpec
from pipeline.engines.budget import Budget
from pipeline.engines.jobs import Trajectory
from pipeline.engines.run_files import RunFiles
from pipeline.storage import provenance
from pipeline.storage.store import FORMAT, digest
from pipeline.tracking.schema import FOLDER, LIVE, MAX_NAME_LENGTH, Entry
from tasks.problem import Problem
from tasks.user_code.hashing import code_hashes

LOG10_PREFIX = "log10_"  # before the name of a param that is logged only to be drawn
AT_BEST_PREFIX = "at_best/"  # before the name of a metric, for its value at the run's best point
JOB_CHANGES = "job"  # a key in the config of a run that has special evaluation points, or stops at a small gradient

# Tags of a training run, from which it can be replayed.
CONFIG = "pipeline.config"  # its spec, as JSON
PARAMS = "pipeline.params"  # its hyperparameters, as JSON
CHECKSUM = "pipeline.checksum"
STATE = "pipeline.state"  # complete, diverged, pruned or failed
ERROR = "pipeline.error"  # why it failed
HAS_RISEN = "pipeline.has_risen"  # present if it counts as diverged only because it ended above its start
BEST_POINT = "pipeline.best_point"  # with search.reduce=best, the index of the point at which its result is read
METRIC_NAMES = "pipeline.metric_names"  # as JSON, the reported name of each metric that has another in MLflow
DATA_HASH = "pipeline.data_hash"
ENVIRONMENT = "pipeline.environment"  # versions, and the hashes of user code, as JSON
ENGINE = "pipeline.engine"
REVISION = "pipeline.engine_revision"

_CHECKSUMMED_TAGS = (CONFIG, PARAMS, STATE, DATA_HASH, ENVIRONMENT)
_CONTEXT_PARAMS = ("task", "optimizer", "seed", "passes")  # logged as params, beside the hyperparameters
_NOT_IN_METRIC_NAMES = re.compile(r"[^\w\-. /]")  # what MLflow refuses on some platform
_MAX_METRIC_NAME_LENGTH = 220  # MLflow's limit of 250, less room for a prefix and a hash
MAX_TAG_LENGTH = 8000
_MAX_PARAM_LENGTH = 6000
_MAX_TRACEBACK_LENGTH = 6000  # in a description, where it is indented


def parent_entry(
    kind: str, key: str, name: str, config: Mapping[str, Any], computation: str = "", **tags: Any
) -> Entry:
    """Describe a parent run in MLflow, such as a study's, with its flattened config as params.

    `kind` says what the run stands for, such as "study". `key` identifies the work, so that it is not recorded twice.
    `computation` is an ID that differs when the same work is computed again from scratch. Each further keyword becomes
    a tag `pipeline.NAME`.
    """
    params = _as_params(flatten(config))
    if computation:
        tags["computation"] = computation
    all_tags = pipeline_tags(kind, key, environment=json.dumps(provenance.environment()), **tags)
    return Entry(name=name[:MAX_NAME_LENGTH], tags=all_tags, params=params)


def combined_computation_id(tunings: Iterable[Tuning], fresh_runs: Iterable[RunResult] = ()) -> str:
    """Return an ID for a result that is built from these tunings, such as a comparison.

    Each study has a computation ID, which changes when the study is computed again from scratch. The combined ID
    changes with any of those, and also when a failed run in `fresh_runs` is retried and succeeds. The result then gets
    a new MLflow run. The ID is empty if none of the studies has a computation ID.
    """
    ids = [tuning.study.computation for tuning in tunings]
    failed = [index for index, run in enumerate(fresh_runs) if run.trajectory.failure]
    return digest([*ids, *failed])[:16] if any(ids) else ""


class EntryBuilder:
    """A maker of entries for the runs of one spec on one problem. Each entry holds all that a replay needs.

    `job_changes` are the fields in which the runs' jobs differ from those that the spec would make.
    """

    def __init__(self, problem: Problem, spec: RunSpec, job_changes: Mapping[str, Any] | None = None) -> None:
        """Prepare the config and the tags that are the same for every run of this spec on this problem.

        `job_changes` are any fields of the runs' `Job` that were overridden, which a replay must override too.
        """
        self._spec = spec
        self._budget = spec.job([], **(job_changes or {})).budget(problem)
        self._config = as_plain(spec)
        if job_changes:
            self._config = self._config | {JOB_CHANGES: job_changes}
        self._tags = {
            "task": spec.task.name,
            "optimizer": spec.optimizer.name,
            "data": problem.data.source,
            "data_hash": problem.data.fingerprint,
            "environment": json.dumps(provenance.environment() | code_hashes(spec.outside_code)),
            "engine": spec.engine_kind.name,
            "engine_revision": engines.REVISION,
        }

    def entry(self, kind: str, key: str, name: str, run: RunResult, **tags: Any) -> Entry:
        """Return the tags, params and metrics with which one finished training run is recorded in MLflow.

        `kind` says what the run was for, such as "trial", and `key` identifies it so that it is not recorded twice.
        Each further keyword becomes a tag `pipeline.NAME`. A failed run gets its error in a tag and as its description.
        """
        trajectory = run.trajectory
        params = self._params(run.params, run.seed)
        config = json.dumps(self._config | {"seed": run.seed})
        all_tags = pipeline_tags(kind, key, config=config, params=json.dumps(run.params), state=trajectory.state)
        all_tags |= pipeline_tags(kind, key, **self._tags, **tags)
        curves = trajectory_metrics(trajectory, self._budget)
        all_tags[CHECKSUM] = checksum(all_tags, params)
        if trajectory.has_risen:  # it counts as diverged only because it ended above its starting objective
            all_tags[HAS_RISEN] = "true"
        all_tags |= _metric_tags(trajectory)
        entry = Entry(name, _split_long_tags(all_tags), params, curves, live_key=trajectory.live_key)
        return _with_ending(entry, trajectory)

    def live_entry(
        self,
        kind: str,
        key: str,
        name: str,
        params: Params,
        seed: int,
        *,
        started: float | None,
        result: Trajectory | None,
        folder: Path | None,
    ) -> Entry:
        """Describe the live run, which shows a training run in MLflow until its result is recorded.

        The entry has no metrics, which the caller adds.

        Args:
            kind: what the run is for, such as "trial".
            key: identifies the MLflow run until the result is recorded.
            name: its name in MLflow.
            params: its hyperparameters.
            seed: its seed.
            started: when it began in Unix time, if that is known.
            result: its trajectory, or None if it is still running.
            folder: the folder in which a user's training loop saves its files, if it has one.
        """
        tags = pipeline_tags(kind, key, **self._tags) | {LIVE: "true"}
        if folder:
            tags[FOLDER] = str(folder)
        entry = Entry(name[:MAX_NAME_LENGTH], _split_long_tags(tags), self._params(params, seed), status="RUNNING")
        if result:
            entry = _with_ending(entry, result)
        return dataclasses.replace(entry, start_ms=int(1000 * started)) if started else entry

    def _params(self, params: Params, seed: int) -> dict[str, str]:
        """Return a run's MLflow params: its hyperparameters, task, optimizer, seed and budget."""
        values = (self._spec.task.name, self._spec.optimizer.name, seed, self._budget.passes)
        context = dict(zip(_CONTEXT_PARAMS, values, strict=True))
        if self._budget.is_reported:  # a user's loop decides its own length
            del context["passes"]
        return _as_params(params | context)


def _metric_tags(trajectory: Trajectory) -> dict[str, str]:
    """Return the tags that are needed to read a run's metrics back: its best point, and any names that were changed."""
    tags = {}
    if trajectory.best_point is not None:
        tags[BEST_POINT] = str(trajectory.best_point)
    if renamed := {mlflow_name(name): name for name in trajectory.curves if mlflow_name(name) != name}:
        tags[METRIC_NAMES] = json.dumps(renamed)
    return tags


def _with_ending(entry: Entry, trajectory: Trajectory) -> Entry:
    """Return a run's entry with its status and its times, and with its error if it failed."""
    if trajectory.timing:
        started, ended = trajectory.timing
        entry = dataclasses.replace(entry, start_ms=int(1000 * started), end_ms=int(1000 * ended))
    if not trajectory.failure:
        return dataclasses.replace(entry, status="FINISHED")
    text = trajectory.failure.text
    # An indented block is shown as it is, whatever Markdown the text holds.
    block = textwrap.indent(text[-_MAX_TRACEBACK_LENGTH:], "    ", lambda line: True)
    tags = entry.tags | {ERROR: text[-MAX_TAG_LENGTH:]}
    return dataclasses.replace(entry, tags=tags, note=f"**This run failed.**\n\n{block}", status="FAILED")


def run_folder(store: Path, trajectory: Trajectory) -> str | None:
    """Return the folder in which a user's training loop saved its files (`run.dir`), or None if there is none.

    A run that made such a folder has a `live_key`, which is the folder's path relative to the store.
    """
    if not trajectory.live_key:
        return None
    folder = RunFiles(store / trajectory.live_key).folder
    return str(folder) if folder.is_dir() else None


def applicable_config(spec: RunSpec) -> dict[str, Any]:
    """Return a spec as a config for MLflow's params, without the keys that its engine has no use for."""
    config = as_plain(spec)
    if spec.engine_kind.delegates_training:
        # A user's own loop does the training, so most keys do not apply. Keep those that differ from their defaults.
        changed = without_defaults(spec)
        task = {key: value for key, value in changed["task"].items() if key not in ("model", "data", "l2")}
        return {"task": task, "optimizer": changed["optimizer"], "seed": spec.seed, "device": config["device"]}
    return config


def rerun_entries(parent: Entry, name: str, builder: EntryBuilder, runs: Iterable[RunResult]) -> list[Entry]:
    """Describe these training runs as children of the MLflow run `parent`, named "NAME, run 1" and so on."""
    return [
        builder.entry("rerun", f"{parent.key}/{name}/{index}", f"{name}, run {index + 1}", run, seed_index=index)
        for index, run in enumerate(runs)
    ]


def checksum(tags: Mapping[str, str], params: Mapping[str, str]) -> str:
    """Return a hash of the tags and params that are needed to replay a recorded run.

    It detects edits made by hand or by accident, but does not protect against forgery. Params that a user has added are
    ignored.
    """
    recorded_names = {*_CONTEXT_PARAMS, *json.loads(tags.get(PARAMS, "{}"))}
    recorded_params = {name: params[name] for name in params.keys() & recorded_names}
    tag_values = [tags.get(tag) for tag in _CHECKSUMMED_TAGS]
    return digest([tag_values, recorded_params])[:16]


def is_unaltered(tags: Mapping[str, str], params: Mapping[str, str]) -> bool:
    """Return whether a run's tags and params still match the checksum that it was recorded with."""
    try:
        return tags.get(CHECKSUM) == checksum(tags, params)
    except (ValueError, TypeError):  # a tag is no longer JSON
        return False


def _as_params(values: Mapping[str, Any]) -> dict[str, str]:
    """Return values as strings that are short enough for MLflow's params."""
    return {name: str(value)[:_MAX_PARAM_LENGTH] for name, value in values.items()}


def _split_long_tags(tags: dict[str, str]) -> dict[str, str]:
    """Return tags that fit MLflow's limit on length. The rest of a longer one goes into NAME.1, NAME.2 and so on."""
    pieces = {}
    for name, text in tags.items():
        pieces[name] = text[:MAX_TAG_LENGTH]
        for start in range(MAX_TAG_LENGTH, len(text), MAX_TAG_LENGTH):
            pieces[f"{name}.{start // MAX_TAG_LENGTH}"] = text[start : start + MAX_TAG_LENGTH]
    return pieces


def join_split_tags(tags: Mapping[str, str]) -> dict[str, str]:
    """Return a run's tags, rejoining the long ones that were split to fit MLflow's limit on length.

    The pieces are stored as NAME, NAME.1, NAME.2 and so on. Only those that are needed to read a run back are joined.
    """
    joined = dict(tags)
    for name in tags.keys() & {*_CHECKSUMMED_TAGS, METRIC_NAMES}:
        number = 1
        while f"{name}.{number}" in tags:
            joined[name] += tags[f"{name}.{number}"]
            number += 1
    return joined


def mlflow_name(metric: str) -> str:
    """Return the name under which MLflow has a metric, such as `recall_at_10` for `recall@10`.

    Any other character that MLflow refuses becomes an underscore, and a short hash then keeps the names apart.
    """
    spelt_out = metric.replace("@", "_at_")
    accepted = _NOT_IN_METRIC_NAMES.sub("_", spelt_out)[:_MAX_METRIC_NAME_LENGTH]
    if accepted.startswith(".."):  # MLflow would take it for a path
        accepted = f"_{accepted}"
    return accepted if accepted == spelt_out else f"{accepted}_{digest(metric)[:4]}"


def trajectory_metrics(trajectory: Trajectory, budget: Budget) -> dict[str, dict[int, float]]:
    """Return the measurements of a training run as MLflow metrics, by `mlflow_name` and step.

    Only the finite values of each curve are kept. A metric that is measured only at the end gets one value, at the last
    step. MLflow's tables show the end of each curve, so a run that is read at its best point also gets the values
    there, under `AT_BEST_PREFIX`.
    """
    # `is_reported` means a user's own loop, which chooses the steps at which it reports.
    steps = trajectory.positions("steps").astype(int).tolist() if budget.is_reported else budget.metric_steps
    curves = {}
    for name, curve in trajectory.curves.items():
        if points := finite_points(curve, steps):
            curves[mlflow_name(name)] = points
    final_step = last_step(trajectory, budget)
    final_values = trajectory.validation | trajectory.finals
    final_points = {name: {final_step: value} for name, value in final_values.items() if value is not None}
    if trajectory.best_point is not None:
        best_step = steps[trajectory.best_point]
        for name, value in trajectory.last_values().items():
            curves[AT_BEST_PREFIX + mlflow_name(name)] = {best_step: value}
    return final_points | curves


def last_step(trajectory: Trajectory, budget: Budget) -> int:
    """Return the MLflow step at which the budget ends, or for a user's loop the highest step that it reported."""
    if budget.is_reported:
        return int(np.max(trajectory.positions("steps"), initial=0))
    return budget.metric_steps[-1]


def finite_points(curve: np.ndarray, steps: Sequence[int]) -> dict[int, float]:
    """Return a curve's finite values by step. The curve may end before the steps do."""
    return {step: value for step, value in zip(steps, curve.tolist(), strict=False) if math.isfinite(value)}


def flatten(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return a nested config as one dict with dotted keys, such as `task.l2`."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        # MLflow allows few characters in a key, so a dict with arbitrary keys from a user stays whole.
        if isinstance(value, dict) and all(str(name).isidentifier() for name in value):
            flat |= flatten(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = value
    return flat


def pipeline_tags(kind: str, key: str, **tags: Any) -> dict[str, str]:
    """Return the tags that every run of ours has (format, kind and key) and any further ones, as `pipeline.NAME`."""
    values = {"format": FORMAT, "kind": kind, "key": key, **tags}
    return {f"pipeline.{name}": str(value) for name, value in values.items()}
