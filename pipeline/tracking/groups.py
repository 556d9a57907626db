"""Runs that belong together but are no study or comparison, under one parent run."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from pipeline.analysis.outcomes import Run
from pipeline.tracking.entries import Entry, EntryBuilder

if TYPE_CHECKING:
    from pipeline.tracking.client import Client

Runs = Mapping[str, tuple[EntryBuilder, Sequence[Run]]]  # by the name that they are shown under


def record_group(client: "Client", experiment: str, parent: Entry, runs: Runs, artifacts: Path | None = None) -> str:
    """Returns the parent's run ID. Recording the same parent again adds only what is missing."""
    group = client.open_group(experiment, parent)
    children = [
        builder.entry("rerun", f"{parent.key}/{name}/{index}", name, run, seed_index=index)
        for name, (builder, each) in runs.items()
        for index, run in enumerate(each)
    ]
    client.add_children(group, children)
    if artifacts:
        client.mlflow.log_artifacts(group.run_id, str(artifacts))
    client.complete(group.run_id, parent)
    client.finish(group, {})
    return group.run_id
