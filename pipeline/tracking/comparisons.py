"""A comparison in MLflow: a parent run with the report, a child for each fresh run, and one for each median."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from pipeline.analysis import measures
from pipeline.analysis.outcomes import Comparison, Run
from pipeline.config.specs import RunSpec
from pipeline.tracking.dashboard import COLOUR_TAG, comparison_view
from pipeline.tracking.entries import EntryBuilder, by_step, own_tags, parent_entry
from pipeline.tracking.groups import add_children
from pipeline.tracking.schema import KEY, Entry, Group
from tasks.problem import Problem

if TYPE_CHECKING:
    from pipeline.tracking.client import Client


def record_reruns(
    client: "Client", problem: Problem, specs: Mapping[str, RunSpec], comparison: Comparison, key: str
) -> tuple[Group, Comparison]:
    """The comparison comes back with its run IDs."""
    contenders = comparison.contenders
    config = {
        "studies": [c.study.key for c in contenders.values()],
        "level": comparison.level,
        "passes": comparison.passes,
        "tunings": comparison.tunings,
    }
    name = f"comparison of {', '.join(contenders)} ({comparison.objective})"
    parent = parent_entry("comparison", key, name[:240], config, task=comparison.task, data=comparison.source)
    group = client.open_group(comparison.task, parent)
    gap = _gap(comparison)

    def rerun_entry(builder: EntryBuilder, optimizer: str, index: int, run: Run) -> Entry:
        made = builder.entry(
            "rerun", f"{key}/{optimizer}/{index}", optimizer, run, comparison=group.run_id, seed_index=index
        )
        return dataclasses.replace(
            made, metrics=made.metrics | {"gap": by_step(gap(run.trajectory.curves["objective"]))}
        )

    recorded = {}
    for optimizer, contender in contenders.items():
        builder = EntryBuilder(problem, specs[optimizer])
        children = [rerun_entry(builder, optimizer, index, run) for index, run in enumerate(contender.reruns)]
        raced = [
            builder.entry("confirmation", f"{key}/{optimizer}/race/{index}", f"{optimizer} final race", run)
            for index, run in enumerate(contender.final_race)
        ]
        add_children(client, group, children + raced)
        pairs = zip(contender.reruns, children, strict=True)
        reruns = tuple(dataclasses.replace(run, run_id=group.children[child.key]) for run, child in pairs)
        recorded[optimizer] = contender.with_reruns(reruns)
    return group, dataclasses.replace(comparison, contenders=recorded, run_id=group.run_id)


def record_report(
    client: "Client",
    group: Group,
    comparison: Comparison,
    folder: Path,
    verdict: str,
    colours: Mapping[str, str],
) -> None:
    if group.finished:
        return
    client.add_files(group.run_id, folder)
    add_children(client, group, _median_entries(comparison, group, colours))
    unit = "tunings" if comparison.scope == "optimizers" else "fresh seeds"
    client.add_view(group.experiment, group.run_id, comparison_view(group.run_id, unit))
    client.finish(group.run_id, {"pipeline.verdict": verdict[:5000]})


def _median_entries(comparison: Comparison, group: Group, colours: Mapping[str, str]) -> list[Entry]:
    """The report's lines. They are no trajectories, and cannot be replayed."""
    drawn = ("objective", "grad_norm_sq", "test_accuracy", "test_loss")
    names = [name for name in drawn if measures.has_curve(comparison, name)]
    medians, gap = {name: measures.median_curves(comparison, name) for name in names}, _gap(comparison)
    entries = []
    for optimizer in measures.samples(comparison):
        curves = {name: medians[name][optimizer] for name in names}
        curves["gap"] = gap(curves["objective"])
        finite = {name: by_step(curve[np.isfinite(curve).cumprod() > 0]) for name, curve in curves.items()}
        key = f"{group.tags[KEY]}/{optimizer}/median"
        tags = own_tags("median", key, optimizer=optimizer) | {COLOUR_TAG: colours[optimizer]}
        entries.append(Entry(optimizer, tags, metrics=finite))
    return entries


def _gap(comparison: Comparison) -> Callable[[np.ndarray], np.ndarray]:
    """Objectives above the lowest seen. A log scale cannot show 0."""
    lowest = min(filter(math.isfinite, measures.best_seen(comparison).values()), default=0.0)
    floor = comparison.resolution * abs(lowest) or np.finfo(float).tiny
    return lambda objective: np.maximum(objective - lowest, floor)
