"""The record of a study in MLflow.

The study is a parent run, with a child run for each trial. Runs of a trial's hyperparameters on further seeds are
nested under that trial. `StudyWriter` writes these runs as the search goes on, and `StudyPage` then adds the models,
the description and the chart that present the result.
"""

import dataclasses
import math
import time
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Future
from typing import NamedTuple

from pipeline.analysis.metrics import trial_score
from pipeline.analysis.outcomes import RunResult, Study, Tuning
from pipeline.config.optimizer import Params
from pipeline.config.parsing import as_plain
from pipeline.config.specs import EXTENT_KEYS, KEYS_FROM_SEARCH, SearchSpec, StudySpec
from pipeline.tracking.client import Client
from pipeline.tracking.dashboard import COLOUR_TAG, TRIAL_COLOURS, TrialRanking, chart_path, run_path, study_view
from pipeline.tracking.entries import (
    AT_BEST_PREFIX,
    LOG10_PREFIX,
    EntryBuilder,
    applicable_config,
    last_step,
    mlflow_name,
    parent_entry,
    run_folder,
    trajectory_metrics,
)
from pipeline.tracking.models import build_model_parts
from pipeline.tracking.recorder import Recorder
from pipeline.tracking.schema import Entry, Group, View, WrittenGroup
from tasks.problem import Problem

# Tags of a study's parent run.
BEST_RUN = "pipeline.best_run"  # the run ID of the best trial
SELECTED_RUN = "pipeline.setting_run"  # the run ID of the trial with the selected hyperparameters
BEST_FOLDER = "pipeline.best_dir"  # the `run.dir` of the best trial
SELECTED_FOLDER = "pipeline.selected_dir"  # and that of the trial with the selected hyperparameters
CONFIRMED = "pipeline.confirmed"  # the selected hyperparameters with their results, as JSON
LARGEST_CLASS_SHARE = "pipeline.largest_class_share"
TRIAL_COUNT = "pipeline.trials"
_FRESH_SEED_COUNT = "pipeline.checks"

_SECONDS_BETWEEN_WRITES = 1.0  # a transaction costs as much as dozens of trials in it
# By criterion, the metric that is logged only to hold its value. The other criteria are metrics of every run.
_CRITERION_METRICS = {"auc": "mean_objective", "passes_to_target": "passes_to_target"}


class StudyNames(NamedTuple):
    """The texts that identify a study in MLflow."""

    key: str  # the study's name in the store
    computation: str  # an ID that differs if a study with this key is computed again
    about: str  # a short text that tells it apart from other studies, such as "λ=0.01, seed=0"


