"""A study in MLflow: a parent run, a child for each trial, and under a finalist its runs on further seeds."""

import dataclasses
import math
import time
from collections.abc import Iterable, Sequence
from concurrent.futures import Future
from typing import NamedTuple

from pipeline.analysis.criteria import score
from pipeline.analysis.outcomes import RunResult, Study, Tuning
from pipeline.config.parsing import as_plain
from pipeline.config.specs import EXTENT_KEYS, FROM_SEARCH, SearchSpec, StudySpec
from pipeline.tracking.client import Client
from pipeline.tracking.dashboard import Ranking, chart_path, run_path, study_view
from pipeline.tracking.entries import LOGARITHM, EntryBuilder, last_step, metrics_of, parent_entry
from pipeline.tracking.models import model_of
from pipeline.tracking.recorder import Recorder
from pipeline.tracking.schema import Entry, Group, Written
from tasks.problem import Problem

_SECONDS_BETWEEN_WRITES = 1.0  # a transaction costs as much as dozens of trials in it
BEST = "pipeline.best_run"
SETTING = "pipeline.setting_run"
CONFIRMED = "pipeline.confirmed"
SHARE = "pipeline.largest_class_share"
_TRIALS = "pipeline.trials"
_CHECKS = "pipeline.checks"
_OWN_METRICS = {"auc": "mean_objective", "passes_to_target": "passes_to_target"}  # by criterion
_DRAWN = {"has_logarithms": True, "has_criterion": True}  # tags that say which params and metrics its trials have


class StudyNames(NamedTuple):
    key: str
    computation: str
    about: str


class StudyRecord:
    """Takes every trial of the study in order. MLflow gets those that it does not have yet."""

    def __init__(
        self, recorder: Recorder, problem: Problem, spec: StudySpec, names: StudyNames, on_log_scales: Sequence[str]
    ) -> None:
        self._recorder = recorder
        self._problem = problem
        self._spec = spec
        self._key = names.key
        self._builder = EntryBuilder(problem, spec.run)
        self._on_log_scales = on_log_scales
        self._unwritten: list[Entry] = []
        self._writes: list[Future[Written]] = []
        self._count = 0
        self._written_at = time.monotonic()
        # A param cannot change, and a study can grow.
        search = {key: value for key, value in as_plain(spec.search).items() if key not in EXTENT_KEYS}
        task = spec.run.task.name
        optimizer = spec.run.optimizer.name
        data = problem.data
        tags = {"task": task, "optimizer": optimizer, "data": data.source, "data_hash": data.fingerprint}
        self._budget = spec.run.budget(problem)
        config = {key: value for key, value in as_plain(spec.run).items() if key not in FROM_SEARCH}
        config |= {"passes": self._budget.passes or None, "search": search}
        name = f"{task}, {optimizer} study: {names.about}"
        parent = parent_entry("study", names.key, name, config, names.computation, about=names.about, **_DRAWN, **tags)
        self._group = Group(task, parent)
        recorder.call(Client.prepare, task)

    def add(self, trials: Iterable[RunResult]) -> None:
        self._recorder.check()
        for trial in trials:
            self._unwritten.append(self._trial_entry(self._count, trial))
            self._count += 1
        if self._unwritten and time.monotonic() - self._written_at >= _SECONDS_BETWEEN_WRITES:
            self.flush()

    def flush(self) -> Future[Written]:
        entries = self._unwritten
        self._unwritten = []
        self._written_at = time.monotonic()
        return self._write(entries)

    def add_repeats(self, kind: str, runs: Sequence[tuple[int, RunResult]]) -> None:
        """Runs of trials' settings on other seeds, each with its trial's number. The trials have been flushed."""
        entries = []
        for number, run in runs:
            name = f"{self._trial_name(number)}, {kind} on seed {run.seed}"
            entry = self._builder.entry(kind, self._repeat_key(kind, number, run), name, run)
            entries.append(dataclasses.replace(entry, under=self._trial_key(number)))
        self._write(entries)

    def with_ids(self, tuning: Tuning) -> Tuning:
        """Once all is written."""
        written = self._writes[-1].result()
        study = tuning.study
        ids = {key: run_id for each in self._writes for key, run_id in each.result().children.items()}
        trials = tuple(_with_id(trial, ids[self._trial_key(number)]) for number, trial in enumerate(study.trials))
        best = study.best and _with_id(study.best, trials[study.ranking[0]].run_id)
        place = {"run_id": written.run_id, "experiment_id": written.experiment_id}
        study = dataclasses.replace(study, trials=trials, best=best, **place)  # type: ignore[arg-type]
        number = study.selection.number if study.selection else 0
        reruns = tuple(_with_id(run, ids[self._repeat_key("check", number, run)]) for run in tuning.reruns)
        return dataclasses.replace(tuning, study=study, reruns=reruns)

    def finish(self, tuning: Tuning, tags: dict[str, str]) -> None:
        """A comparison may use only the first trials of a longer study, or fewer seeds. Its tags then stay."""
        study = tuning.study
        known = self._writes[-1].result().tags
        if study.best and study.best.trajectory.weights is not None:
            StudyPage(self._recorder, self._problem, self._spec, study).add_model(study.ranking[0], study.best)
        extent = (len(study.trials), len(tuning.reruns))
        objective = study.best and study.best.trajectory.final()
        tags = tags | {_TRIALS: str(extent[0]), _CHECKS: str(extent[1]), BEST: study.best.run_id if study.best else ""}
        is_longest = extent >= (int(known.get(_TRIALS) or 0), int(known.get(_CHECKS) or 0))
        metrics = {"best_objective": {extent[0]: objective}} if isinstance(objective, float) else {}
        self._recorder.call(
            Client.finish, self._group, Entry(tags=tags if is_longest else {}, metrics=metrics)
        ).result()

    def _write(self, entries: Sequence[Entry]) -> Future[Written]:
        self._writes.append(future := self._recorder.call(Client.write, self._group, entries))
        return future

    def _trial_key(self, number: int) -> str:
        return f"{self._key}/{number}"

    def _repeat_key(self, kind: str, number: int, run: RunResult) -> str:
        return f"{self._trial_key(number)}/{kind}/{run.seed}"

    def _trial_name(self, number: int) -> str:
        return _trial_name(self._spec, number)

    def _trial_entry(self, number: int, trial: RunResult) -> Entry:
        """MLflow's parallel coordinates have no log scale, so they are given logarithms to draw."""
        entry = self._builder.entry("trial", self._trial_key(number), self._trial_name(number), trial, trial=number)
        logarithms = {LOGARITHM + name: f"{math.log10(trial.params[name]):.3f}" for name in self._on_log_scales}
        value = score(trial, self._spec.search)
        metrics = entry.metrics
        if trial.trajectory.state == "complete" and math.isfinite(value):
            metrics = {metric_of(self._spec.search): {last_step(trial.trajectory, self._budget): value}} | metrics
        return dataclasses.replace(entry, params=entry.params | logarithms, metrics=metrics)


