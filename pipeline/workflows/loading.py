"""Reading finished runs, studies and comparisons back from MLflow."""

import json
from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from pipeline.analysis.agreement import REPRODUCIBLE_METRICS
from pipeline.analysis.outcomes import RunResult, Selection, Study, Tuning
from pipeline.config.parsing import parse
from pipeline.config.specs import SearchSpec
from pipeline.engines.budget import AXES
from pipeline.engines.jobs import VALIDATION_METRICS, Failure, RunState, Timing, Trajectory
from pipeline.engines.loops import LOOP
from pipeline.engines.metric_names import MEASURED_ON_REQUEST
from pipeline.releases.models import predictor_from
from pipeline.tracking import listing
from pipeline.tracking.entries import (
    AT_BEST_PREFIX,
    BEST_POINT,
    ENGINE,
    ERROR,
    HAS_RISEN,
    METRIC_NAMES,
    PARAMS,
    STATE,
    join_split_tags,
)
from pipeline.tracking.reading import SEARCH_PARAMS, Reader, RecordedRun
from pipeline.tracking.schema import FOLDER, GROUP, KEY, KIND, LIVE, PARENT
from pipeline.tracking.studies import BEST_RUN, CONFIRMED, LARGEST_CLASS_SHARE, SELECTED_RUN
from pipeline.workflows import results
from tasks.errors import InputError
from tasks.predictor import Predictor

_BUILT_IN_CURVES = (*REPRODUCIBLE_METRICS, *MEASURED_ON_REQUEST, "seconds", *AXES)
_FINAL_ONLY_METRICS = ("test_balanced_accuracy", "test_auc", "test_rmse")
_RUN_ID_LENGTH = 32


def find_result(reader: Reader, name: str) -> RecordedRun:
    """Find a finished result by its name in the history, or by the ID of any run that has a trajectory.

    Raises:
        InputError: if there is no such result, or it is unfinished, or it is a nightly sweep.
    """
    by_name = {}
    for listed in listing.list_results(reader):
        by_name[listed.name] = listed.record
        by_name[listed.record.run_id] = listed.record
    if name not in by_name and len(name) == _RUN_ID_LENGTH:
        by_name = {run.run_id: run for kind in ("trial", "check", "rerun") for run in reader.runs_with_tag(KIND, kind)}
    if name not in by_name:
        raise InputError(f"{reader.location} has nothing called {name}; api.history lists the names")
    record = by_name[name]
    if record.tags[KIND] == "night":
        raise InputError(f"{name} is a nightly sweep and has no trials; its report is in the store's folder `nightly`")
    if record.is_unfinished:
        raise InputError(f"{name} is unfinished; run its command again")
    return record


def read_run(reader: Reader, record: RecordedRun) -> RunResult:
    """Rebuild one training run, with its curves but without its weights, from its MLflow run."""
    at_best = {
        name.removeprefix(AT_BEST_PREFIX): value
        for name, value in record.finals.items()
        if name.startswith(AT_BEST_PREFIX)
    }
    finals = record.finals | at_best
    cause, _, traceback = record.tags.get(ERROR, "").partition("\n")
    validation: dict[str, Any] = {name: finals.get(name) for name in VALIDATION_METRICS}
    trajectory = Trajectory(
        state=cast(RunState, record.tags[STATE]),
        curves=_read_curves(reader, record),
        finals={name: finals[name] for name in _FINAL_ONLY_METRICS if name in finals},
        failure=Failure(cause, traceback) if cause else None,
        has_risen=HAS_RISEN in record.tags,
        is_reported=_is_reported(record),
        # Half a millisecond keeps the times from being rounded down again.
        timing=Timing((record.start_ms + 0.5) / 1000, (record.timestamp_ms + 0.5) / 1000) if record.start_ms else None,
        best_point=int(record.tags[BEST_POINT]) if BEST_POINT in record.tags else None,
        **validation,
    )
    return RunResult(
        json.loads(record.tags[PARAMS]), int(record.params["seed"]), trajectory, record.run_id, record.tags.get(FOLDER)
    )


def _is_reported(record: RecordedRun) -> bool:
    """Return whether a recorded run is from a user's training loop, which reports its own curves."""
    return record.tags.get(ENGINE) == LOOP.name


def _read_curves(reader: Reader, record: RecordedRun) -> dict[str, np.ndarray]:
    """Return a run's curves as arrays of equal length, with NaN where a value is missing.

    The result always has an "objective", even if all of its values are NaN.
    """
    reported_names = json.loads(join_split_tags(record.tags).get(METRIC_NAMES, "{}"))
    metrics = {
        reported_names.get(name, name): curve
        for name, curve in reader.curves(record).items()
        if not name.startswith(AT_BEST_PREFIX)
    }
    steps = sorted(metrics.get("steps") or metrics.get("objective", {}))
    # The curves of a user's loop may have any name, and a value at any of its steps.
    names = list(metrics) if _is_reported(record) else []
    # In any other run, a metric that has no value at the start is only a final value.
    names += [name for name in _BUILT_IN_CURVES if 0 in metrics.get(name, ())]
    curves = {name: np.array([metrics[name].get(step, np.nan) for step in steps]) for name in names}
    return {"objective": np.full(len(steps), np.nan)} | curves


