"""Runs other than a study's trials, which are saved in the study's folder so that each is computed only once."""

import dataclasses
import functools
import io
import json
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import Any, Literal

import numpy as np

from pipeline.analysis.outcomes import RunResult
from pipeline.config.optimizer import Params
from pipeline.config.specs import RunSpec
from pipeline.engines.jobs import Failure, Job, Timing, Trajectory
from pipeline.engines.metric_names import MEASURED_ON_REQUEST
from pipeline.releases import records
from pipeline.search.coordinator import group_into_jobs
from pipeline.search.proposals import params_key
from pipeline.storage.store import FORMAT, cached_json, check_format, digest, locked, write_json
from pipeline.workflows.live_runs import PlannedRun
from pipeline.workflows.session import Session
from tasks.atomic_write import write_atomically
from tasks.problem import Problem

# The fields of a trajectory that are not arrays. An npz file has them as JSON, under "about".
_JSON_FIELDS = [field.name for field in dataclasses.fields(Trajectory) if field.name not in ("curves", "weights")]
_SECONDS_WORTH_SAVING = 2.0  # a job of a confirmation round that takes so long is saved as soon as it ends


def detailed_runs(
    session: Session, problem: Problem, spec: RunSpec, params: Params, seeds: Sequence[int], folder: Path
) -> list[RunResult]:
    """Return one run of `params` for each seed, with every curve, computing only those not yet saved in `folder`.

    `spec.seed` is the seed of the study's trials. Only a run on that seed keeps its weights, as it is the one that
    becomes the logged model. It repeats a trial, so MLflow shows its progress in that trial's run.
    """
    pending = []
    for seed in seeds:
        job = spec.job([params], seed=seed, detailed=True)
        path = folder / "runs" / f"{_file_prefix(params)}{seed}.npz"
        repeats_trial = seed == spec.seed
        if repeats_trial and (home := session.homes.get(folder.name)):
            planned = home.planned_repeat(params)
        else:
            planned = _planned_runs(session, folder, "check", "on fresh seed", [params], seed)
        pending.append(start_unless_saved(session, problem, job, path, keeps_weights=repeats_trial, planned=planned))
    return [RunResult(params, seed, wait()) for seed, wait in zip(seeds, pending, strict=True)]


def _planned_runs(
    session: Session, folder: Path, kind: str, role: str, all_params: Iterable[Params], seed: int
) -> list[PlannedRun]:
    """Return the name and kind under which MLflow is to show each run on `seed` while it is in progress.

    Each run is named "OPTIMIZER ROLE SEED". `folder` is a study's folder, and `session.homes` says where the runs of
    that study belong on disk and in MLflow. If this command has not begun that study, the list is empty.
    """
    home = session.homes.get(folder.name)
    if not home:
        return []
    return [PlannedRun(home, kind, f"{home.spec.optimizer.name} {role} {seed}", params) for params in all_params]


def _is_worth_another_try(trajectory: Trajectory) -> bool:
    """Return whether a saved run failed with an error, which may be temporary, and not by a timeout, which is not."""
    return trajectory.failure is not None and trajectory.failure.timeout is None


def _lacks_metrics(saved: Trajectory, job: Job) -> bool:
    """Return whether a built-in engine made a saved run without measuring a metric by which it is now judged."""
    if saved.is_reported or saved.state != "complete":
        return False
    return any(saved.final(name) is None for name in job.other_metrics if name in MEASURED_ON_REQUEST)


def find_saved_run(candidates: Sequence[Params], folder: Path) -> RunResult | None:
    """Return a run that `detailed_runs` saved in `folder` for the first of `candidates` that has one, or None."""
    paths = sorted(folder.glob("runs/*.npz"))
    if not paths:
        return None
    for params in candidates:
        prefix = _file_prefix(params)
        for path in paths:
            if path.name.startswith(prefix) and (trajectory := load_trajectory(path)):
                seed = int(path.stem.removeprefix(prefix))
                return RunResult(params, seed, trajectory)
    return None


def _file_prefix(params: Params) -> str:
    """Return the start of the file name of any detailed run with these hyperparameters. The seed follows it."""
    return f"{digest(params)[:12]}-"


def start_unless_saved(
    session: Session,
    problem: Problem,
    job: Job,
    path: Path,
    keeps_weights: bool = False,
    planned: Sequence[PlannedRun] = (),
) -> Callable[[], Trajectory]:
    """Start a job of one run, unless its trajectory is already saved at `path`.

    A saved run that failed with an error is tried again, unless it was this command that saved it. `planned` says how
    MLflow is to show the run while it is in progress.

    Returns:
        A function that waits for the trajectory, saves it at `path` if it is new, and returns it.
    """
    saved = load_trajectory(path)
    if saved and (path in session.files_saved or not (_is_worth_another_try(saved) or _lacks_metrics(saved, job))):
        session.progress.skip_runs(1)
        return lambda: saved
    future = session.submit(problem, job, planned)

    def wait_and_save() -> Trajectory:
        (trajectory,) = future.result()
        if not keeps_weights:
            trajectory = dataclasses.replace(trajectory, weights=None)
        _save_trajectory(path, trajectory)
        session.files_saved.add(path)
        return trajectory

    return wait_and_save


