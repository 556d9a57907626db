"""Runs that belong together but are no study or comparison, under one parent run."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from pipeline.outcomes import Run
from pipeline.tracking.records import Record, RunRecords

if TYPE_CHECKING:
    from pipeline.tracking.tracker import Tracker

Runs = Mapping[str, tuple[RunRecords, Sequence[Run]]]  # by the name that they are shown under


def record_group(tracker: "Tracker", experiment: str, parent: Record, runs: Runs, artifacts: Path | None = None) -> str:
    """Returns the parent's run ID. Recording the same parent again adds only what is missing."""
    group = tracker.open_group(experiment, parent)
    children = [
        records.record("rerun", f"{parent.key}/{name}/{index}", name, run, seed_index=index)
        for name, (records, each) in runs.items()
        for index, run in enumerate(each)
    ]
    tracker.add_children(group, children)
    if artifacts:
        tracker.client.log_artifacts(group.run_id, str(artifacts))
    tracker.complete(group.run_id, parent)
    tracker.finish(group, {})
    return group.run_id
