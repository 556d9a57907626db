"""Reading and writing MLflow runs. Every write can be repeated after a crash without doubling anything.

MLflow is imported only once there is a client, so that a process can name these methods without it.
"""

import contextlib
import dataclasses
import itertools
import json
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from pipeline.storage import addresses
from pipeline.storage.store import FORMAT
from pipeline.tracking import dashboard, database, relocation
from pipeline.tracking.connecting import usable
from pipeline.tracking.schema import COMPUTATION, GROUP, KEY, PARENT, Entry, Group, ModelParts, Written

_LONGEST_NAME = 240
_MOST_RUNS_PER_WRITE = 500  # another command may be waiting for the database
_FILES = "pipeline.files"  # the sizes of those that we gave the run, by path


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
            if entry.key in opened.unfinished or entry.files:
                self._complete(opened.children[entry.key], entry)
                opened.unfinished.discard(entry.key)
        ids = {entry.key: opened.children[entry.key] for entry in children}
        return Written(opened.parent.info.run_id, dict(opened.parent.data.tags), ids)

    def finish(self, group: Group, outcome: Entry, view: str | None = None) -> str:
        """Give the parent what is known only at the end. Returns its run ID."""
        opened = self._open(group)
        run_id = opened.parent.info.run_id
        if view and dashboard.VIEW_TAG + run_id not in opened.experiment.tags:
            self.mlflow.set_experiment_tag(opened.experiment.experiment_id, dashboard.VIEW_TAG + run_id, view)
        self._complete(run_id, outcome, outcome.tags)
        del self._groups[group.token]
        return run_id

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
        with _ignoring("RESOURCE_DOES_NOT_EXIST", "INVALID_PARAMETER_VALUE"):
            return self.mlflow.get_run(run_id)

    def tags_by_key(self, key: str) -> list[dict[str, str]]:
        """Of each run with this key, in any experiment."""
        experiments = [each.experiment_id for each in every_page(self.mlflow.search_experiments)]
        found = self.mlflow.search_runs(experiments, f"tags.`{KEY}` = '{key}'") if experiments else []
        return [run.data.tags for run in found]

    def _experiment(self, name: str) -> Any:
        """An experiment deleted in the UI keeps its name until `mlflow gc`, so the next free name is taken."""
        for copy in itertools.count(1):
            candidate = name[:_LONGEST_NAME] + (f" ({copy})" if copy > 1 else "")
            if not (found := self.mlflow.get_experiment_by_name(candidate)):
                # Without the first tag the UI opens on its page for language models.
                tags = {"mlflow.experimentKind": "custom_model_development", relocation.OWN_EXPERIMENT: str(FORMAT)}
                with _ignoring("RESOURCE_ALREADY_EXISTS"):
                    self.mlflow.create_experiment(candidate, self._artifacts, tags)
                found = self.mlflow.get_experiment_by_name(candidate)
            if found and found.lifecycle_stage == "active":
                return found

    def _open(self, group: Group) -> _OpenGroup:
        """Find the parent run of this key and computation, or start it."""
        if group.token not in self._groups:
            experiment, entry = self._experiment(group.experiment), group.parent
            same = self._search(experiment, KEY, entry.key)
            same = [run for run in same if run.data.tags.get(COMPUTATION) == entry.tags.get(COMPUTATION)]
            children: dict[str, Any] = {}
            if run := self._by_key(same).get(entry.key):
                for tag in (PARENT, GROUP):
                    children |= self._by_key(self._search(experiment, tag, run.info.run_id))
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

        experiment, entries = opened.experiment, list(map(placed, entries))
        if self._bulk:
            run_ids = database.add_runs(self._bulk, experiment.experiment_id, experiment.artifact_location, entries)
            opened.children.update(zip((entry.key for entry in entries), run_ids, strict=True))
            return
        for entry in entries:
            run_id = self.mlflow.create_run(experiment.experiment_id, tags=entry.tags, run_name=entry.name).info.run_id
            self._log(run_id, entry.metrics, entry.params, {})
            self.mlflow.set_terminated(run_id)
            opened.children[entry.key] = run_id

    def _complete(self, run_id: str, entry: Entry, tags: Mapping[str, str] | None = None) -> None:
        """Add the params, points and files that a run lacks, set these tags, and end it."""
        run, points = self.mlflow.get_run(run_id), {}
        for name, values in entry.metrics.items():
            present = self.curve(run_id, name) if name in run.data.metrics else {}
            points[name] = {step: value for step, value in values.items() if step not in present}
        params = {name: value for name, value in entry.params.items() if name not in run.data.params}
        is_open = run.info.status == "RUNNING"
        self._log(run_id, points, params if is_open else {}, dict((tags or {}).items() - run.data.tags.items()))
        if entry.files and not self._has_files(run, entry.files):
            self._add_files(run_id, entry.files)
        if is_open:
            self.mlflow.set_terminated(run_id)

    def _has_files(self, run: Any, files: Path | ModelParts) -> bool:
        sizes = dict(self._sizes(run.info.run_id))
        if _FILES in run.data.tags:
            return json.loads(run.data.tags[_FILES]).items() <= sizes.items()
        names = {path.name for path in files.iterdir()} if isinstance(files, Path) else {"weights.npy", "model"}
        return names <= {path.partition("/")[0] for path in sizes}

    def _sizes(self, run_id: str, folder: str | None = None) -> Iterator[tuple[str, int]]:
        for each in self.mlflow.list_artifacts(run_id, folder):
            yield from self._sizes(run_id, each.path) if each.is_dir else [(each.path, each.file_size or 0)]

    def _add_files(self, run_id: str, files: Path | ModelParts) -> None:
        """The list goes first, so that a crash leaves a run that is seen to lack some."""
        from pipeline.tracking import model_format

        with tempfile.TemporaryDirectory() as scratch:
            folder = files if isinstance(files, Path) else model_format.save(files, Path(scratch))
            paths = [path for path in folder.rglob("*") if path.is_file()]
            sizes = {path.relative_to(folder).as_posix(): path.stat().st_size for path in paths}
            self._log(run_id, {}, {}, {_FILES: json.dumps(sizes)})
            self.mlflow.log_artifacts(run_id, str(folder))

    def _search(self, experiment: Any, tag: str, value: str) -> list[Any]:
        ids, search = [experiment.experiment_id], f"tags.`{tag}` = '{value}'"
        return list(every_page(lambda **page: self.mlflow.search_runs(ids, search, max_results=20_000, **page)))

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
def _ignoring(*codes: str) -> Iterator[None]:
    from mlflow import MlflowException

    try:
        yield
    except MlflowException as error:
        if error.error_code not in codes:
            raise
