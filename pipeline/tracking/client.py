"""The client that writes groups of runs to MLflow, in such a way that every write can be repeated.

Workflows describe runs as plain data (`schema.py`), and pass them through the `Recorder`, which holds the `Client` in
a background process or thread. A study or a comparison is a `Group`: any number of `write` calls add its child runs,
and `finish` completes its parent run. The operations on a single run are in `run_client.py`.

Repeating a command, after a crash or not, adds only what MLflow lacks:

- Every run has a key in its tags, which is the same whenever the same work is recorded. The first call for a group
  looks up its parent and children by key, and only the missing ones are created.
- A run stays RUNNING until all of it is written, so one that a crash cut short is recognized and completed. Whatever
  a stopped command leaves RUNNING becomes KILLED (`open_runs.py`), and is taken up again with its work.
- A slow run is shown while it runs, as a live run (`live_index.py`). The entry of its result names that key, and
  takes the live run over in place of creating another. A slow repeat of a recorded trial is shown in that trial's run.

New child runs go straight into the store's SQLite file where that is possible (`run_writers.py`), and all else goes
through `MlflowClient`.
"""

import dataclasses
import time
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pipeline.tracking.descriptions import note_tags, with_note_tags
from pipeline.tracking.live_index import LiveIndex
from pipeline.tracking.run_client import REPEAT_NOTE, RunClient, missing_params
from pipeline.tracking.schema import (
    COMPUTATION,
    GROUP,
    KEY,
    NOTE,
    PARENT,
    Curves,
    Entry,
    Group,
    LiveUpdate,
    WrittenGroup,
    is_unfinished,
)

_MAX_RUNS_PER_TRANSACTION = 500  # another command may be waiting for the database
# A tag with the time at which a run was added to an earlier command's group. The run's start time is that of its
# training, and so cannot tell it from a run of the same work that a user has deleted and then restored.
_ADDED = "pipeline.added"


@dataclasses.dataclass
class _OpenGroup:
    """The runs that MLflow already holds for a group (a parent run and its children) that is being written."""

    experiment: Any  # MLflow's Experiment
    parent: Any  # MLflow's Run, as it was when the group was opened
    child_ids: dict[str, str]  # run IDs by key
    was_recorded: bool  # whether MLflow had its parent run before it was opened
    unfinished_keys: set[str]  # of the children that a crash cut short
    failed_keys: set[str]  # of the children that failed, and may have been tried again since


