"""What is written to MLflow for a run: its tags, params and metrics."""

import itertools
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from pipeline import engines
from pipeline.analysis.outcomes import RunResult, Tuning
from pipeline.config.parsing import as_plain
from pipeline.config.specs import RunSpec
from pipeline.engines.budget import Budget
from pipeline.engines.jobs import Trajectory
from pipeline.storage import provenance
from pipeline.storage.store import FORMAT, digest
from pipeline.tracking.schema import LONGEST_NAME, Entry
from tasks.problem import Problem
from tasks.user_code.hashing import code_hashes

LOGARITHM = "log10_"  # before the name of a param that is only there to be drawn
CONFIG = "pipeline.config"
JOB_CHANGES = "job"  # in the config of a run that has marks of its own, or that stops at a small gradient
PARAMS = "pipeline.params"
CHECKSUM = "pipeline.checksum"
STATE = "pipeline.state"
ERROR = "pipeline.error"
HAS_RISEN = "pipeline.has_risen"
DATA_HASH = "pipeline.data_hash"
ENVIRONMENT = "pipeline.environment"
ENGINE = "pipeline.engine"
REVISION = "pipeline.engine_revision"
_CHECKED_TAGS = (CONFIG, PARAMS, STATE, DATA_HASH, ENVIRONMENT)
_SHOWN = ("task", "optimizer", "seed", "passes")  # as params, beside the settings
_LONGEST_TAG = 8000
_LONGEST_PARAM = 6000


def parent_entry(
    kind: str, key: str, name: str, config: Mapping[str, Any], computation: str = "", **tags: Any
) -> Entry:
    """A parent run, with its config as params."""
    params = {name: str(value)[:_LONGEST_PARAM] for name, value in flatten(config).items()}
    tags |= {"computation": computation} if computation else {}
    return Entry(
        name[:LONGEST_NAME], own_tags(kind, key, environment=json.dumps(provenance.environment()), **tags), params
    )


def computation_of(tunings: Iterable[Tuning]) -> str:
    """Of work that rests on these studies."""
    ids = [tuning.study.computation for tuning in tunings]
    return digest(ids)[:16] if any(ids) else ""


class EntryBuilder:
    """Makes the entries of the runs of one spec on one problem. Each holds all that a replay needs."""

    def __init__(self, problem: Problem, spec: RunSpec, job_changes: Mapping[str, Any] | None = None) -> None:
        self._spec = spec
        self._budget = spec.job([], **job_changes or {}).budget(problem)
        self._config = as_plain(spec) | ({JOB_CHANGES: job_changes} if job_changes else {})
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
        spec = self._spec
        trajectory = run.trajectory
        shown = dict(zip(_SHOWN, (spec.task.name, spec.optimizer.name, run.seed, self._budget.passes), strict=True))
        if self._budget.is_own:
            del shown["passes"]
        params = {name: str(value)[:_LONGEST_PARAM] for name, value in (run.params | shown).items()}
        config = json.dumps(self._config | {"seed": run.seed})
        all_tags = own_tags(kind, key, config=config, params=json.dumps(run.params), state=trajectory.state)
        all_tags |= own_tags(kind, key, **self._tags, **tags)
        metrics = metrics_of(trajectory, self._budget)
        all_tags[CHECKSUM] = checksum(all_tags, params)
        if trajectory.has_risen:
            all_tags[HAS_RISEN] = "true"
        if failure := trajectory.failure:
            return Entry(name, _in_pieces(all_tags | {ERROR: failure.text[-_LONGEST_TAG:]}), params, status="FAILED")
        return Entry(name, _in_pieces(all_tags), params, metrics)


def checksum(tags: Mapping[str, str], params: Mapping[str, str]) -> str:
    """Shows an edit by hand or by accident. It is no signature."""
    ours = {*_SHOWN, *json.loads(tags.get(PARAMS, "{}"))}  # users may log params of their own
    own_params = {name: params[name] for name in params.keys() & ours}
    return digest([[tags.get(tag) for tag in _CHECKED_TAGS], own_params])[:16]


def is_unaltered(tags: Mapping[str, str], params: Mapping[str, str]) -> bool:
    try:
        return tags.get(CHECKSUM) == checksum(tags, params)
    except (ValueError, TypeError):  # a tag is no longer JSON
        return False


def _in_pieces(tags: dict[str, str]) -> dict[str, str]:
    """MLflow keeps only so much of a tag. The rest of a longer one goes into NAME.1, NAME.2 and so on."""
    return {
        f"{name}.{start // _LONGEST_TAG}" if start else name: text[start : start + _LONGEST_TAG]
        for name, text in tags.items()
        for start in range(0, len(text) or 1, _LONGEST_TAG)
    }


def whole_tags(tags: Mapping[str, str]) -> dict[str, str]:
    """The reverse of `_in_pieces`."""
    whole = dict(tags)
    for name in tags.keys() & _CHECKED_TAGS:
        for piece in itertools.takewhile(tags.__contains__, (f"{name}.{number}" for number in itertools.count(1))):
            whole[name] += tags[piece]
    return whole


def metrics_of(trajectory: Trajectory, budget: Budget) -> dict[str, dict[int, float]]:
    steps = trajectory.positions("steps").astype(int).tolist() if budget.is_own else budget.metric_steps
    metrics = {name: found for name, curve in trajectory.curves.items() if (found := by_step(curve, steps))}
    last = last_step(trajectory, budget)
    finals = trajectory.validation | trajectory.finals
    return {name: {last: value} for name, value in finals.items() if value is not None} | metrics


def last_step(trajectory: Trajectory, budget: Budget) -> int:
    return int(np.max(trajectory.positions("steps"), initial=0)) if budget.is_own else budget.metric_steps[-1]


def by_step(curve: np.ndarray, steps: Sequence[int]) -> dict[int, float]:
    return {step: value for step, value in zip(steps, curve.tolist(), strict=False) if math.isfinite(value)}


def flatten(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in config.items():
        # MLflow allows few characters in a key, so a map with a user's own keys stays whole.
        nested = isinstance(value, dict) and all(str(name).isidentifier() for name in value)
        flat |= flatten(value, f"{prefix}{key}.") if nested else {prefix + key: value}
    return flat


def own_tags(kind: str, key: str, **tags: Any) -> dict[str, str]:
    return {
        f"pipeline.{name}": str(value) for name, value in {"format": FORMAT, "kind": kind, "key": key, **tags}.items()
    }