class StudyWriter:
    """The writer of a study's runs.

    It must be given every trial of the study in order, stored ones too. MLflow gets those that it does not have yet.
    `on_log_scales` names the hyperparameters that are searched on a log scale.
    """

    def __init__(
        self, recorder: Recorder, problem: Problem, spec: StudySpec, names: StudyNames, on_log_scales: Sequence[str]
    ) -> None:
        """Queue the creation of the study's parent run. `on_log_scales` names the log-scaled hyperparameters."""
        self._recorder = recorder
        self._problem = problem
        self._spec = spec
        self._key = names.key
        self.builder = EntryBuilder(problem, spec.run)
        self._on_log_scales = on_log_scales
        self._buffered: list[Entry] = []
        self._writes: list[Future[WrittenGroup]] = []
        self._trial_count = 0
        self._complete_params: dict[int, Params] = {}  # by trial number
        self._last_flush = time.monotonic()
        self._budget = spec.run.budget(problem)
        self._failed_count = 0
        self.group = Group(spec.run.task.name, self._parent_entry(names))
        self._write([])  # so that the study is listed from its start

    def add(self, trials: Iterable[RunResult]) -> None:
        """Buffer the study's next trials, and send the buffer to MLflow if a second has passed since it was last sent.

        If an earlier write to MLflow has failed, its error is raised here.
        """
        self._recorder.check()
        for trial in trials:
            self._buffered.append(self._trial_entry(self._trial_count, trial))
            if trial.trajectory.state == "complete":
                self._complete_params[self._trial_count] = trial.params
            self._trial_count += 1
            self._failed_count += trial.trajectory.state == "failed"
        if self._buffered and time.monotonic() - self._last_flush >= _SECONDS_BETWEEN_WRITES:
            self.flush()

    def flush(self) -> Future[WrittenGroup]:
        """Send the buffered trials to the recorder, and return the future of that write."""
        entries = self._buffered
        self._buffered = []
        self._last_flush = time.monotonic()
        if self._failed_count:
            self._recorder.call(Client.describe, self.group, failure_count(self._failed_count, self._trial_count))
        return self._write(entries)

    def add_repeats(self, kind: str, runs: Sequence[tuple[int, RunResult]]) -> None:
        """Record runs that repeat a trial's hyperparameters on other seeds, nested under that trial in MLflow.

        The trials must already have been sent with `flush`.

        Args:
            kind: "confirmation" for runs that choose among the best trials, or "check" for runs on fresh seeds.
            runs: pairs of a trial's number and a run.
        """
        entries = []
        for number, run in runs:
            name = f"{trial_name(self._spec, number)}, {kind} on seed {run.seed}"
            entry = self.builder.entry(kind, self._repeat_key(kind, number, run), name, run)
            entries.append(dataclasses.replace(entry, parent_key=self._trial_key(number)))
        self._write(entries)

    def key_of_trial(self, params: Params) -> str | None:
        """Return the key of the first complete trial's MLflow run that has these hyperparameters, if there is one."""
        numbers = (number for number, tried in self._complete_params.items() if tried == params)
        return next(map(self._trial_key, numbers), None)

    def with_ids(self, tuning: Tuning) -> Tuning:
        """Wait for all writes, and return the tuning with the MLflow IDs and the folders of its runs filled in."""
        written = self._writes[-1].result()
        run_ids: dict[str, str] = {}
        for write in self._writes:
            run_ids |= write.result().children
        study = tuning.study
        trials = tuple(
            self._as_recorded(trial, run_ids[self._trial_key(number)]) for number, trial in enumerate(study.trials)
        )
        best = self._as_recorded(study.best, trials[study.ranking[0]].run_id) if study.best else None
        study = dataclasses.replace(
            study, trials=trials, best=best, run_id=written.run_id, experiment_id=written.experiment_id
        )
        selected_number = study.selection.number if study.selection else 0
        # The runs on fresh seeds were recorded with the kind "check", under the selected trial.
        reruns = tuple(
            self._as_recorded(run, run_ids[self._repeat_key("check", selected_number, run)]) for run in tuning.reruns
        )
        return dataclasses.replace(tuning, study=study, reruns=reruns)

    def finish(self, tuning: Tuning, tags: dict[str, str]) -> None:
        """Log the best trial's model, and end the study's MLflow run with these tags and the best objective.

        The same study may already be recorded with more trials, or with as many trials and more fresh seeds, since a
        comparison can use just a part of a stored study. The recorded tags are then left as they are.
        """
        study = tuning.study
        stored_tags = self._writes[-1].result().tags
        if study.best and study.best.trajectory.weights is not None:
            StudyPage(self._recorder, self._problem, self._spec, study).add_model(study.ranking[0], study.best)

        trial_count = len(study.trials)
        seed_count = len(tuning.reruns)
        stored_counts = (int(stored_tags.get(TRIAL_COUNT) or 0), int(stored_tags.get(_FRESH_SEED_COUNT) or 0))
        new_tags = {}
        if (trial_count, seed_count) >= stored_counts:
            new_tags = tags | {
                TRIAL_COUNT: str(trial_count),
                _FRESH_SEED_COUNT: str(seed_count),
                **_folder_tags(study),
                BEST_RUN: study.best.run_id if study.best else "",
            }
        objective = study.best.trajectory.final() if study.best else None
        curves = {"best_objective": {trial_count: objective}} if isinstance(objective, float) else {}
        self._recorder.call(Client.finish, self.group, Entry(tags=new_tags, metrics=curves)).result()

    def _as_recorded(self, run: RunResult, run_id: str) -> RunResult:
        """Return a copy of a run's result with its MLflow ID, and the folder of its saved files if it has one."""
        return dataclasses.replace(run, run_id=run_id, folder=run_folder(self._recorder.store, run.trajectory))

    def _parent_entry(self, names: StudyNames) -> Entry:
        """Return the entry of the study's parent run, with the study's config as params.

        An entry is the name, tags and params from which an MLflow run is created.
        """
        run_spec = self._spec.run
        # The keys that limit the search are left out, since a study can be extended and an MLflow param cannot change.
        search = {key: value for key, value in as_plain(self._spec.search).items() if key not in EXTENT_KEYS}
        config = {key: value for key, value in applicable_config(run_spec).items() if key not in KEYS_FROM_SEARCH}
        if run_spec.engine_kind.enforces_budget:
            config["passes"] = self._budget.passes or None
        if not run_spec.engine_kind.reads_task_data:
            del search["l2"]
        config["search"] = search
        tags = {
            "about": names.about,
            # These two say which params and metrics its trials have. Studies of earlier releases lack them.
            "has_logarithms": True,
            "has_criterion": True,
            "task": run_spec.task.name,
            "optimizer": run_spec.optimizer.name,
            "data": self._problem.data.source,
            "data_hash": self._problem.data.fingerprint,
        }
        name = f"{run_spec.task.name}, {run_spec.optimizer.name} study: {names.about}"
        return parent_entry("study", names.key, name, config, names.computation, **tags)

    def _trial_entry(self, number: int, trial: RunResult) -> Entry:
        """Describe a trial's MLflow run, with the extra values that the study's chart needs.

        These are the score by which the search ranks the trial, the logarithms of log-scaled hyperparameters, and the
        colour of its curve.
        """
        name = trial_name(self._spec, number)
        entry = self.builder.entry("trial", self._trial_key(number), name, trial, trial=number)
        # MLflow's parallel coordinates have no log scale, so they are given logarithms to draw.
        active = [param for param in self._on_log_scales if param in trial.params]
        logarithms = {LOG10_PREFIX + param: f"{math.log10(trial.params[param]):.3f}" for param in active}
        score = trial_score(trial, self._spec.search)
        curves = entry.metrics
        if trial.trajectory.state == "complete" and math.isfinite(score):
            final_step = last_step(trial.trajectory, self._budget)
            curves = {criterion_metric(self._spec.search): {final_step: score}} | curves
        tags = entry.tags | {COLOUR_TAG: TRIAL_COLOURS[number % len(TRIAL_COLOURS)]}
        return dataclasses.replace(entry, tags=tags, params=entry.params | logarithms, metrics=curves)

    def _write(self, entries: Sequence[Entry]) -> Future[WrittenGroup]:
        """Queue a write of child runs, and keep its future, from which `with_ids` reads their IDs."""
        future = self._recorder.call(Client.write, self.group, entries)
        self._writes.append(future)
        return future

    def _trial_key(self, number: int) -> str:
        """Return the key of a trial's MLflow run."""
        return f"{self._key}/{number}"

    def _repeat_key(self, kind: str, number: int, run: RunResult) -> str:
        """Return the key of the MLflow run that repeats a trial on another seed."""
        return f"{self._trial_key(number)}/{kind}/{run.seed}"


