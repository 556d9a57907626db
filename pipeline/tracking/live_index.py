"""The live runs in MLflow: those that show a run in progress, until the record of its result takes them over."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from pipeline.tracking.run_writers import MlflowWriter
from pipeline.tracking.schema import KEY, LIVE, Curves, Entry, LiveUpdate

_OUTPUT_FILE = "output.log"  # the artifact with a run's stdout and stderr


class _LiveRun(NamedTuple):
    """An MLflow run that shows a training run whose result has not been recorded yet."""

    run_id: str
    has_failed: bool


class LiveIndex:
    """The live runs that a client knows of, by key, with the operations on them.

    Args:
        mlflow: MLflow's client.
        writer: creates and changes runs.
        search: returns the active runs of some experiments whose tag has a value, as `Client.search` does.
    """

    def __init__(self, mlflow: Any, writer: MlflowWriter, search: Callable[[list[str], str, str], list[Any]]) -> None:
        self._mlflow = mlflow
        self._writer = writer
        self._search = search
        self._by_key: dict[str, _LiveRun] = {}
        self._searched_experiments: set[str] = set()

    @property
    def run_ids(self) -> set[str]:
        """The IDs of the known live runs, which show training runs whose results are not recorded yet."""
        return {live.run_id for live in self._by_key.values()}

    def remember(self, runs: Iterable[Any]) -> None:
        """Index those of these MLflow runs that are live, meaning that their results are not recorded yet."""
        for run in runs:
            if LIVE in run.data.tags:
                self._by_key[run.data.tags[KEY]] = _LiveRun(run.info.run_id, run.info.status == "FAILED")

    def look_in(self, experiment_id: str) -> None:
        """Index the live runs (those with no result yet) that earlier commands left in an experiment.

        Each experiment is searched only once.
        """
        if experiment_id not in self._searched_experiments:
            self._searched_experiments.add(experiment_id)
            self.remember(self._search([experiment_id], LIVE, "true"))

    def update(self, experiment: Any, update: LiveUpdate) -> str:
        """Create or update the MLflow run that shows a training run in progress, and return its ID.

        Any printed output is uploaded as an artifact. If a failed run is being retried, the retry gets a new MLflow
        run, and the failed one is kept under another key.
        """
        entry = update.entry
        live = self._by_key.get(entry.key)
        if live and not live.has_failed:
            run_id = live.run_id
            self._writer.update(run_id, entry, update.withdrawn)
        else:
            if live:
                self._writer.set_aside(live.run_id, entry.key)
            (run_id,) = self._writer.create(experiment, [entry])
        self._by_key[entry.key] = _LiveRun(run_id, has_failed=entry.status == "FAILED")
        if update.output:
            output = update.output.path.read_bytes()[update.output.start :]
            self._mlflow.log_text(run_id, output.decode(errors="replace"), _OUTPUT_FILE)
        return run_id

    def append_points(self, key: str, curves: Curves) -> None:
        """Add new metric values to the MLflow run with this key, which `update` must have created."""
        self._writer.append_points(self._by_key[key].run_id, curves)

    def take_over(self, experiment_id: str, entry: Entry) -> str | None:
        """Record a result in the live run that showed its training in progress, and return that run's ID.

        `entry.live_key` names the live run. The answer is None, and the caller must create a run, if there is no such
        live run, or if only one of the two has failed, which means that they are different attempts.
        """
        if not entry.live_key:
            return None
        if entry.live_key not in self._by_key:
            self.look_in(experiment_id)
        live = self._by_key.get(entry.live_key)
        if not live or live.has_failed != (entry.status == "FAILED"):
            return None
        self._writer.update(live.run_id, entry, old_tag=LIVE)
        del self._by_key[entry.live_key]
        return live.run_id
