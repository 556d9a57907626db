"""A study in MLflow: a parent run, with a child for each trial."""

import queue
from collections.abc import Iterable
from typing import TYPE_CHECKING

from pipeline.outcomes import Run, Study
from pipeline.specs import StudySpec, as_plain
from pipeline.tracking.dashboard import save_study_view
from pipeline.tracking.model import log_model
from pipeline.tracking.recorder import Recorder
from pipeline.tracking.records import Record, RunRecords, group_record
from tasks.problem import Problem

if TYPE_CHECKING:
    from pipeline.tracking.tracker import Tracker

_MOST_TRIALS_PER_WRITE = 500  # another command may be waiting for the database


class StudyRecord:
    """Takes every trial of the study in order, and writes those that MLflow does not have yet."""

    def __init__(self, recorder: Recorder, problem: Problem, spec: StudySpec, key: str) -> None:
        self._recorder, self._problem, self._spec, self._key = recorder, problem, spec, key
        self._records = RunRecords(problem, spec.run)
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
        parent = group_record("study", key, f"{optimizer} study", config, **tags)
        self._group = recorder.call(lambda tracker: tracker.open_group(task, parent))

    def add(self, trials: Iterable[Run]) -> None:
        self._recorder.check()
        for trial in trials:
            self._unwritten.put((self._count, trial))
            self._count += 1
        self._recorder.call(self._write_trials)

    def finish(self, study: Study) -> tuple[str, list[str]]:
        """The run IDs of the parent and of the trials, once all is written."""
        self._recorder.call(lambda tracker: self._write_outcome(tracker, study)).result()
        group = self._group.result()
        return group.run_id, [group.children[self._trial_key(number)] for number in range(self._count)]

    def _write_trials(self, tracker: "Tracker") -> None:
        """All that have piled up, so the writes get larger when they fall behind."""
        while waiting := min(self._unwritten.qsize(), _MOST_TRIALS_PER_WRITE):
            records = [self._trial_record(*self._unwritten.get()) for _ in range(waiting)]
            tracker.add_children(self._group.result(), records)

    def _write_outcome(self, tracker: "Tracker", study: Study) -> None:
        group = self._group.result()
        winner = group.children[self._trial_key(study.ranking[0])] if study.best else ""
        outcome = {"pipeline.trials": str(len(study.trials)), "pipeline.best_run": winner}
        if group.finished and outcome.items() <= group.tags.items():
            return
        if study.best:
            tracker.complete(winner, self._trial_record(study.ranking[0], study.best))
            if study.best.trajectory.weights is not None:
                log_model(tracker.client, winner, self._problem, study.best.trajectory.weights)
            if (objective := study.best.trajectory.final()) is not None:
                tracker.complete(
                    group.run_id, Record("", {}, metrics={"best_objective": {len(study.trials): objective}})
                )
        save_study_view(tracker.client, group.experiment.experiment_id, group.run_id, study.searched)
        tracker.finish(group, outcome)

    def _trial_key(self, number: int) -> str:
        return f"{self._key}/{number}"

    def _trial_record(self, number: int, trial: Run) -> Record:
        name = f"{self._spec.run.optimizer.name} trial {number}"
        return self._records.record("trial", self._trial_key(number), name, trial, trial=number)