class StudyPage:
    """The presentation of a recorded study in the MLflow UI: its models, description and chart."""

    def __init__(self, recorder: Recorder, problem: Problem, spec: StudySpec, study: Study) -> None:
        self._recorder = recorder
        self._problem = problem
        self._spec = spec
        self._study = study

    def add_model(self, number: int, run: RunResult, role: str = "") -> None:
        """Add a model and full curves to the MLflow run of trial `number`.

        They come from `run`, which is that trial run again with all metrics measured and its weights kept. If a `role`
        such as "best trial" is given, the model is also listed in MLflow's Models tab.
        """
        name = f"{self._study.optimizer} {role}, trial {number}" if role else ""
        entry = Entry(
            metrics=trajectory_metrics(run.trajectory, self._spec.run.budget(self._problem)),
            files=build_model_parts(self._problem, run, name),
        )
        self._recorder.call(Client.amend, self._study.trials[number].run_id, entry)

    def links(self, report: str = "") -> dict[str, str]:
        """Return the UI paths for the study's description, by link text. The first is to the study's chart.

        `report` is the name of the report among the study's artifacts, if it has one.
        """
        study = self._study
        experiment_id = study.experiment_id
        assert study.selection
        selected_text = "Selected trial and model" if self._spec.run.engine_kind.returns_weights else "Selected trial"
        return {
            "Chart of the trials": chart_path(experiment_id, study.run_id),
            **({"Report": run_path(experiment_id, study.run_id, report)} if report else {}),
            selected_text: run_path(experiment_id, study.trials[study.selection.number].run_id),
            "Best trial": run_path(experiment_id, study.trials[study.ranking[0]].run_id),
            "Study": run_path(experiment_id, study.run_id),
        }

    def show(self, ranking: TrialRanking, on_log_scales: Sequence[str], note: str) -> None:
        """Present a study's result in MLflow: rename the selected trial, set descriptions, and save the chart.

        The selected trial and the study both get the description `note`. A trial that was selected earlier loses its
        special name. Nothing is changed if MLflow already has this study with more trials.
        """
        study = self._study
        stored_tags = self._recorder.call(Client.tags, study.run_id).result()
        if not study.selection or len(study.trials) < int(stored_tags[TRIAL_COUNT]):
            return
        number = study.selection.number
        run_id = study.trials[number].run_id
        previous_run_id = stored_tags.get(SELECTED_RUN)
        if previous_run_id is not None and previous_run_id != run_id:
            self._unmark_trial(previous_run_id)
        self._recorder.call(Client.rename, run_id, trial_name(self._spec, number), _selected_name(self._spec, number))
        self._recorder.call(Client.amend, run_id, Entry(note=note))
        view = self._build_view(study.trials[number], ranking, on_log_scales, stored_tags)
        self._recorder.call(
            Client.amend, study.run_id, Entry(tags={SELECTED_RUN: run_id}, note=note, view=view)
        ).result()

    def _unmark_trial(self, run_id: str) -> None:
        """Give a trial that is no longer the selected one its plain name back, and a description that says why."""
        for number, trial in enumerate(self._study.trials):
            if trial.run_id == run_id:
                plain_name = trial_name(self._spec, number)
                self._recorder.call(Client.rename, run_id, _selected_name(self._spec, number), plain_name)
                note = "A longer study has selected other hyperparameters."
                self._recorder.call(Client.amend, run_id, Entry(note=note))

    def _build_view(
        self, selected: RunResult, ranking: TrialRanking, on_log_scales: Sequence[str], stored_tags: Mapping[str, str]
    ) -> View:
        """Return the study's chart, which draws only params and metrics that its stored trials have.

        Trials that an earlier release recorded may lack the criterion's metric and the logarithms of hyperparameters.
        """
        if "pipeline.has_criterion" not in stored_tags and ranking.metric in _CRITERION_METRICS.values():
            initial_objective = float(selected.trajectory.curves["objective"][0])
            ranking = TrialRanking(metric="objective", higher_is_better=False, bound=initial_objective)
        logarithmic = on_log_scales if "pipeline.has_logarithms" in stored_tags else ()
        drawn_params = [LOG10_PREFIX + name if name in logarithmic else name for name in self._study.searched]
        tuned_curve = self._spec.search.tuned_curve
        budget = self._spec.run.budget(self._problem)
        return study_view(
            name=stored_tags["mlflow.runName"],
            run_id=self._study.run_id,
            params=drawn_params,
            ranking=ranking,
            curve=mlflow_name(tuned_curve) if tuned_curve in selected.trajectory.curves else "objective",
            x_metric=budget.axis if budget.axes else None,
            is_log=_fits_log_scale(selected, tuned_curve, self._spec.search),
        )


