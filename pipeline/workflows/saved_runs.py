"""Runs on their own with every curve, kept in a study's folder so that they are computed once."""

import io
import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pipeline.analysis.outcomes import Run
from pipeline.config.optimizer import Params
from pipeline.config.specs import RunSpec
from pipeline.engines.jobs import Trajectory
from pipeline.storage.store import FORMAT, check_format, digest, write_atomically
from pipeline.workflows.session import Session
from tasks.problem import Problem


def detailed_runs(
    session: Session, problem: Problem, spec: RunSpec, params: Params, seeds: Sequence[int], folder: Path
) -> list[Run]:
    """One run per seed. Only the run on the spec's own seed, the winner, keeps its weights."""
    paths = {seed: folder / "runs" / f"{digest(params)[:12]}-{seed}.npz" for seed in seeds}
    missing = [seed for seed in seeds if not paths[seed].exists()]
    session.progress.expect(len(missing))
    futures = {seed: session.submit(problem, spec.job([params], seed=seed, detailed=True)) for seed in missing}
    for seed, future in futures.items():
        _save(paths[seed], future.result()[0], with_weights=seed == spec.seed)
        session.progress.advance()
    return [Run(params, seed, _load(paths[seed])) for seed in seeds]


def _save(path: Path, trajectory: Trajectory, with_weights: bool) -> None:
    about = {
        "format": FORMAT,
        "state": trajectory.state,
        "validation_accuracy": trajectory.validation_accuracy,
    }
    arrays = trajectory.curves | {"about": np.array(json.dumps(about))}
    if with_weights and trajectory.weights is not None:
        arrays["weights"] = trajectory.weights
    content = io.BytesIO()
    np.savez(content, allow_pickle=False, **arrays)
    write_atomically(path, content.getvalue())


def _load(path: Path) -> Trajectory:
    with np.load(path) as file:
        arrays = dict(file)
    about, weights = json.loads(arrays.pop("about").item()), arrays.pop("weights", None)
    check_format(about["format"], str(path))
    return Trajectory(about["state"], arrays, about["validation_accuracy"], weights)
