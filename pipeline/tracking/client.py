"""Reading and writing MLflow runs. Every write can be repeated after a crash without doubling anything."""

import contextlib
import itertools
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from mlflow import MlflowClient, MlflowException
from mlflow.entities import Metric, Param, RunTag
from mlflow.entities import Run as MlflowRun

from pipeline.storage.store import FORMAT
from pipeline.tracking import dashboard, database, model_format, relocation
from pipeline.tracking.connecting import usable
from pipeline.tracking.schema import GROUP, KEY, PARENT, Entry, Experiment, Group, ModelParts

_LONGEST_NAME = 240


class Client:
    def __init__(self, store: Path, tracking_uri: str | None, only_reads: bool = False) -> None:
        if home := database.store_of(tracking_uri):
            store, tracking_uri = home, None
        # A server says where artifacts go. With a mere file, MLflow would scatter them under the working folder.
        self._artifacts = (
            None if tracking_uri and not database.local_file(tracking_uri) else database.artifact_root(store)
        )
        self._bulk = None
        if not (tracking_uri or only_reads):
            path = database.prepare(store)
            relocation.follow_move(store)
            self._bulk = path if database.accepts_bulk(path) else None
        self.mlflow = MlflowClient(usable(tracking_uri) if tracking_uri else database.uri(store / database.FILE))
        self.mlflow.get_experiment_by_name("Default")  # fail now if it does not answer

    def experiment(self, name: str) -> Experiment:
        """An experiment deleted in the UI keeps its name until `mlflow gc`, so the next free name is taken."""
        for copy in itertools.count(1):
            candidate = name[:_LONGEST_NAME] + (f" ({copy})" if copy > 1 else "")
            found = self.mlflow.get_experiment_by_name(candidate) or self._create_experiment(candidate)
            if found.lifecycle_stage == "active":
                break
        return Experiment(found.experiment_id, found.artifact_location)

    def _create_experiment(self, name: str) -> Any:
        try:
            # Without the first tag the UI opens on its page for language models.
            tags = {"mlflow.experimentKind": "custom_model_development", relocation.OWN_EXPERIMENT: str(FORMAT)}
            self.mlflow.create_experiment(name, self._artifacts, tags)
        except MlflowException as error:
            if error.error_code != "RESOURCE_ALREADY_EXISTS":
                raise
        return self.mlflow.get_experiment_by_name(name)

    def open_group(self, experiment_name: str, entry: Entry) -> Group:
        """Find the parent run with this entry's key, or start it."""
        experiment = self.experiment(experiment_name)
        found = self._by_key(experiment, f"tags.`{KEY}` = '{entry.key}'").get(entry.key)
        run = found or self.mlflow.create_run(experiment.id, tags=entry.tags, run_name=entry.name)
        group = Group(experiment, run.info.run_id, run.data.tags, run.info.status == "FINISHED")
        if not group.finished:
            self._log(group.run_id, {}, {k: v for k, v in entry.params.items() if k not in run.data.params})
        if found:
            children = self._by_key(experiment, f"tags.`{PARENT}` = '{group.run_id}'")
            children |= self._by_key(experiment, f"tags.`{GROUP}` = '{group.run_id}'")
            group.children = {key: child.info.run_id for key, child in children.items()}
            group.unfinished = {key for key, child in children.items() if child.info.status != "FINISHED"}
        return group

    def add_runs(self, experiment: Experiment, entries: Sequence[Entry], tags: dict[str, str]) -> list[str]:
        if self._bulk:
            return database.add_runs(self._bulk, experiment.id, experiment.artifacts, entries, tags)
        run_ids = []
        for entry in entries:
            run = self.mlflow.create_run(experiment.id, tags=tags | entry.tags, run_name=entry.name)
            self._log(run.info.run_id, entry.metrics, entry.params)
            self.mlflow.set_terminated(run.info.run_id)
            run_ids.append(run.info.run_id)
        return run_ids

    def complete(self, run_id: str, entry: Entry) -> None:
        """Add the params and the points that a run lacks."""
        stored = self.mlflow.get_run(run_id).data
        missing = {}
        for name, values in entry.metrics.items():
            present = self.curve(run_id, name) if name in stored.metrics else {}
            missing[name] = {step: value for step, value in values.items() if step not in present}
        self._log(run_id, missing, {k: v for k, v in entry.params.items() if k not in stored.params})

    def finish(self, run_id: str, tags: Mapping[str, str]) -> None:
        self.mlflow.log_batch(run_id, tags=[RunTag(*item) for item in tags.items()])
        self.mlflow.set_terminated(run_id)

    def add_files(self, run_id: str, folder: Path) -> None:
        self.mlflow.log_artifacts(run_id, str(folder))

    def add_model(self, run_id: str, parts: ModelParts) -> None:
        with tempfile.TemporaryDirectory() as folder:
            model_format.save(parts, Path(folder))
            self.add_files(run_id, Path(folder))

    def add_view(self, experiment: Experiment, run_id: str, view: str) -> None:
        self.mlflow.set_experiment_tag(experiment.id, dashboard.VIEW_TAG + run_id, view)

    def file(self, run_id: str, path: str) -> bytes | None:
        with tempfile.TemporaryDirectory() as folder, contextlib.suppress(MlflowException, OSError):
            return Path(self.mlflow.download_artifacts(run_id, path, folder)).read_bytes()
        return None

    def curve(self, run_id: str, name: str) -> dict[int, float]:
        """Of two values at one step, the later counts."""
        history = sorted(self.mlflow.get_metric_history(run_id, name), key=lambda metric: metric.timestamp)
        return {metric.step: metric.value for metric in history}

    def find(self, run_id: str) -> MlflowRun | None:
        try:
            return self.mlflow.get_run(run_id)
        except MlflowException as error:
            if error.error_code not in ("RESOURCE_DOES_NOT_EXIST", "INVALID_PARAMETER_VALUE"):
                raise
            return None

    def tags_by_key(self, key: str) -> list[dict[str, str]]:
        """Of each run with this key, in any experiment."""
        experiments = [each.experiment_id for each in every_page(self.mlflow.search_experiments)]
        found = self.mlflow.search_runs(experiments, f"tags.`{KEY}` = '{key}'") if experiments else []
        return [run.data.tags for run in found]

    def _by_key(self, experiment: Experiment, search: str) -> dict[str, MlflowRun]:
        runs: dict[str, MlflowRun] = {}
        found = every_page(lambda page_token: self._search(experiment, search, page_token))
        for run in sorted(found, key=lambda run: (run.info.status != "FINISHED", run.info.start_time)):
            is_double = runs.setdefault(run.data.tags.get(KEY, run.info.run_id), run) is not run
            # An empty one is from a request that was retried after it had arrived. Any other, a user has restored.
            if is_double and run.info.status != "FINISHED" and not (run.data.params or run.data.metrics):
                self.mlflow.delete_run(run.info.run_id)
        return runs

    def _search(self, experiment: Experiment, search: str, page_token: str | None) -> Any:
        return self.mlflow.search_runs([experiment.id], search, max_results=20_000, page_token=page_token)

    def _log(self, run_id: str, metrics: Mapping[str, Mapping[int, float]], params: Mapping[str, str]) -> None:
        now = int(time.time() * 1000)
        points = [Metric(name, value, now, step) for name, values in metrics.items() for step, value in values.items()]
        self.mlflow.log_batch(run_id, points, [Param(*item) for item in params.items()], synchronous=True)


def every_page(search: Callable[..., Any]) -> Iterator[Any]:
    token = None
    while True:
        page = search(page_token=token)
        yield from page
        if not (token := page.token):
            return