def read_trials(reader: Reader, study: RecordedRun) -> dict[int, RunResult]:
    """Return a study's trials by number, in order. Numbers may be missing, as someone may have deleted runs."""
    children = reader.runs_with_tag(PARENT, study.run_id)
    children = [child for child in children if child.tags.get(KIND) == "trial" and LIVE not in child.tags]
    trials = {int(child.tags["pipeline.trial"]): read_run(reader, child) for child in children}
    return dict(sorted(trials.items()))


def find_best_trial(study: RecordedRun, trials: dict[int, RunResult]) -> RunResult:
    """Return the trial that the study's tag names as its best, or raise InputError if there is none."""
    for trial in trials.values():
        if trial.run_id == study.tags.get(BEST_RUN):
            return trial
    raise InputError(f"{study.tags[KEY]} has no best trial: all diverged, or it was deleted")


def read_search(record: RecordedRun) -> SearchSpec:
    """Return how a recorded study ranked its trials. Any other run gets the default, which is the final objective."""
    values = {key.removeprefix("search."): record.params.get(key, "None") for key in SEARCH_PARAMS}
    return parse(SearchSpec, {key: value for key, value in values.items() if value != "None"})


def read_largest_class_share(record: RecordedRun) -> float | None:
    """Return the recorded share of the test rows that are in the largest class, or None if there is none."""
    return json.loads(record.tags.get(LARGEST_CLASS_SHARE, "null"))


def read_confirmed(reader: Reader, study: RecordedRun, trials: dict[int, RunResult]) -> results.ConfirmedResult | None:
    """Return a recorded study's selected hyperparameters with their results on fresh seeds, or None if it has none."""
    if CONFIRMED not in study.tags:
        return _infer_confirmed(reader, study, trials)
    confirmed: results.ConfirmedResult | None = json.loads(study.tags[CONFIRMED])
    if confirmed:
        confirmed["model_run_id"] = study.tags.get(SELECTED_RUN)  # the model is logged after that tag is written
    return confirmed


def _infer_confirmed(
    reader: Reader, study: RecordedRun, trials: dict[int, RunResult]
) -> results.ConfirmedResult | None:
    """Rebuild a study's selected hyperparameters and their results on fresh seeds, if it has no tag that holds them.

    In MLflow, a run on a fresh seed has the kind "check", and is a child of the trial whose hyperparameters it uses. So
    the parent of the latest such run is the selected trial.
    """
    repeats = sorted(reader.runs_with_tag(GROUP, study.run_id), key=lambda run: (run.timestamp_ms, run.tags[KEY]))
    on_fresh_seeds = [run for run in repeats if run.tags[KIND] == "check"]
    if not on_fresh_seeds:
        return None
    latest = on_fresh_seeds[-1]
    trial_number = int(latest.tags[KEY].split("/")[1])  # the key is STUDY/TRIAL/check/SEED
    under_trial = [run for run in repeats if run.tags[PARENT] == latest.tags[PARENT]]
    confirmation_seeds = sorted(int(run.params["seed"]) for run in under_trial if run.tags[KIND] == "confirmation")
    runs = [read_run(reader, run) for run in under_trial if run.tags[KIND] == "check"]
    runs.sort(key=lambda run: run.seed)

    selection = Selection(trial_number, runs[0], tuple(confirmation_seeds))
    stub = Study(key="", optimizer="", searched=(), trials=(), ranking=(), best=None, selection=selection)
    study_seed = next(iter(trials.values())).seed
    return results.confirmed_result(Tuning(study_seed, stub, tuple(runs)), None)


def read_result_json(reader: Reader, comparison: RecordedRun) -> results.Json:
    """Return a recorded comparison's result.json, which lacks some fields if an earlier release wrote it."""
    content = reader.read_artifact(comparison.run_id, "result.json")
    if not content:
        raise InputError(f"the files of {comparison.tags[KEY]} were deleted; its command writes them again")
    return json.loads(content)


def read_fresh_runs(reader: Reader, comparison: RecordedRun, run_ids: Sequence[str]) -> list[RunResult]:
    """Return a comparison's runs on fresh seeds that have these IDs, leaving out any that were deleted."""
    children = {child.run_id: child for child in reader.runs_with_tag(PARENT, comparison.run_id)}
    return [read_run(reader, children[run_id]) for run_id in run_ids if run_id in children]


def read_tuning_trials(reader: Reader, contestant: results.Json) -> list[dict[int, RunResult]]:
    """Return the trials of each tuning by number, for one optimizer's entry in a comparison's result.json.

    Trials that a study has beyond those that the comparison used are left out.
    """
    trials_by_tuning = []
    for tuning in contestant.get("tunings", [contestant]):  # an old entry has no list, and names its one study itself
        with_same_key = reader.runs_with_tag(KEY, tuning["study"])
        with_same_id = [study for study in with_same_key if study.run_id == tuning.get("study_run_id")]
        for study in with_same_id or with_same_key[-1:]:
            trials = read_trials(reader, study)
            trials_by_tuning.append({number: trials[number] for number in trials if number < contestant["trial_count"]})
    return trials_by_tuning


def read_predictor(reader: Reader, run_id: str | None) -> Predictor | None:
    """Load the model that is logged in an MLflow run, or return None if there is no run or no model."""
    if not run_id:
        return None
    description = reader.read_artifact(run_id, "model/data/predictor/predictor.json")
    weights = reader.read_artifact(run_id, "model/data/predictor/weights.npy")
    return predictor_from(description, weights) if description and weights else None
