"""A study in MLflow: a parent run, with a child for each trial."""

import queue
from collections.abc import Iterable
from typing import TYPE_CHECKING

from pipeline.analysis.outcomes import Run, Study
from pipeline.config.parsing import as_plain
from pipeline.config.specs import StudySpec
from pipeline.tracking.background import TrackingThread
from pipeline.tracking.dashboard import save_study_view
from pipeline.tracking.entries import Entry, EntryBuilder, parent_entry
from pipeline.tracking.model import log_model
from tasks.problem import Problem

if TYPE_CHECKING:
    from pipeline.tracking.client import Client

_MOST_TRIALS_PER_WRITE = 500  # another command may be waiting for the database


class StudyRecord:
    """Takes every trial of the study in order, and writes those that MLflow does not have yet."""

    def __init__(self, tracking: TrackingThread, problem: Problem, spec: StudySpec, key: str) -> None:
        self._tracking, self._problem, self._spec, self._key = tracking, problem, spec, key
        self._builder = EntryBuilder(problem, spec.run)
        self._unwritten: queue.SimpleQueue[tuple[int, Run]] = queue.SimpleQueue()
        self._count = 0
        config = as_plain(spec.run) | {"search": as_plain(spec.search)}
        del config["search"]["trials"]  # it can grow, and a param cannot change
        task, optimizer = spec.run.task.name, spec.run.optimizer.name
        tags = {
            "task": task,
            "optimizer": optimizer,
            "data": problem.data.source,
            "data_hash": problem.data.fingerprint,
        }
        parent = parent_entry("study", key, f"{optimizer} study", config, **tags)
        self._group = tracking.call(lambda client: client.open_group(task, parent))

    def add(self, trials: Iterable[Run]) -> None:
        self._tracking.check()
        for trial in trials:
            self._unwritten.put((self._count, trial))
            self._count += 1
        self._tracking.call(self._write_trials)

    def finish(self, study: Study) -> tuple[str, list[str]]:
        """The run IDs of the parent and of the trials, once all is written."""
        self._tracking.call(lambda client: self._write_outcome(client, study)).result()
        group = self._group.result()
        return group.run_id, [group.children[self._trial_key(number)] for number in range(self._count)]

    def _write_trials(self, client: "Client") -> None:
        """All that have piled up, so the writes get larger when they fall behind."""
        while waiting := min(self._unwritten.qsize(), _MOST_TRIALS_PER_WRITE):
            entries = [self._trial_entry(*self._unwritten.get()) for _ in range(waiting)]
            client.add_children(self._group.result(), entries)

    def _write_outcome(self, client: "Client", study: Study) -> None:
        group = self._group.result()
        winner = group.children[self._trial_key(study.ranking[0])] if study.best else ""
        outcome = {"pipeline.trials": str(len(study.trials)), "pipeline.best_run": winner}
        if group.finished and outcome.items() <= group.tags.items():
            return
        if study.best:
            client.complete(winner, self._trial_entry(study.ranking[0], study.best))
            if study.best.trajectory.weights is not None:
                log_model(client.mlflow, winner, self._problem, study.best.trajectory.weights)
            if (objective := study.best.trajectory.final()) is not None:
                client.complete(group.run_id, Entry("", {}, metrics={"best_objective": {len(study.trials): objective}}))
        save_study_view(client.mlflow, group.experiment.experiment_id, group.run_id, study.searched)
        client.finish(group, outcome)

    def _trial_key(self, number: int) -> str:
        return f"{self._key}/{number}"

    def _trial_entry(self, number: int, trial: Run) -> Entry:
        name = f"{self._spec.run.optimizer.name} trial {number}"
        return self._builder.entry("trial", self._trial_key(number), name, trial, trial=number)
