"""Finished runs that belong together, under one parent run."""

import dataclasses
from collections.abc import Iterable, Sequence

from pipeline.analysis.outcomes import RunResult
from pipeline.tracking.client import Client
from pipeline.tracking.entries import EntryBuilder
from pipeline.tracking.recorder import Recorder
from pipeline.tracking.schema import Entry, Group


def reruns(parent: Entry, name: str, builder: EntryBuilder, runs: Iterable[RunResult]) -> list[Entry]:
    return [
        builder.entry("rerun", f"{parent.key}/{name}/{index}", f"{name}, run {index + 1}", run, seed_index=index)
        for index, run in enumerate(runs)
    ]


def record_group(recorder: Recorder, experiment: str, parent: Entry, children: Sequence[Entry] = ()) -> str:
    """Returns the parent's run ID. Recording the same parent again adds only what is missing."""
    group = Group(experiment, parent)
    recorder.call(Client.write, group, children)
    return recorder.call(Client.finish, group, dataclasses.replace(parent, tags={})).result()
