"""A study in MLflow: a parent run, a child for each trial, and under a finalist its runs on further seeds."""

import dataclasses
import math
import time
from collections.abc import Iterable, Sequence
from concurrent.futures import Future

from pipeline.analysis.outcomes import Run, Study, Tuning
from pipeline.config.parsing import as_plain
from pipeline.config.specs import EXTENT_KEYS, StudySpec
from pipeline.tracking.client import Client
from pipeline.tracking.dashboard import study_view
from pipeline.tracking.entries import LOGARITHM, EntryBuilder, parent_entry
from pipeline.tracking.models import model_of
from pipeline.tracking.recorder import Recorder
from pipeline.tracking.schema import Entry, Group, Written
from tasks.problem import Problem

_SECONDS_BETWEEN_WRITES = 1.0  # a transaction costs as much as dozens of trials in it
_TRIALS, _BEST = "pipeline.trials", "pipeline.best_run"


class StudyRecord:
    """Takes every trial of the study in order. MLflow gets those that it does not have yet."""

    def __init__(
        self, recorder: Recorder, problem: Problem, spec: StudySpec, key: str, computation: str, in_logs: Sequence[str]
    ) -> None:
        self._recorder, self._problem, self._spec, self._key = recorder, problem, spec, key
        self._builder, self._on_log_scales = EntryBuilder(problem, spec.run), in_logs
        self._unwritten: list[Entry] = []
        self._writes: list[Future[Written]] = []
        self._count, self._written_at = 0, time.monotonic()
        # A param cannot change, and a study can grow.
        search = {key: value for key, value in as_plain(spec.search).items() if key not in EXTENT_KEYS}
        task, optimizer, data = spec.run.task.name, spec.run.optimizer.name, problem.data
        tags = {"task": task, "optimizer": optimizer, "data": data.source, "data_hash": data.fingerprint}
        config = as_plain(spec.run) | {"search": search}
        parent = parent_entry("study", key, f"{optimizer} study", config, computation, has_logarithms=True, **tags)
        self._group = Group(task, parent)
        recorder.call(Client.prepare, task)

    def add(self, trials: Iterable[Run]) -> None:
        self._recorder.check()
        for trial in trials:
            self._unwritten.append(self._trial_entry(self._count, trial))
            self._count += 1
        if self._unwritten and time.monotonic() - self._written_at >= _SECONDS_BETWEEN_WRITES:
            self.flush()

    def flush(self) -> Future[Written]:
        entries, self._unwritten, self._written_at = self._unwritten, [], time.monotonic()
        return self._write(entries)

    def add_repeats(self, kind: str, runs: Sequence[tuple[int, Run]]) -> None:
        """Runs of trials' settings on other seeds, each with its trial's number. The trials have been flushed."""
        entries = []
        for number, run in runs:
            name = f"{self._trial_name(number)}, {kind} on seed {run.seed}"
            entry = self._builder.entry(kind, self._repeat_key(kind, number, run), name, run)
            entries.append(dataclasses.replace(entry, under=self._trial_key(number)))
        self._write(entries)

    def add_model(self, number: int, best: Run) -> None:
        """The best trial's weights and its further curves."""
        self._write([dataclasses.replace(self._trial_entry(number, best), files=model_of(self._problem, best))])

    def finish(self, tuning: Tuning, with_view: bool) -> Tuning:
        """The tuning with its run IDs, once all is written."""
        written, study = self._writes[-1].result(), tuning.study
        ids = {key: run_id for each in self._writes for key, run_id in each.result().children.items()}
        trials = tuple(_with_id(trial, ids[self._trial_key(number)]) for number, trial in enumerate(study.trials))
        best = study.best and _with_id(study.best, trials[study.ranking[0]].run_id)
        study = dataclasses.replace(study, run_id=written.run_id, trials=trials, best=best)
        logarithms = self._on_log_scales if "pipeline.has_logarithms" in written.tags else ()
        view = study_view(written.run_id, [LOGARITHM * (name in logarithms) + name for name in study.searched])
        self._recorder.call(Client.finish, self._group, _outcome(study, written), view if with_view else None).result()
        number = study.choice.number if study.choice else 0
        reruns = tuple(_with_id(run, ids[self._repeat_key("check", number, run)]) for run in tuning.reruns)
        return dataclasses.replace(tuning, study=study, reruns=reruns)

    def _write(self, entries: Sequence[Entry]) -> Future[Written]:
        self._writes.append(future := self._recorder.call(Client.write, self._group, entries))
        return future

    def _trial_key(self, number: int) -> str:
        return f"{self._key}/{number}"

    def _repeat_key(self, kind: str, number: int, run: Run) -> str:
        return f"{self._trial_key(number)}/{kind}/{run.seed}"

    def _trial_name(self, number: int) -> str:
        return f"{self._spec.run.optimizer.name} trial {number}"

    def _trial_entry(self, number: int, trial: Run) -> Entry:
        """MLflow's parallel coordinates have no log scale, so they are given logarithms to draw."""
        entry = self._builder.entry("trial", self._trial_key(number), self._trial_name(number), trial, trial=number)
        logarithms = {LOGARITHM + name: f"{math.log10(trial.params[name]):.3f}" for name in self._on_log_scales}
        return dataclasses.replace(entry, params=entry.params | logarithms)


def _outcome(study: Study, written: Written) -> Entry:
    """A comparison may use only the first trials of a longer study, whose tags then stay."""
    count, objective = len(study.trials), study.best.trajectory.final() if study.best else None
    tags = {_TRIALS: str(count), _BEST: study.best.run_id if study.best else ""}
    metrics = {} if objective is None else {"best_objective": {count: objective}}
    return Entry(tags=tags if count >= int(written.tags.get(_TRIALS) or 0) else {}, metrics=metrics)


def _with_id(run: Run, run_id: str) -> Run:
    return dataclasses.replace(run, run_id=run_id)
