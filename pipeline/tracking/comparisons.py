"""A comparison in MLflow: a parent run with the report, and a child for each winner on each fresh seed."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from pipeline.analysis.outcomes import Comparison, Run
from pipeline.config.specs import RunSpec
from pipeline.tracking.dashboard import save_comparison_view
from pipeline.tracking.entries import Entry, EntryBuilder, by_step, parent_entry
from tasks.problem import Problem

if TYPE_CHECKING:
    from pipeline.tracking.client import Client, Group


def record_reruns(
    client: "Client", problem: Problem, specs: Mapping[str, RunSpec], comparison: Comparison, key: str
) -> tuple["Group", Comparison]:
    """The comparison comes back with its run IDs."""
    contenders = comparison.contenders
    config = {
        "studies": [c.study.key for c in contenders.values()],
        "level": comparison.level,
        "passes": comparison.passes,
    }
    name = f"comparison of {', '.join(contenders)} ({comparison.objective})"
    parent = parent_entry("comparison", key, name[:240], config, task=comparison.task, data=comparison.source)
    group = client.open_group(comparison.task, parent)
    curves = [run.trajectory.curves["objective"] for c in contenders.values() for run in (*c.reruns, *c.study.trials)]
    lowest = min((float(curve.min()) for curve in curves if len(curve)), default=0.0)
    floor = comparison.resolution * abs(lowest) or np.finfo(float).tiny  # a log scale cannot show 0

    def rerun_entry(builder: EntryBuilder, optimizer: str, index: int, run: Run) -> Entry:
        made = builder.entry(
            "rerun", f"{key}/{optimizer}/{index}", optimizer, run, comparison=group.run_id, seed_index=index
        )
        gap = np.maximum(run.trajectory.curves["objective"] - lowest, floor)
        return dataclasses.replace(made, metrics=made.metrics | {"gap": by_step(gap)})

    recorded = {}
    for optimizer, contender in contenders.items():
        builder = EntryBuilder(problem, specs[optimizer])
        children = [rerun_entry(builder, optimizer, index, run) for index, run in enumerate(contender.reruns)]
        client.add_children(group, children)
        pairs = zip(contender.reruns, children, strict=True)
        reruns = tuple(dataclasses.replace(run, run_id=group.children[child.key]) for run, child in pairs)
        recorded[optimizer] = dataclasses.replace(contender, reruns=reruns)
    return group, dataclasses.replace(comparison, contenders=recorded, run_id=group.run_id)


def record_report(
    client: "Client",
    group: "Group",
    comparison: Comparison,
    folder: Path,
    verdict: str,
    colours: Mapping[str, str],
) -> None:
    if group.finished:
        return
    client.mlflow.log_artifacts(group.run_id, str(folder))
    first = {name: contender.reruns[0].run_id for name, contender in comparison.contenders.items() if contender.reruns}
    save_comparison_view(client.mlflow, group.experiment.experiment_id, group.run_id, first, colours)
    client.finish(group, {"pipeline.verdict": verdict[:5000]})