class Client(RunClient):
    """A connection to MLflow that also writes groups of runs and live runs. Its arguments are `RunClient`'s."""

    def __init__(self, store: Path, tracking_uri: str | None, only_reads: bool = False) -> None:
        super().__init__(store, tracking_uri, only_reads)
        self._open_groups: dict[uuid.UUID, _OpenGroup] = {}  # by the group's token
        self._parent_ids: dict[uuid.UUID, str] = {}  # by the group's token; kept after the group is finished
        self._live_index = LiveIndex(self.mlflow, self._writer, self.search)

    def write(self, group: Group, children: Sequence[Entry] = ()) -> WrittenGroup:
        """Create a group's parent run and these child runs unless MLflow already has them, and return their IDs.

        A group is a parent run, such as a study, with the runs under it. Each entry describes one run, and has a key by
        which that run is recognized, so repeating a call creates no duplicates. A run that is nested under a child must
        come in a later call than that child.
        """
        opened = self._open_group(group)
        for entry in children:
            # A retry gets a new run. The failed run stays in MLflow under another key.
            if entry.key in opened.failed_keys and entry.status != "FAILED":
                self._writer.set_aside(opened.child_ids.pop(entry.key), entry.key)
                opened.failed_keys.discard(entry.key)
        missing_by_key = {entry.key: entry for entry in children if entry.key not in opened.child_ids}
        missing = list(missing_by_key.values())
        # Transactions are kept short, since another command may be waiting for the database.
        for start in range(0, len(missing), _MAX_RUNS_PER_TRANSACTION):
            self._create_children(opened, missing[start : start + _MAX_RUNS_PER_TRANSACTION])
        for entry in children:
            # Complete a run that a crash left half written. It was given its tags when it was created.
            if entry.key in opened.unfinished_keys:
                self.amend(opened.child_ids[entry.key], dataclasses.replace(entry, tags={}))
                opened.unfinished_keys.discard(entry.key)
        return WrittenGroup(
            experiment_id=opened.experiment.experiment_id,
            run_id=opened.parent.info.run_id,
            tags=dict(opened.parent.data.tags),
            children={entry.key: opened.child_ids[entry.key] for entry in children},
        )

    def describe(self, group: Group, note: str) -> None:
        """Set the description of a group's parent run, but only while it is RUNNING, so that a final one is kept."""
        run = self.mlflow.get_run(self._open_group(group).parent.info.run_id)
        if run.info.status == "RUNNING":
            self._writer.log_batch(run.info.run_id, metrics={}, params={}, tags=note_tags(note, run.data.tags))

    def update_live(self, update: LiveUpdate) -> str:
        """Create or update a live run, and return its ID.

        A live run is an MLflow run that shows a training run in progress, until its result is recorded.
        """
        entry = with_note_tags(update.entry)
        experiment = self._get_or_create_experiment(update.experiment)
        if update.parent:
            entry = dataclasses.replace(entry, tags=entry.tags | {PARENT: self._running_parent_id(update.parent)})
        else:
            # An interrupted command may have left a live run with this key, which should be continued.
            self._live_index.look_in(experiment.experiment_id)
        run_id = self._live_index.update(experiment, dataclasses.replace(update, entry=entry))
        # Keep track of what is RUNNING, so that it can be ended if this command stops early.
        if entry.status == "RUNNING":
            self._open_runs.add(run_id)
        else:
            self._open_runs.ids.discard(run_id)
        return run_id

    def append_live_points(self, key: str, curves: Curves) -> None:
        """Add new metric values to the MLflow run with this key, which shows a training run in progress."""
        self._live_index.append_points(key, curves)

    def update_repeat(self, study: Group, key: str, curves: Curves) -> None:
        """Show a study's recorded trial as RUNNING while it is repeated for its model, and add the points it lacks."""
        for trial in self._children_with_key(study, key):
            self._set_running(trial)
            tags = {} if NOTE in trial.data.tags else note_tags(REPEAT_NOTE, {})
            self._writer.log_batch(trial.info.run_id, self._missing_points(trial, curves), params={}, tags=tags)

    def end_repeat(self, study: Group, key: str) -> None:
        """Show a trial as FINISHED again, after `update_repeat`."""
        self._end_runs([trial.info.run_id for trial in self._children_with_key(study, key)], "FINISHED")

    def end_open_runs(self, parent_status: str = "KILLED") -> None:
        """End the MLflow runs that this command has left RUNNING.

        Live runs, which show training in progress, become KILLED. The others are parent runs, such as studies, and get
        `parent_status`.
        """
        self._end_runs(self._open_runs.ids & self._live_index.run_ids, "KILLED")
        self._end_runs(self._open_runs.ids - self._live_index.run_ids, parent_status)
        self._open_runs.close()

    def finish(self, group: Group, outcome: Entry) -> str:
        """Add the final tags, metrics and files in `outcome` to a group's parent run, end it, and return its ID."""
        run_id = self._open_group(group).parent.info.run_id
        self.amend(run_id, outcome)
        del self._open_groups[group.token]
        return run_id

    def _open_group(self, group: Group) -> _OpenGroup:
        """Return the runs that MLflow already holds for a group, which is a parent run with its children.

        The first call for a group searches MLflow, and creates the parent run if there is none. The answer is then
        cached under the group's `token` until the group is finished.
        """
        if group.token in self._open_groups:
            return self._open_groups[group.token]
        experiment = self._get_or_create_experiment(group.experiment)
        experiment_id = experiment.experiment_id
        self._end_runs(self._open_runs.abandoned_ids(), "KILLED")  # a command may have died while this one waited
        children: dict[str, Any] = {}
        parent = self._find_parent(experiment_id, group.parent)
        was_recorded = parent is not None
        if parent:
            for tag in (PARENT, GROUP):  # its children, and then the runs that are nested under those
                children |= self._deduplicate(self.search([experiment_id], tag, parent.info.run_id))
            self._live_index.remember(children.values())
        else:
            parent = self._start_parent(experiment, group.parent)
        if _is_unfinished(parent):
            self._set_running(parent)
            params = missing_params(parent, group.parent.params)
            self._writer.log_batch(parent.info.run_id, metrics={}, params=params, tags={})
        self._parent_ids[group.token] = parent.info.run_id
        self._open_groups[group.token] = _OpenGroup(
            experiment=experiment,
            parent=parent,
            child_ids={key: child.info.run_id for key, child in children.items()},
            was_recorded=was_recorded,
            unfinished_keys={key for key, child in children.items() if _is_unfinished(child)},
            failed_keys={key for key, child in children.items() if child.info.status == "FAILED"},
        )
        return self._open_groups[group.token]

    def _start_parent(self, experiment: Any, entry: Entry) -> Any:
        """Create a group's parent run with the status RUNNING, and return it.

        If the entry names a live run, which showed the same work while it was in progress, that run is reused.
        """
        running = dataclasses.replace(entry, status="RUNNING")
        if run_id := self._live_index.take_over(experiment.experiment_id, running):
            return self.mlflow.get_run(run_id)
        return self.mlflow.create_run(experiment.experiment_id, entry.start_ms, entry.tags, entry.name)

    def _running_parent_id(self, group: Group) -> str:
        """Return the run ID of a study in which a trial is now running.

        `write` must have been called for the study's group. If an earlier command finished the study and this command
        is adding trials to it, its status is set to RUNNING again.
        """
        run_id = self._parent_ids[group.token]
        if group.token in self._open_groups and run_id not in self._open_runs.ids:
            self._set_running(self.mlflow.get_run(run_id))
        return run_id

    def _children_with_key(self, group: Group, key: str) -> list[Any]:
        """Return the group's child that has this key, as a list that is empty if someone has deleted it."""
        parent = self.mlflow.get_run(self._parent_ids[group.token])
        same_key = self.search([parent.info.experiment_id], KEY, key)
        children = [run for run in same_key if run.data.tags.get(PARENT) == parent.info.run_id]
        return list(self._deduplicate(children).values())

    def _find_parent(self, experiment_id: str, entry: Entry) -> Any:
        """Return the MLflow run that was already recorded for a parent's entry, or None if there is none.

        The run must match in two tags: the key, which identifies the work, and the computation ID, which changes when
        the same work is computed again from scratch.
        """
        same_key = self.search([experiment_id], KEY, entry.key)
        same_computation = [run for run in same_key if run.data.tags.get(COMPUTATION) == entry.tags.get(COMPUTATION)]
        return self._deduplicate(same_computation).get(entry.key)

    def _deduplicate(self, runs: Sequence[Any]) -> dict[str, Any]:
        """Return one run for each value of the key tag, and delete any duplicates that are empty.

        Among runs with the same key, a finished run is preferred, and then the oldest. An empty duplicate is left when
        a request to create a run is retried although it had arrived. Any other duplicate is a deleted run that a user
        has restored, and it stays in MLflow.
        """
        by_key: dict[str, Any] = {}
        for run in sorted(runs, key=_preference_among_duplicates):
            key = run.data.tags.get(KEY, run.info.run_id)  # a child that a user added has no key
            if key not in by_key:
                by_key[key] = run
            elif _is_unfinished(run) and not run.data.params and not run.data.metrics:
                self.mlflow.delete_run(run.info.run_id)
        return by_key

    def _create_children(self, opened: _OpenGroup, entries: Sequence[Entry]) -> None:
        """Record each entry as an ended child run of the group, and add its ID to `opened.child_ids`.

        An entry whose training was already shown in MLflow while in progress reuses that live run.
        """
        experiment = opened.experiment
        new_entries = []
        for entry in entries:
            entry = with_note_tags(_with_parent_tags(entry, opened))
            if run_id := self._live_index.take_over(experiment.experiment_id, entry):
                opened.child_ids[entry.key] = run_id
            else:
                new_entries.append(entry)
        if new_entries:
            run_ids = self._writer.create(experiment, new_entries)
            opened.child_ids.update(zip((entry.key for entry in new_entries), run_ids, strict=True))


def _preference_among_duplicates(run: Any) -> tuple[bool, int, int]:
    """Return a sort key that puts finished runs first, and among them the one that was written to MLflow first."""
    return _is_unfinished(run), int(run.data.tags.get(_ADDED, 0)), run.info.start_time


def _is_unfinished(run: Any) -> bool:
    """Return whether an MLflow `Run` is still waiting for its result to be recorded."""
    return is_unfinished(run.info.status, run.data.tags)


def _with_parent_tags(entry: Entry, opened: _OpenGroup) -> Entry:
    """Return a copy of an entry with the tags that nest its run under a parent in MLflow.

    The parent is the group's top run, unless `entry.parent_key` names one of the group's children. In that case the
    GROUP tag names the top run, so that all of a group's runs can still be found by searching.
    """
    top_run_id = opened.parent.info.run_id
    if entry.parent_key:
        parent_tags = {PARENT: opened.child_ids[entry.parent_key], GROUP: top_run_id}
    else:
        parent_tags = {PARENT: top_run_id}
    if opened.was_recorded:
        parent_tags[_ADDED] = str(int(1000 * time.time()))
    return dataclasses.replace(entry, tags=entry.tags | parent_tags)
