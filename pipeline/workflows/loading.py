"""Finished work, read back from its record."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from pipeline.analysis.agreement import REPRODUCIBLE
from pipeline.analysis.outcomes import RunResult, Selection, Study, Tuning
from pipeline.engines.budget import AXES
from pipeline.engines.jobs import VALIDATION, Failure, Trajectory
from pipeline.releases.models import predictor_from
from pipeline.tracking import listing
from pipeline.tracking.entries import ERROR, HAS_RISEN, PARAMS, STATE
from pipeline.tracking.reading import Reader, Record
from pipeline.tracking.schema import GROUP, KEY, KIND, PARENT
from pipeline.tracking.studies import BEST, CONFIRMED, SETTING, SHARE
from pipeline.workflows import results
from tasks.errors import InputError
from tasks.predictor import Predictor

_CURVES = (*REPRODUCIBLE, "seconds", *AXES)
_FINALS = ("test_balanced_accuracy", "test_auc", "test_rmse")


def find(reader: Reader, name: str) -> Record:
    """By a name from the history, or by the ID of any run that has a trajectory."""
    found = {key: each.record for each in listing.results(reader) for key in (each.name, each.record.run_id)}
    if name not in found and len(name) == 32:
        found = {each.run_id: each for kind in ("trial", "check", "rerun") for each in reader.tagged(KIND, kind)}
    if name not in found:
        raise InputError(f"{reader.location} has nothing called {name}; api.history lists the names")
    record = found[name]
    if record.tags[KIND] == "night":
        raise InputError(f"{name} is a night, which has no trials; its report is in the store's folder `nightly`")
    if record.status == "RUNNING":
        raise InputError(f"{name} is unfinished; run its command again")
    return record


def run_of(reader: Reader, record: Record) -> RunResult:
    stored = reader.curves(record)
    finals = record.finals
    state = record.tags[STATE]
    steps = sorted(stored.get("steps") or stored.get("objective", {}))
    # A loop's curves may have any name, and any of its points. Of the others, one that lacks the start is only an end.
    names = [name for name in stored if "seconds" in stored and "passes" not in record.params]
    names += [name for name in _CURVES if 0 in stored.get(name, ())]
    curves = {name: np.array([stored[name].get(step, np.nan) for step in steps]) for name in names}
    fields: dict[str, Any] = {name: finals.get(name) for name in VALIDATION}
    cause, _, traceback = record.tags.get(ERROR, "").partition("\n")
    fields |= {"failure": Failure(cause, traceback) if cause else None, "has_risen": HAS_RISEN in record.tags}
    fields |= {"state": state, "finals": {name: finals[name] for name in _FINALS if name in finals}}
    trajectory = Trajectory(curves={"objective": np.full(len(steps), np.nan)} | curves, **fields)
    return RunResult(json.loads(record.tags[PARAMS]), int(record.params["seed"]), trajectory, record.run_id)


def trials_of(reader: Reader, study: Record) -> dict[int, RunResult]:
    """By number. Someone may have deleted some."""
    children = [each for each in reader.tagged(PARENT, study.run_id) if each.tags.get(KIND) == "trial"]
    return dict(sorted({int(each.tags["pipeline.trial"]): run_of(reader, each) for each in children}.items()))


def best_of(study: Record, trials: dict[int, RunResult]) -> RunResult:
    best = next((trial for trial in trials.values() if trial.run_id == study.tags.get(BEST)), None)
    if best is None:
        raise InputError(f"{study.tags[KEY]} has no best trial: all diverged, or it was deleted")
    return best


def share_of(record: Record) -> float | None:
    return json.loads(record.tags.get(SHARE, "null"))


def confirmed_of(reader: Reader, study: Record, trials: dict[int, RunResult]) -> results.Json | None:
    """Without the tag that has it, it is the trial that has fresh runs under it, if any has."""
    if CONFIRMED in study.tags:
        found = json.loads(study.tags[CONFIRMED])
        return found and found | {"model_run_id": study.tags.get(SETTING)}
    repeats = sorted(reader.tagged(GROUP, study.run_id), key=lambda each: (each.milliseconds, each.tags[KEY]))
    if not (checks := [each for each in repeats if each.tags[KIND] == "check"]):
        return None
    under = [each for each in repeats if each.tags[PARENT] == checks[-1].tags[PARENT]]
    number = int(checks[-1].tags[KEY].split("/")[1])
    seeds = tuple(sorted(int(each.params["seed"]) for each in under if each.tags[KIND] == "confirmation"))
    fresh = sorted((run_of(reader, each) for each in under if each.tags[KIND] == "check"), key=lambda run: run.seed)
    bare = Study("", "", (), (), (), None, selection=Selection(number, fresh[0], seeds))
    return results.of_choice(Tuning(next(iter(trials.values())).seed, bare, tuple(fresh)), None)


def result_of(reader: Reader, comparison: Record) -> results.Json:
    if not (content := reader.file(comparison.run_id, "result.json")):
        raise InputError(f"the files of {comparison.tags[KEY]} were deleted; its command writes them again")
    return json.loads(content)


def fresh_runs(reader: Reader, comparison: Record, run_ids: Sequence[str]) -> list[RunResult]:
    children = {each.run_id: each for each in reader.tagged(PARENT, comparison.run_id)}
    return [run_of(reader, children[run_id]) for run_id in run_ids if run_id in children]


def tunings_of(reader: Reader, contestant: results.Json) -> list[dict[int, RunResult]]:
    """The trials of each, as far as the comparison used them."""
    found = []
    for tuning in contestant.get("tunings", [contestant]):
        same = reader.tagged(KEY, tuning["study"])
        for study in [each for each in same if each.run_id == tuning.get("study_run_id")] or same[-1:]:
            trials = trials_of(reader, study)
            found.append({number: trial for number, trial in trials.items() if number < contestant["trial_count"]})
    return found


def predictor_of(reader: Reader, run_id: str | None) -> Predictor | None:
    names = ("predictor.json", "weights.npy")
    description, weights = ((run_id and reader.file(run_id, f"model/data/predictor/{name}")) or None for name in names)
    return predictor_from(description, weights) if description and weights else None
