"""A study in MLflow: a parent run, a child for each trial, and under a finalist its runs on further seeds."""

import dataclasses
import math
import queue
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from pipeline.analysis.outcomes import Run, Study
from pipeline.config.parsing import as_plain
from pipeline.config.specs import EXTENT_KEYS, StudySpec
from pipeline.tracking.background import TrackingThread
from pipeline.tracking.dashboard import study_view
from pipeline.tracking.entries import LOGARITHM, EntryBuilder, parent_entry
from pipeline.tracking.groups import add_children
from pipeline.tracking.model import log_model
from pipeline.tracking.schema import GROUP, PARENT, Entry, Group
from tasks.problem import Problem

if TYPE_CHECKING:
    from pipeline.tracking.client import Client

_MOST_TRIALS_PER_WRITE = 500  # another command may be waiting for the database
_SECONDS_BETWEEN_WRITES = 1.0  # a transaction costs as much as dozens of trials in it
_TRIALS, _BEST = "pipeline.trials", "pipeline.best_run"
_MODEL = "pipeline.model_run"  # the latest best trial to get its model; in the first release, that of _BEST


class StudyRecord:
    """Takes every trial of the study in order, and writes those that MLflow does not have yet."""

    def __init__(
        self, tracking: TrackingThread, problem: Problem, spec: StudySpec, key: str, on_log_scales: Sequence[str]
    ) -> None:
        self._tracking, self._problem, self._spec, self._key = tracking, problem, spec, key
        self._builder, self._on_log_scales = EntryBuilder(problem, spec.run), on_log_scales
        self._unwritten: queue.SimpleQueue[tuple[int, Run]] = queue.SimpleQueue()
        self._count, self._is_write_due = 0, False
        # A param cannot change, and a study can grow.
        search = {key: value for key, value in as_plain(spec.search).items() if key not in EXTENT_KEYS}
        task, optimizer = spec.run.task.name, spec.run.optimizer.name
        tags = {
            "task": task,
            "optimizer": optimizer,
            "data": problem.data.source,
            "data_hash": problem.data.fingerprint,
            "has_logarithms": True,
        }
        parent = parent_entry("study", key, f"{optimizer} study", as_plain(spec.run) | {"search": search}, **tags)
        self._group = tracking.call(lambda client: client.open_group(task, parent))

    def add(self, trials: Iterable[Run]) -> None:
        self._tracking.check()
        for trial in trials:
            self._unwritten.put((self._count, trial))
            self._count += 1
        if not self._is_write_due:
            self._is_write_due = True
            self._tracking.call_later(_SECONDS_BETWEEN_WRITES, self._write_trials)

    def add_repeats(self, kind: str, runs: Sequence[tuple[int, Run]]) -> None:
        """Runs of trials' settings on other seeds, each with its trial's number."""

        def write(client: "Client") -> None:
            self._write_trials(client)
            group, entries = self._group.result(), []
            for number, run in runs:
                if not group.lacks(self._repeat_key(kind, number, run)):
                    continue
                name = f"{self._trial_name(number)}, {kind} on seed {run.seed}"
                entry = self._builder.entry(kind, self._repeat_key(kind, number, run), name, run)
                place = {PARENT: group.children[self._trial_key(number)], GROUP: group.run_id}
                entries.append(dataclasses.replace(entry, tags=entry.tags | place))
            add_children(client, group, entries)

        self._tracking.call(write)

    def add_model(self, number: int, best: Run) -> None:
        """The best trial's weights and its further curves."""

        def write(client: "Client") -> None:
            self._write_trials(client)
            group = self._group.result()
            winner = group.children[self._trial_key(number)]
            if group.finished and _known(group)[_MODEL] == winner:
                return
            client.complete(winner, self._trial_entry(number, best))
            if best.trajectory.weights is not None:
                log_model(client, winner, self._problem, best.trajectory.weights)

        self._tracking.call(write)

    def wait(self) -> None:
        self._tracking.call(self._write_trials).result()

    def finish(self, study: Study, with_model: bool) -> Study:
        """The study with its run IDs, once all is written."""
        self._tracking.call(lambda client: self._write_outcome(client, study, with_model)).result()
        group = self._group.result()
        ids = [group.children[self._trial_key(number)] for number in range(self._count)]
        return dataclasses.replace(
            study,
            run_id=group.run_id,
            trials=tuple(dataclasses.replace(t, run_id=run_id) for t, run_id in zip(study.trials, ids, strict=True)),
            best=dataclasses.replace(study.best, run_id=ids[study.ranking[0]]) if study.best else None,
        )

    def with_ids(self, kind: str, number: int, runs: Sequence[Run]) -> list[Run]:
        """Repeats, after `finish`."""
        ids = self._group.result().children
        return [dataclasses.replace(run, run_id=ids[self._repeat_key(kind, number, run)]) for run in runs]

    def _write_trials(self, client: "Client") -> None:
        """All that have piled up."""
        self._is_write_due = False
        while waiting := min(self._unwritten.qsize(), _MOST_TRIALS_PER_WRITE):
            group, trials = self._group.result(), [self._unwritten.get() for _ in range(waiting)]
            lacking = [(number, trial) for number, trial in trials if group.lacks(self._trial_key(number))]
            add_children(client, group, [self._with_logarithms(*each) for each in lacking])

    def _write_outcome(self, client: "Client", study: Study, with_model: bool) -> None:
        self._write_trials(client)
        group = self._group.result()
        winner = group.children[self._trial_key(study.ranking[0])] if study.best else ""
        known = _known(group)
        outcome = {key: known.get(key, "") for key in (_TRIALS, _BEST, _MODEL)}
        # A comparison may use only the first trials of a longer study, whose record then stays.
        if len(study.trials) >= int(known.get(_TRIALS) or 0):
            outcome |= {_TRIALS: str(len(study.trials)), _BEST: winner}
        if with_model:
            outcome[_MODEL] = winner
        if group.finished and outcome.items() <= known.items():
            return
        if study.best and (objective := study.best.trajectory.final()) is not None:
            client.complete(group.run_id, Entry("", {}, metrics={"best_objective": {len(study.trials): objective}}))
        if with_model:
            logarithms = self._on_log_scales if "pipeline.has_logarithms" in group.tags else ()
            axes = [LOGARITHM + name if name in logarithms else name for name in study.searched]
            client.add_view(group.experiment, group.run_id, study_view(group.run_id, axes))
        client.finish(group.run_id, outcome)

    def _trial_key(self, number: int) -> str:
        return f"{self._key}/{number}"

    def _repeat_key(self, kind: str, number: int, run: Run) -> str:
        return f"{self._trial_key(number)}/{kind}/{run.seed}"

    def _trial_name(self, number: int) -> str:
        return f"{self._spec.run.optimizer.name} trial {number}"

    def _trial_entry(self, number: int, trial: Run) -> Entry:
        return self._builder.entry("trial", self._trial_key(number), self._trial_name(number), trial, trial=number)

    def _with_logarithms(self, number: int, trial: Run) -> Entry:
        """MLflow's parallel coordinates have no log scale, so they are given logarithms to draw."""
        entry = self._trial_entry(number, trial)
        logarithms = {LOGARITHM + name: f"{math.log10(trial.params[name]):.3f}" for name in self._on_log_scales}
        return dataclasses.replace(entry, params=entry.params | logarithms)


def _known(group: Group) -> dict[str, str]:
    return {_MODEL: group.tags.get(_BEST, "")} | group.tags
