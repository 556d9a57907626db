"""Runs beyond a study's trials, kept in a study's folder so that they are computed once."""

import dataclasses
import io
import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pipeline.analysis.outcomes import RunResult
from pipeline.config.optimizer import Params
from pipeline.config.specs import RunSpec
from pipeline.engines.jobs import Failure, Job, Trajectory
from pipeline.releases import records
from pipeline.search.coordinator import bundled
from pipeline.search.proposals import setting_key
from pipeline.storage.store import FORMAT, check_format, derived_json, digest, write_atomically
from pipeline.workflows.session import Session
from tasks.problem import Problem

_FIELDS = [field.name for field in dataclasses.fields(Trajectory) if field.name not in ("curves", "weights")]


def detailed_runs(
    session: Session, problem: Problem, spec: RunSpec, params: Params, seeds: Sequence[int], folder: Path
) -> list[RunResult]:
    """One run per seed, with every curve. Only the run on the spec's own seed, the winner, keeps its weights."""
    waits = [
        start_saved(
            session,
            problem,
            spec.job([params], seed=seed, detailed=True),
            folder / "runs" / f"{digest(params)[:12]}-{seed}.npz",
            keeps_weights=seed == spec.seed,
        )
        for seed in seeds
    ]
    return [RunResult(params, seed, wait()) for seed, wait in zip(seeds, waits, strict=True)]


def any_saved_run(settings: Sequence[Params], folder: Path) -> RunResult | None:
    """One that `detailed_runs` kept for the first of these settings that has one."""
    paths = sorted(folder.glob("runs/*.npz"))
    for params in settings if paths else ():
        start = f"{digest(params)[:12]}-"
        for path in (path for path in paths if path.name.startswith(start)):
            if found := load_saved(path):
                return RunResult(params, int(path.stem.removeprefix(start)), found)
    return None


def start_saved(
    session: Session, problem: Problem, job: Job, path: Path, keeps_weights: bool = False
) -> Callable[[], Trajectory]:
    """Start a lone job, unless its trajectory is at `path`. Returns what waits for it, and saves it there."""
    if found := load_saved(path):
        session.progress.spare(1)
        return lambda: found
    future = session.submit(problem, job)

    def wait() -> Trajectory:
        (trajectory,) = future.result()
        trajectory = trajectory if keeps_weights else dataclasses.replace(trajectory, weights=None)
        _save(path, trajectory)
        return trajectory

    return wait


def race_runs(
    session: Session,
    problem: Problem,
    spec: RunSpec,
    wanted: Sequence[tuple[Params, int]],
    folder: Path,
    was_planned: bool = False,
) -> list[RunResult]:
    """A run for each setting and seed. They go in lanes where they can, and are measured like trials."""

    def compute() -> list[Any]:
        futures = []
        first_at = dict[tuple[str, int], int]()
        firsts = [first_at.setdefault((setting_key(params), seed), at) for at, (params, seed) in enumerate(wanted)]
        for seed in dict.fromkeys(seed for _, seed in wanted):
            settings = {at: wanted[at][0] for (_, own), at in first_at.items() if own == seed}
            for places, job in bundled(problem, dataclasses.replace(spec, seed=seed), settings, {}):
                futures.append((places, session.submit(problem, job, is_race=not was_planned)))
        found: dict[int, Any] = {}
        for places, future in futures:
            found |= {at: each.as_json() for at, each in zip(places, future.result(), strict=True)}
        return [found[at] for at in firsts]

    path = folder / "runs" / f"race-{digest(wanted)[:12]}.json"
    if was_planned and path.exists():
        session.progress.spare(len(wanted))
    stored = derived_json(path, "runs", compute)
    trajectories = (Trajectory.from_json(records.race_run(each)) for each in stored)
    return [RunResult(params, seed, each) for (params, seed), each in zip(wanted, trajectories, strict=True)]


def _save(path: Path, trajectory: Trajectory) -> None:
    about = {"format": FORMAT} | {name: getattr(trajectory, name) for name in _FIELDS}
    arrays = trajectory.curves | {"about": np.array(json.dumps(about))}
    if trajectory.weights is not None:
        arrays["weights"] = trajectory.weights
    content = io.BytesIO()
    np.savez(content, **arrays)  # type: ignore[arg-type]
    write_atomically(path, content.getvalue())


def load_saved(path: Path) -> Trajectory | None:
    """None if it is missing or damaged, which shows as one of many exceptions."""
    try:
        with path.open("rb") as opened, np.load(opened) as file:
            arrays = dict(file)
        about = json.loads(arrays.pop("about").item())
        weights = arrays.pop("weights", None)
    except Exception:
        return None
    if any(curve.ndim != 1 for curve in arrays.values()):
        return None
    check_format(about["format"], str(path))
    about["failure"] = about.get("failure") and Failure(*about["failure"])
    return Trajectory(curves=arrays, weights=weights, **{name: about[name] for name in _FIELDS if name in about})