def _fits_log_scale(run: RunResult, curve: str, search: SearchSpec) -> bool:
    """Return whether a run's curve is one that falls and stays positive, as a loss does."""
    return search.goal.direction_of(curve) == "minimize" and bool((run.trajectory.measured_values(curve) > 0).all())


def _folder_tags(study: Study) -> dict[str, str]:
    """Return the tags that give the folders of saved files for a study's best and selected trials, if they have any."""
    folders = {BEST_FOLDER: study.best.folder if study.best else None, SELECTED_FOLDER: study.selected_folder}
    return {tag: folder for tag, folder in folders.items() if folder}


def failure_count(failed: int, trials: int) -> str:
    """Return the sentence in a study's description that counts its failed trials."""
    return f"Failed trials: {failed} of {trials}. The page of each shows its traceback."


def criterion_metric(search: SearchSpec) -> str:
    """Return the name of the MLflow metric that holds the value on which a search ranks its trials."""
    name = _CRITERION_METRICS.get(search.criterion, mlflow_name(search.metric_name))
    return AT_BEST_PREFIX + name if search.reduce == "best" else name


def trial_name(spec: StudySpec, number: int) -> str:
    """Return the name of a trial's MLflow run."""
    return f"{spec.run.optimizer.name} trial {number}"


def _selected_name(spec: StudySpec, number: int) -> str:
    """Return the name of a trial's MLflow run while its hyperparameters are the selected ones.

    Existing stores hold this wording, and a run is given its plain name back only if its name matches exactly.
    """
    return f"Setting to use: {trial_name(spec, number)}"
