"""A connection to MLflow, with the operations on single runs and experiments. `client.py` builds on it.

Every change can be repeated: `amend` compares with what a run has, and sends only the points, params, tags and files
that are missing. MLflow is imported only when a client is made, so that a process can name these methods in a request
to the recorder without importing it.
"""

import contextlib
import functools
import itertools
import json
import tempfile
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from pipeline.storage import addresses
from pipeline.storage.store import FORMAT
from pipeline.tracking import dashboard, database, relocation
from pipeline.tracking.connecting import checked_uri, describe_location, every_page, ignore_mlflow_errors
from pipeline.tracking.descriptions import NOTE_HASH, note_tags
from pipeline.tracking.open_runs import OpenRuns
from pipeline.tracking.run_writers import MlflowWriter, SqliteWriter, read_curve
from pipeline.tracking.schema import KEY, KIND, LIVE, MAX_NAME_LENGTH, NOTE, Entry, ModelParts, View, is_unfinished

# The description of a recorded trial while it is RUNNING again.
REPEAT_NOTE = "This trial is complete. It is being run again, to train its model and to measure every metric."


class RunClient:
    """A connection to MLflow that reads runs, and changes them one at a time.

    Args:
        store: the store's folder. Its database is used, and created if need be, unless there is a `tracking_uri`.
        tracking_uri: the address of another MLflow server or database.
        only_reads: do not create the store's database, or update it after the store was moved.
    """

    def __init__(self, store: Path, tracking_uri: str | None, only_reads: bool = False) -> None:
        """Connect to MLflow and, unless `only_reads` is set, mark the runs of dead commands as KILLED."""
        from mlflow import MlflowClient

        addresses.remember_secrets(tracking_uri)
        store, tracking_uri = database.resolve_destination(store, tracking_uri)
        # A server says where artifacts go. With only an SQLite file, MLflow would use the working folder.
        is_server = tracking_uri and not database.sqlite_file(tracking_uri)
        self._artifact_root = None if is_server else database.artifact_root(store)
        direct_path = None  # the SQLite file, if runs can be inserted straight into it
        if not tracking_uri and not only_reads:
            path = database.ensure_exists(store)
            relocation.follow_move(store)
            if database.accepts_direct_inserts(path):
                direct_path = path
        self._open_runs = OpenRuns(store, describe_location(store, tracking_uri))
        uri = checked_uri(tracking_uri) if tracking_uri else database.sqlite_uri(store / database.FILE)
        self.mlflow = MlflowClient(uri)
        self.mlflow.get_experiment_by_name("Default")  # fail now if MLflow does not answer
        self._writer = SqliteWriter(self.mlflow, direct_path) if direct_path else MlflowWriter(self.mlflow)
        if not only_reads:
            self._end_runs(self._open_runs.abandoned_ids(), "KILLED")

    def ensure_experiment(self, experiment: str) -> None:
        """Create an experiment if it is missing, so that any obstacle to recording shows before work is done."""
        self._get_or_create_experiment(experiment)

    def amend(self, run_id: str, entry: Entry) -> None:
        """Add the contents of `entry` to an existing MLflow run, and end the run if it is unfinished.

        Only the metric values, params, tags and files that the run lacks are sent. Params are added only to an
        unfinished run. A description that someone has edited is kept.
        """
        run = self.mlflow.get_run(run_id)
        was_unfinished = is_unfinished(run.info.status, run.data.tags)
        new_points = self._missing_points(run, entry.metrics)
        new_params = missing_params(run, entry.params) if was_unfinished else {}
        wanted_tags = entry.tags | note_tags(entry.note, run.data.tags)
        changed_tags = dict(wanted_tags.items() - run.data.tags.items())
        self._writer.log_batch(run_id, metrics=new_points, params=new_params, tags=changed_tags)
        if entry.files:
            self._log_files(run, entry.files)
        if entry.view:
            experiment = self.mlflow.get_experiment(run.info.experiment_id)
            self.set_view(experiment.experiment_id, run_id, entry.view, experiment.tags)
        if was_unfinished:
            self.mlflow.set_terminated(run_id, entry.status, entry.end_ms)
            self._open_runs.ids.discard(run_id)
        elif changed_tags.keys() - {NOTE, NOTE_HASH}:
            self.mlflow.set_terminated(run_id, run.info.status)  # so its end time is that of its last change

    def set_view(self, experiment_id: str, key: str, view: View, experiment_tags: Mapping[str, str]) -> None:
        """Save a view of the MLflow UI (a filter, an order and charts) under `key`, unless it is already saved.

        MLflow keeps each saved view in a tag of the experiment. `experiment_tags` are the experiment's current tags.
        """
        tag = dashboard.VIEW_TAG + key
        stored = json.loads(experiment_tags.get(tag, "{}"))
        state = json.dumps(view.state)
        if stored.get("state") != state:
            content = {"name": view.name[:MAX_NAME_LENGTH], "createdAt": int(1000 * time.time()), "state": state}
            self.mlflow.set_experiment_tag(experiment_id, tag, json.dumps(content))

    def rename(self, run_id: str, old: str, new: str) -> None:
        """Change a run's name from `old` to `new`, unless someone has deleted it or given it another name."""
        run = self.find(run_id)
        if run and run.info.run_name == old and run.info.lifecycle_stage == "active":
            self.mlflow.update_run(run_id, name=new)

    def find(self, run_id: str) -> Any:
        """Return MLflow's Run with this ID, or None if there is none."""
        with ignore_mlflow_errors("RESOURCE_DOES_NOT_EXIST", "INVALID_PARAMETER_VALUE"):
            return self.mlflow.get_run(run_id)
        return None

    def search(self, experiment_ids: list[str], tag: str, value: str) -> list[Any]:
        """Return the active runs of these experiments whose `tag` has this value."""
        if not experiment_ids:
            return []
        query = f"tags.`{tag}` = '{value}'"
        search_page = functools.partial(self.mlflow.search_runs, experiment_ids, query, max_results=20_000)
        return list(every_page(search_page))

    def tags(self, run_id: str) -> dict[str, str]:
        """Return a run's tags."""
        return dict(self.mlflow.get_run(run_id).data.tags)

    def experiment_id(self, run_id: str) -> str:
        """Return the ID of the experiment that a run is in."""
        return str(self.mlflow.get_run(run_id).info.experiment_id)

    def tags_by_key(self, key: str) -> list[dict[str, str]]:
        """Return the tags of each run that has this key, in any experiment."""
        experiment_ids = [experiment.experiment_id for experiment in every_page(self.mlflow.search_experiments)]
        return [run.data.tags for run in self.search(experiment_ids, KEY, key)]

    def curve(self, run_id: str, name: str) -> dict[int, float]:
        """Return the values of a run's metric by step. Where a step was logged twice, the later value counts."""
        return read_curve(self.mlflow, run_id, name)

    def read_artifact(self, run_id: str, path: str) -> bytes | None:
        """Return the content of one of a run's artifacts, or None if it cannot be downloaded."""
        from mlflow import MlflowException

        with tempfile.TemporaryDirectory() as folder, contextlib.suppress(MlflowException, OSError):
            return Path(self.mlflow.download_artifacts(run_id, path, folder)).read_bytes()
        return None

    def _get_or_create_experiment(self, name: str) -> Any:
        """Return the active experiment of this name, which is created if need be.

        An experiment that was deleted in the UI keeps its name until `mlflow gc`, so "NAME (2)" and so on are tried.
        """
        for number in itertools.count(1):
            suffix = f" ({number})" if number > 1 else ""
            candidate = name[:MAX_NAME_LENGTH] + suffix
            experiment = self.mlflow.get_experiment_by_name(candidate)
            if not experiment:
                tags = {
                    "mlflow.experimentKind": "custom_model_development",  # or the UI opens on language models
                    relocation.PIPELINE_EXPERIMENT_TAG: str(FORMAT),
                }
                with ignore_mlflow_errors("RESOURCE_ALREADY_EXISTS"):  # another command was quicker
                    self.mlflow.create_experiment(candidate, self._artifact_root, tags)
                experiment = self.mlflow.get_experiment_by_name(candidate)
            if experiment and experiment.lifecycle_stage == "active":
                return experiment

    def _set_running(self, run: Any) -> None:
        """Set a run's status to RUNNING, and list it among the runs that must be ended when this command stops."""
        self._open_runs.add(run.info.run_id)
        if run.info.status != "RUNNING":
            self.mlflow.update_run(run.info.run_id, status="RUNNING")

    def _end_runs(self, run_ids: Iterable[str], status: str) -> None:
        """Give this status to those of the runs that are RUNNING, except to trials that are only being repeated."""
        for run_id in run_ids:
            run = self.find(run_id)
            if not (run and run.info.status == "RUNNING" and run.info.lifecycle_stage == "active"):
                continue
            if run.data.tags.get(KIND) == "trial" and LIVE not in run.data.tags:
                self._end_repeat(run)
            else:
                self.mlflow.set_terminated(run_id, status)

    def _end_repeat(self, trial: Any) -> None:
        """Give a trial that was being repeated its own status and end time back. Its result stands in any case."""
        run_id = trial.info.run_id
        if trial.data.tags.get(NOTE) == REPEAT_NOTE:
            for tag in trial.data.tags.keys() & {NOTE, NOTE_HASH}:
                self.mlflow.delete_tag(run_id, tag)
        self.mlflow.set_terminated(run_id, "FINISHED", trial.info.end_time)
        self._open_runs.ids.discard(run_id)

    def _missing_points(self, run: Any, curves: Mapping[str, Mapping[int, float]]) -> dict[str, dict[int, float]]:
        """Return the points of these curves, by metric and step, that a run does not have yet."""
        missing = {}
        for name, curve in curves.items():
            logged = self.curve(run.info.run_id, name) if name in run.data.metrics else {}
            missing[name] = {step: value for step, value in curve.items() if step not in logged}
        return missing

    def _log_files(self, run: Any, content: Path | ModelParts) -> None:
        """Upload a folder or a model as a run's artifacts, unless they are all there already.

        A model that has a name is also listed in MLflow's Models tab.
        """
        from pipeline.tracking import files

        files.ensure_artifacts(self.mlflow, run, content)
        if isinstance(content, ModelParts) and content.name:
            with ignore_mlflow_errors("ENDPOINT_NOT_FOUND"):  # a server from before MLflow 3
                files.ensure_logged_model(self.mlflow, run.info.run_id, content)


def missing_params(run: Any, params: Mapping[str, str]) -> dict[str, str]:
    """Return the params that a run does not have yet, since MLflow does not allow a logged param to be changed."""
    return {name: value for name, value in params.items() if name not in run.data.params}
