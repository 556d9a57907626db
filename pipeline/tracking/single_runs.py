"""The record of a single run in MLflow, as `train` makes it."""

import dataclasses

from pipeline.tracking.client import Client
from pipeline.tracking.dashboard import metrics_path
from pipeline.tracking.recorder import Recorder
from pipeline.tracking.schema import Entry, Group


def record_single_run(recorder: Recorder, experiment: str, entry: Entry) -> str:
    """Record a finished run, with a link to its charts as the first line of its description, and return its ID."""
    group = Group(experiment, entry)
    written = recorder.call(Client.write, group).result()
    note = f"[Chart]({metrics_path(written.experiment_id, written.run_id)})\n\n{entry.note}"
    return recorder.call(Client.finish, group, dataclasses.replace(entry, tags={}, note=note)).result()