class StudyPage:
    """What is added to a recorded study so that it shows its answer."""

    def __init__(self, recorder: Recorder, problem: Problem, spec: StudySpec, study: Study) -> None:
        self._recorder = recorder
        self._problem = problem
        self._spec = spec
        self._study = study

    def add_model(self, number: int, run: RunResult, role: str = "") -> None:
        """A trial's weights and its further curves. With a role, the Models tab lists it."""
        name = role and f"{self._study.optimizer} {role}, trial {number}"
        entry = Entry(
            metrics=metrics_of(run.trajectory, self._spec.run.budget(self._problem)),
            files=model_of(self._problem, run, name),
        )
        self._recorder.call(Client.amend, self._study.trials[number].run_id, entry)

    def links(self) -> dict[str, str]:
        study = self._study
        experiment = self._study.experiment_id
        assert study.selection
        words = "Its run" if self._spec.run.task.loop else "Its run and model"
        return {
            words: run_path(experiment, study.trials[study.selection.number].run_id),
            "The best trial": run_path(experiment, study.trials[study.ranking[0]].run_id),
            "Chart of the trials": chart_path(experiment, study.run_id),
            "The study": run_path(experiment, study.run_id),
        }

    def show(self, ranking: Ranking, on_log_scales: Sequence[str], note: str) -> None:
        """Mark the setting to use in place of any earlier one, unless that was found among more trials."""
        study = self._study
        call = self._recorder.call
        known = call(Client.tags, study.run_id).result()
        if not study.selection or len(study.trials) < int(known[_TRIALS]):
            return
        number = study.selection.number
        chosen = study.trials[study.selection.number].run_id
        for earlier in (at for at, trial in enumerate(study.trials) if trial.run_id == known.get(SETTING) != chosen):
            call(Client.rename, known[SETTING], _marked_name(self._spec, earlier), _trial_name(self._spec, earlier))
            call(Client.amend, known[SETTING], Entry(note="A longer study has found another setting to use."))
        call(Client.rename, chosen, _trial_name(self._spec, number), _marked_name(self._spec, number))
        call(Client.amend, chosen, Entry(note=note))
        if "pipeline.has_criterion" not in known and ranking.metric in _OWN_METRICS.values():
            ranking = Ranking("objective", False, float(study.trials[number].trajectory.curves["objective"][0]))
        logarithms = on_log_scales if "pipeline.has_logarithms" in known else ()
        axes = [LOGARITHM + name if name in logarithms else name for name in study.searched]
        budget = self._spec.run.budget(self._problem)
        tuned = self._spec.search.tuned_curve
        curve = tuned if tuned in study.trials[number].trajectory.curves else "objective"
        axis = budget.axis if budget.axes else None
        view = study_view(known["mlflow.runName"], study.run_id, axes, ranking, curve, axis)
        call(Client.amend, study.run_id, Entry(tags={SETTING: chosen}, note=note, view=view)).result()


def metric_of(search: SearchSpec) -> str:
    """The one that has the criterion's number."""
    return "validation_accuracy" if search.uses_accuracy else _OWN_METRICS.get(search.criterion, search.criterion)


def _trial_name(spec: StudySpec, number: int) -> str:
    return f"{spec.run.optimizer.name} trial {number}"


def _marked_name(spec: StudySpec, number: int) -> str:
    return f"Setting to use: {_trial_name(spec, number)}"


def _with_id(run: RunResult, run_id: str) -> RunResult:
    return dataclasses.replace(run, run_id=run_id)
