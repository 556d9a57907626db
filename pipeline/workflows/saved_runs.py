"""Runs beyond a study's trials, kept in a study's folder so that they are computed once."""

import dataclasses
import io
import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pipeline.analysis.outcomes import Run
from pipeline.config.optimizer import Params
from pipeline.config.specs import RunSpec
from pipeline.engines.jobs import Trajectory
from pipeline.search.coordinator import bundled
from pipeline.storage.store import FORMAT, check_format, digest, write_atomically
from pipeline.workflows.session import Session
from tasks.problem import Problem


def detailed_runs(
    session: Session, problem: Problem, spec: RunSpec, params: Params, seeds: Sequence[int], folder: Path
) -> list[Run]:
    """One run per seed, with every curve. Only the run on the spec's own seed, the winner, keeps its weights."""
    paths = {seed: folder / "runs" / f"{digest(params)[:12]}-{seed}.npz" for seed in seeds}
    missing = [seed for seed in seeds if not paths[seed].exists()]
    session.progress.expect(len(missing), spared=len(seeds) - len(missing))
    futures = {seed: session.submit(problem, spec.job([params], seed=seed, detailed=True)) for seed in missing}
    for seed, future in futures.items():
        _save(paths[seed], future.result()[0], with_weights=seed == spec.seed)
        session.progress.advance()
    return [Run(params, seed, _load(paths[seed])) for seed in seeds]


def race_runs(
    session: Session, problem: Problem, spec: RunSpec, wanted: Sequence[tuple[Params, int]], folder: Path
) -> list[Run]:
    """A run for each setting and seed. They go in lanes where they can, and have only the objective."""
    path = folder / "runs" / f"race-{digest(wanted)[:12]}.json"
    if path.exists():
        session.progress.expect(0, spared=len(wanted))
    else:
        session.progress.expect(len(wanted))
        futures = []
        for seed in dict.fromkeys(seed for _, seed in wanted):
            settings = {at: params for at, (params, own) in enumerate(wanted) if own == seed}
            jobs = bundled(problem, dataclasses.replace(spec, seed=seed), settings, {})
            futures += [(places, session.submit(problem, job)) for places, job in jobs]
        found = {}
        for places, future in futures:
            for at, each in zip(places, future.result(), strict=True):
                found[at] = [each.state, each.curves["objective"].tolist(), each.validation_accuracy]
                session.progress.advance()
        write_atomically(path, json.dumps({"format": FORMAT, "runs": [found[at] for at in sorted(found)]}).encode())
    content = json.loads(path.read_bytes())
    check_format(content["format"], str(path))
    return [
        Run(params, seed, Trajectory(state, {"objective": np.array(curve, float)}, accuracy))
        for (params, seed), (state, curve, accuracy) in zip(wanted, content["runs"], strict=True)
    ]


def _save(path: Path, trajectory: Trajectory, with_weights: bool) -> None:
    about = {
        "format": FORMAT,
        "state": trajectory.state,
        "validation_accuracy": trajectory.validation_accuracy,
        "one_class": trajectory.one_class,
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
    return Trajectory(about["state"], arrays, about["validation_accuracy"], weights, about.get("one_class", False))
