"""The two ways of creating and changing a training run in MLflow: through its client, or straight in SQLite.

Both do the same, except that only the second can delete points, for which MLflow has no call.
"""

import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pipeline.tracking import database
from pipeline.tracking.schema import KEY, Curves, Entry


class MlflowWriter:
    """The writer that uses only `MlflowClient`, and so works with any server or database."""

    def __init__(self, mlflow: Any) -> None:
        self._mlflow = mlflow

    def create(self, experiment: Any, entries: Sequence[Entry]) -> list[str]:
        """Create a run for each entry, and return their IDs in the same order."""
        run_ids = []
        for entry in entries:
            run = self._mlflow.create_run(experiment.experiment_id, entry.start_ms, entry.tags, entry.name)
            self.log_batch(run.info.run_id, entry.metrics, entry.params, tags={})
            if entry.status != "RUNNING":
                self._mlflow.set_terminated(run.info.run_id, entry.status, entry.end_ms)
            run_ids.append(run.info.run_id)
        return run_ids

    def append_points(self, run_id: str, curves: Curves) -> None:
        """Log metric values to a run. The caller must pass only values that are new."""
        self.log_batch(run_id, curves, params={}, tags={})

    def update(self, run_id: str, entry: Entry, withdrawn: Sequence[Curves] = (), old_tag: str = "") -> None:
        """Set a run's name, tags, status and end time from `entry`, and add the params and metric values it lacks.

        Args:
            run_id: the run to change.
            entry: what the run should contain.
            withdrawn: metric values that no longer count, such as those of an interrupted attempt. MLflow cannot
                delete them, so a different value at the same step is logged too, and readers take the later one.
            old_tag: the name of a tag to delete.
        """
        run = self._mlflow.get_run(run_id)
        redone = {(name, step) for curves in withdrawn for name, curve in curves.items() for step in curve}
        points = {}
        for name, curve in entry.metrics.items():
            logged = read_curve(self._mlflow, run_id, name) if name in run.data.metrics else {}
            # "seconds" differs in every attempt, so it is not logged a second time.
            points[name] = {
                step: value
                for step, value in curve.items()
                if step not in logged or (value != logged[step] and (name, step) in redone and name != "seconds")
            }
        params = {name: value for name, value in entry.params.items() if name not in run.data.params}
        self.log_batch(run_id, points, params, dict(entry.tags.items() - run.data.tags.items()))
        if entry.name != run.info.run_name:
            self._mlflow.update_run(run_id, name=entry.name)
        if entry.status != "RUNNING":
            self._mlflow.set_terminated(run_id, entry.status, entry.end_ms)
        elif run.info.status != "RUNNING":
            self._mlflow.update_run(run_id, status="RUNNING")
        if old_tag in run.data.tags:
            self._mlflow.delete_tag(run_id, old_tag)

    def set_aside(self, run_id: str, key: str) -> None:
        """Change a failed run's key tag, so that a retry can take the key while the failed run stays in MLflow."""
        self._mlflow.set_tag(run_id, KEY, f"{key}/failed/{run_id}")

    def log_batch(self, run_id: str, metrics: Curves, params: Mapping[str, str], tags: Mapping[str, str]) -> None:
        """Log metrics by step, params and tags to a run in one call, unless there is nothing to log."""
        from mlflow.entities import Metric, Param, RunTag

        now = int(time.time() * 1000)
        points = []
        for name, curve in metrics.items():
            points += [Metric(name, value, now, step) for step, value in curve.items()]
        if points or params or tags:
            param_entities = [Param(name, value) for name, value in params.items()]
            tag_entities = [RunTag(name, value) for name, value in tags.items()]
            self._mlflow.log_batch(run_id, points, param_entities, tag_entities, synchronous=True)


class SqliteWriter(MlflowWriter):
    """The writer for a store's own database, which takes one transaction where MLflow's client takes many."""

    def __init__(self, mlflow: Any, path: Path) -> None:
        super().__init__(mlflow)
        self._path = path

    def create(self, experiment: Any, entries: Sequence[Entry]) -> list[str]:
        return database.insert_runs(self._path, experiment.experiment_id, experiment.artifact_location, entries)

    def append_points(self, run_id: str, curves: Curves) -> None:
        with database.transaction(self._path) as connection:
            database.add_points(connection, run_id, curves)

    def update(self, run_id: str, entry: Entry, withdrawn: Sequence[Curves] = (), old_tag: str = "") -> None:
        """Make a run match `entry`, after deleting the `withdrawn` metric values and the tag named `old_tag`."""
        database.update_run(self._path, run_id, entry, withdrawn, old_tag)


def read_curve(mlflow: Any, run_id: str, name: str) -> dict[int, float]:
    """Return the values of a run's metric by step. Where a step was logged twice, the later value counts."""
    history = sorted(mlflow.get_metric_history(run_id, name), key=lambda metric: metric.timestamp)
    return {metric.step: metric.value for metric in history}