def trial_like_runs(
    session: Session,
    problem: Problem,
    spec: RunSpec,
    requests: Sequence[tuple[Params, int]],
    folder: Path,
    was_planned: bool = False,
    kind: Literal["confirmation", "default"] = "confirmation",
) -> list[RunResult]:
    """Return a run for each pair of hyperparameters and seed, with only the metrics that a trial has.

    The runs are saved together in one file in `folder`, and are read from there if the same pairs are requested again.
    `was_planned` says that the progress display's total includes them.

    Runs of the `kind` "default" try the default hyperparameters on fresh seeds. Any of them that failed with an error
    in an earlier command is tried again. The runs of a confirmation round never are, so that the selection that was
    based on them stays the same.
    """
    path = folder / "runs" / f"race-{digest(requests)[:12]}.json"

    def compute(wanted: Sequence[tuple[Params, int]]) -> list[dict[str, Any]]:
        """Compute these runs, and return each as JSON."""
        return _compute_as_json(session, problem, spec, wanted, folder, kind, was_planned)

    with locked(folder / "runs"):  # another command may need the same runs, and would write to the same files
        was_saved = path.exists()
        saved = cached_json(path, "runs", lambda: compute(requests))
        trajectories = [Trajectory.from_json(records.upgrade_confirmation_run(run)) for run in saved]
        retried = []
        if was_saved and kind == "default" and path not in session.files_saved:
            retried = [index for index, trajectory in enumerate(trajectories) if _is_worth_another_try(trajectory)]
        if was_saved and was_planned:
            session.progress.skip_runs(len(requests) - len(retried))
        if retried:
            for index, run in zip(retried, compute([requests[index] for index in retried]), strict=True):
                saved[index] = run
                trajectories[index] = Trajectory.from_json(run)
            write_json(path, {"format": FORMAT, "runs": saved})
        session.files_saved.add(path)
    return [
        RunResult(params, seed, records.upgrade_trajectory(trajectory))
        for (params, seed), trajectory in zip(requests, trajectories, strict=True)
    ]


def _compute_as_json(
    session: Session,
    problem: Problem,
    spec: RunSpec,
    requests: Sequence[tuple[Params, int]],
    folder: Path,
    kind: str,
    was_planned: bool,
) -> list[dict[str, Any]]:
    """Compute a trajectory for each pair of hyperparameters and seed, and return each in its JSON form.

    Runs on the same seed share a job where they can. A pair that is requested twice is computed once. A slow job is
    saved in a part file as soon as it is collected, so that an interrupted command keeps it. The part files are deleted
    at the end, as the caller saves all the runs together.
    """
    first_index_of_pair: dict[tuple[str, int], int] = {}
    first_indices = []
    params_by_seed: dict[int, dict[int, Params]] = {}  # and then by the request's index
    for index, (params, seed) in enumerate(requests):
        first_index = first_index_of_pair.setdefault((params_key(params), seed), index)
        first_indices.append(first_index)
        if first_index == index:
            params_by_seed.setdefault(seed, {})[index] = params

    pending = []
    for seed, params_by_index in params_by_seed.items():
        for indices, job in group_into_jobs(problem, dataclasses.replace(spec, seed=seed), params_by_index, {}):
            part_path = folder / "runs" / f"part-{digest([kind, seed, list(indices.values())])[:12]}.json"
            planned = _planned_runs(session, folder, kind, f"{kind} run on seed", indices.values(), seed)
            start = functools.partial(session.submit, problem, job, planned, is_unplanned=not was_planned)
            if was_planned and part_path.exists():
                session.progress.skip_runs(len(indices))
            pending.append((indices, part_path, _start_resumable_job(part_path, start)))

    json_by_index: dict[int, dict[str, Any]] = {}
    for indices, _, wait in pending:
        json_by_index.update(zip(indices, wait(), strict=True))
    for _, part_path, _ in pending:
        part_path.unlink(missing_ok=True)
    return [json_by_index[index] for index in first_indices]


def _start_resumable_job(
    path: Path, start: Callable[[], Future[list[Trajectory]]]
) -> Callable[[], list[dict[str, Any]]]:
    """Start one job by calling `start`, unless an earlier command has saved the job's runs at `path`.

    Returns:
        A function that waits for the job, and returns its runs as JSON. If the job was slow, it also saves them at
        `path`, so that the next command can finish a confirmation round that this one had no time for.
    """
    if path.exists():
        return lambda: cached_json(path, "runs", lambda: [run.as_json() for run in start().result()])
    future = start()

    def wait_and_save() -> list[dict[str, Any]]:
        trajectories = future.result()
        runs = [trajectory.as_json() for trajectory in trajectories]
        timing = trajectories[0].timing
        # A quick job is not worth a file of its own, as it is cheap to compute again.
        if timing and timing.ended - timing.started >= _SECONDS_WORTH_SAVING:
            write_json(path, {"format": FORMAT, "runs": runs})
        return runs

    return wait_and_save


def _save_trajectory(path: Path, trajectory: Trajectory) -> None:
    """Write a trajectory to an npz file, atomically."""
    about = {"format": FORMAT} | {name: getattr(trajectory, name) for name in _JSON_FIELDS}
    arrays = trajectory.curves | {"about": np.array(json.dumps(about))}
    if trajectory.weights is not None:
        arrays["weights"] = trajectory.weights
    content = io.BytesIO()
    np.savez(content, **arrays)  # type: ignore[arg-type]
    write_atomically(path, content.getvalue())


def load_trajectory(path: Path) -> Trajectory | None:
    """Read a trajectory from an npz file, or return None if the file is missing or damaged."""
    try:
        with path.open("rb") as file, np.load(file) as archive:
            arrays = dict(archive)
        about = json.loads(arrays.pop("about").item())
        weights = arrays.pop("weights", None)
    except Exception:  # damage shows as any of many exceptions
        return None
    if any(curve.ndim != 1 for curve in arrays.values()):
        return None
    check_format(about["format"], str(path))
    about["failure"] = Failure(*about["failure"]) if about.get("failure") else None
    about["timing"] = Timing(*about["timing"]) if about.get("timing") else None
    fields = {name: about[name] for name in _JSON_FIELDS if name in about}
    return records.upgrade_trajectory(Trajectory(curves=arrays, weights=weights, **fields))
