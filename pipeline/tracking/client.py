"""Reading and writing MLflow runs. Every write can be repeated after a crash without doubling anything.

MLflow is imported only once there is a client, so that a process can name these methods without it.
"""

import contextlib
import dataclasses
import functools
import itertools
import json
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from pipeline.storage import addresses
from pipeline.storage.store import FORMAT, digest
from pipeline.tracking import dashboard, database, relocation
from pipeline.tracking.connecting import usable
from pipeline.tracking.schema import (
    COMPUTATION,
    GROUP,
    KEY,
    LONGEST_NAME,
    NOTE,
    PARENT,
    Entry,
    Group,
    ModelParts,
    View,
    Written,
)

_MOST_RUNS_PER_WRITE = 500  # another command may be waiting for the database
_LONGEST_NOTE = 8000
_OUR_NOTE = "pipeline.note"  # the hash of the description that we wrote


@dataclasses.dataclass
class _OpenGroup:
    experiment: Any
    parent: Any
    children: dict[str, str]  # run IDs by key
    unfinished: set[str]  # the keys of those that a crash cut short


class Client:
    def __init__(self, store: Path, tracking_uri: str | None, only_reads: bool = False) -> None:
        from mlflow import MlflowClient

        addresses.guard(tracking_uri)
        store, tracking_uri = database.located(store, tracking_uri)
        # A server says where artifacts go. With a mere file, MLflow would scatter them under the working folder.
        self._artifacts = (
            None if tracking_uri and not database.local_file(tracking_uri) else database.artifact_root(store)
        )
        self._bulk = None
        if not (tracking_uri or only_reads):
            path = database.prepare(store)
            relocation.follow_move(store)
            self._bulk = path if database.accepts_bulk(path) else None
        self._groups: dict[uuid.UUID, _OpenGroup] = {}
        self.mlflow = MlflowClient(usable(tracking_uri) if tracking_uri else database.uri(store / database.FILE))
        self.mlflow.get_experiment_by_name("Default")  # fail now if it does not answer

    def write(self, group: Group, children: Sequence[Entry] = ()) -> Written:
        """Add the runs that MLflow lacks. One that is nested under another comes in a later call than that."""
        opened = self._open(group)
        new = list({entry.key: entry for entry in children if entry.key not in opened.children}.values())
        for start in range(0, len(new), _MOST_RUNS_PER_WRITE):
            self._add(opened, new[start : start + _MOST_RUNS_PER_WRITE])
        for entry in children:
            if entry.key in opened.unfinished:
                self.amend(opened.children[entry.key], dataclasses.replace(entry, tags={}))
                opened.unfinished.discard(entry.key)
        ids = {entry.key: opened.children[entry.key] for entry in children}
        return Written(opened.experiment.experiment_id, opened.parent.info.run_id, dict(opened.parent.data.tags), ids)

    def finish(self, group: Group, outcome: Entry) -> str:
        """Give the parent what is known only at the end. Returns its run ID."""
        run_id = self._open(group).parent.info.run_id
        self.amend(run_id, outcome)
        del self._groups[group.token]
        return run_id

    def amend(self, run_id: str, entry: Entry) -> None:
        """Add what a run lacks of this, set its tags, and end it. A description that someone has edited stays."""
        run = self.mlflow.get_run(run_id)
        points = {}
        for name, values in entry.metrics.items():
            present = self.curve(run_id, name) if name in run.data.metrics else {}
            points[name] = {step: value for step, value in values.items() if step not in present}
        stored = run.data.tags
        tags = dict(entry.tags)
        is_open = run.info.status == "RUNNING"
        if entry.note and (NOTE not in stored or digest(stored[NOTE])[:16] == stored.get(_OUR_NOTE)):
            note = entry.note if len(entry.note) <= _LONGEST_NOTE else entry.note[:_LONGEST_NOTE].rpartition("\n")[0]
            tags |= {NOTE: note, _OUR_NOTE: digest(note)[:16]}
        params = {name: value for name, value in entry.params.items() if is_open and name not in run.data.params}
        self._log(run_id, points, params, tags := dict(tags.items() - stored.items()))
        if entry.files:
            from pipeline.tracking import files

            files.complete_files(self.mlflow, run, entry.files)
            if isinstance(entry.files, ModelParts) and entry.files.name:
                with ignoring("ENDPOINT_NOT_FOUND"):  # a server from before MLflow 3
                    files.list_model(self.mlflow, run_id, entry.files)
        if entry.view:
            experiment = self.mlflow.get_experiment(run.info.experiment_id)
            self.set_view(experiment.experiment_id, run_id, entry.view, experiment.tags)
        if is_open or tags.keys() - {NOTE, _OUR_NOTE}:  # the time of its end is that of its last change
            self.mlflow.set_terminated(run_id, entry.status if is_open else run.info.status)

    def set_view(self, experiment_id: str, key: str, view: View, experiment_tags: Mapping[str, str]) -> None:
        stored = json.loads(experiment_tags.get(dashboard.VIEW_TAG + key, "{}"))
        if stored.get("state") != (state := json.dumps(view.state)):
            content = {"name": view.name[:LONGEST_NAME], "createdAt": int(1000 * time.time()), "state": state}
            self.mlflow.set_experiment_tag(experiment_id, dashboard.VIEW_TAG + key, json.dumps(content))

    def rename(self, run_id: str, old: str, new: str) -> None:
        """Unless someone has deleted it, or given it a name of their own."""
        if (run := self.find(run_id)) and (run.info.run_name, run.info.lifecycle_stage) == (old, "active"):
            self.mlflow.update_run(run_id, name=new)

    def tags(self, run_id: str) -> dict[str, str]:
        return dict(self.mlflow.get_run(run_id).data.tags)

    def search(self, experiment_ids: list[str], tag: str, value: str) -> list[Any]:
        find = functools.partial(
            self.mlflow.search_runs, experiment_ids, f"tags.`{tag}` = '{value}'", max_results=20_000
        )
        return list(every_page(find)) if experiment_ids else []

    def prepare(self, experiment: str) -> None:
        """Meet now what would keep runs from being recorded there."""
        self._experiment(experiment)

    def file(self, run_id: str, path: str) -> bytes | None:
        from mlflow import MlflowException

        with tempfile.TemporaryDirectory() as folder, contextlib.suppress(MlflowException, OSError):
            return Path(self.mlflow.download_artifacts(run_id, path, folder)).read_bytes()
        return None

    def curve(self, run_id: str, name: str) -> dict[int, float]:
        """Of two values at one step, the later counts."""
        history = sorted(self.mlflow.get_metric_history(run_id, name), key=lambda metric: metric.timestamp)
        return {metric.step: metric.value for metric in history}

    def find(self, run_id: str) -> Any:
        with ignoring("RESOURCE_DOES_NOT_EXIST", "INVALID_PARAMETER_VALUE"):
            return self.mlflow.get_run(run_id)

    def tags_by_key(self, key: str) -> list[dict[str, str]]:
        """Of each run with this key, in any experiment."""
        experiments = [each.experiment_id for each in every_page(self.mlflow.search_experiments)]
        return [run.data.tags for run in self.search(experiments, KEY, key)]

    def _experiment(self, name: str) -> Any:
        """An experiment deleted in the UI keeps its name until `mlflow gc`, so the next free name is taken."""
        for copy in itertools.count(1):
            candidate = name[:LONGEST_NAME] + (f" ({copy})" if copy > 1 else "")
            if not (found := self.mlflow.get_experiment_by_name(candidate)):
                # Without the first tag the UI opens on its page for language models.
                tags = {"mlflow.experimentKind": "custom_model_development", relocation.OWN_EXPERIMENT: str(FORMAT)}
                with ignoring("RESOURCE_ALREADY_EXISTS"):
                    self.mlflow.create_experiment(candidate, self._artifacts, tags)
                found = self.mlflow.get_experiment_by_name(candidate)
            if found and found.lifecycle_stage == "active":
                return found

    def _open(self, group: Group) -> _OpenGroup:
        """Find the parent run of this key and computation, or start it."""
        if group.token not in self._groups:
            experiment = self._experiment(group.experiment)
            entry = group.parent
            same = self.search([experiment.experiment_id], KEY, entry.key)
            same = [run for run in same if run.data.tags.get(COMPUTATION) == entry.tags.get(COMPUTATION)]
            children: dict[str, Any] = {}
            if run := self._by_key(same).get(entry.key):
                for tag in (PARENT, GROUP):
                    children |= self._by_key(self.search([experiment.experiment_id], tag, run.info.run_id))
            else:
                run = self.mlflow.create_run(experiment.experiment_id, tags=entry.tags, run_name=entry.name)
            if run.info.status == "RUNNING":
                self._log(run.info.run_id, {}, {k: v for k, v in entry.params.items() if k not in run.data.params}, {})
            ids = {key: child.info.run_id for key, child in children.items()}
            unfinished = {key for key, child in children.items() if child.info.status == "RUNNING"}
            self._groups[group.token] = _OpenGroup(experiment, run, ids, unfinished)
        return self._groups[group.token]

    def _add(self, opened: _OpenGroup, entries: Sequence[Entry]) -> None:
        def placed(entry: Entry) -> Entry:
            top = opened.parent.info.run_id
            place = {PARENT: opened.children[entry.under], GROUP: top} if entry.under else {PARENT: top}
            return dataclasses.replace(entry, tags=entry.tags | place)

        experiment = opened.experiment
        entries = list(map(placed, entries))
        if self._bulk:
            run_ids = database.add_runs(self._bulk, experiment.experiment_id, experiment.artifact_location, entries)
            opened.children.update(zip((entry.key for entry in entries), run_ids, strict=True))
            return
        for entry in entries:
            run_id = self.mlflow.create_run(experiment.experiment_id, tags=entry.tags, run_name=entry.name).info.run_id
            self._log(run_id, entry.metrics, entry.params, {})
            self.mlflow.set_terminated(run_id, entry.status)
            opened.children[entry.key] = run_id

    def _by_key(self, found: Sequence[Any]) -> dict[str, Any]:
        runs: dict[str, Any] = {}
        for run in sorted(found, key=lambda run: (run.info.status == "RUNNING", run.info.start_time)):
            is_double = runs.setdefault(run.data.tags.get(KEY, run.info.run_id), run) is not run
            # An empty one is from a request that was retried after it had arrived. Any other, a user has restored.
            if is_double and run.info.status == "RUNNING" and not (run.data.params or run.data.metrics):
                self.mlflow.delete_run(run.info.run_id)
        return runs

    def _log(
        self,
        run_id: str,
        metrics: Mapping[str, Mapping[int, float]],
        params: Mapping[str, str],
        tags: Mapping[str, str],
    ) -> None:
        from mlflow.entities import Metric, Param, RunTag

        now = int(time.time() * 1000)
        points = [Metric(name, value, now, step) for name, values in metrics.items() for step, value in values.items()]
        if points or params or tags:
            batch = points, [Param(*item) for item in params.items()], [RunTag(*item) for item in tags.items()]
            self.mlflow.log_batch(run_id, *batch, synchronous=True)


def every_page(search: Callable[..., Any]) -> Iterator[Any]:
    token = None
    while True:
        page = search(page_token=token)
        yield from page
        if not (token := page.token):
            return


@contextlib.contextmanager
def ignoring(*codes: str) -> Iterator[None]:
    from mlflow import MlflowException

    try:
        yield
    except MlflowException as error:
        if error.error_code not in codes:
            raise
