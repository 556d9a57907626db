"""Runs that belong together, under one parent run."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from pipeline.analysis.outcomes import Run
from pipeline.tracking.entries import EntryBuilder
from pipeline.tracking.schema import PARENT, Entry, Group

if TYPE_CHECKING:
    from pipeline.tracking.client import Client

Runs = Mapping[str, tuple[EntryBuilder, Sequence[Run]]]  # by the name that they are shown under


def add_children(client: "Client", group: Group, entries: Sequence[Entry]) -> None:
    """Those that the group lacks, and the rest of those that a crash cut short."""
    for entry in entries:
        if entry.key in group.unfinished:
            client.complete(group.children[entry.key], entry)
            client.finish(group.children[entry.key], {})
    if new := [entry for entry in entries if entry.key not in group.children]:
        run_ids = client.add_runs(group.experiment, new, {PARENT: group.run_id})
        group.children |= {entry.key: run_id for entry, run_id in zip(new, run_ids, strict=True)}


def record_group(client: "Client", experiment: str, parent: Entry, runs: Runs, artifacts: Path | None = None) -> str:
    """Returns the parent's run ID. Recording the same parent again adds only what is missing."""
    group = client.open_group(experiment, parent)
    children = [
        builder.entry("rerun", f"{parent.key}/{name}/{index}", name, run, seed_index=index)
        for name, (builder, each) in runs.items()
        for index, run in enumerate(each)
    ]
    add_children(client, group, children)
    if artifacts:
        client.add_files(group.run_id, artifacts)
    client.complete(group.run_id, parent)
    client.finish(group.run_id, {})
    return group.run_id
