"""The record of a comparison in MLflow.

The comparison is a parent run, which holds the report. Its children are the runs that were made after tuning, and for
each contestant one run with its median curves, which the comparison's chart draws.
"""

import dataclasses
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from pipeline.analysis.gaps import Gaps, drawn_curve
from pipeline.analysis.outcomes import Comparison, Contestant, RunResult, Tuning
from pipeline.analysis.samples import has_curve, has_gap, minimizes_objective, samples_by_optimizer
from pipeline.analysis.statistics import sorted_median
from pipeline.config.specs import RunSpec
from pipeline.tracking.client import Client
from pipeline.tracking.dashboard import COLOUR_TAG, chart_path, comparison_view, run_path
from pipeline.tracking.entries import (
    EntryBuilder,
    applicable_config,
    combined_computation_id,
    finite_points,
    mlflow_name,
    parent_entry,
    pipeline_tags,
)
from pipeline.tracking.recorder import Recorder
from pipeline.tracking.schema import (
    ABOUT,
    MAX_NAME_LENGTH,
    MAX_VERDICT_LENGTH,
    OUTCOME,
    VERDICT,
    Entry,
    Group,
    View,
    distinct_name,
)
from pipeline.tracking.studies import TRIAL_COUNT
from tasks.problem import Problem

# "gap" is the objective minus the best value that was seen.
_CHARTED_METRICS = ("gap", "grad_norm_sq", "test_accuracy", "test_loss", "validation_loss", "objective")


class ComparisonWriter:
    """The writer of a comparison's runs. Making one finds or starts the parent run, and waits for that.

    Args:
        recorder: makes the calls to MLflow in the background.
        comparison: the finished comparison.
        specs: each contestant's spec, by name.
        key: the comparison's name in the store.
        about: a short text that tells it apart from other comparisons, such as "λ=0.01, seed=0".
    """

    def __init__(
        self, recorder: Recorder, comparison: Comparison, specs: Mapping[str, RunSpec], key: str, about: str
    ) -> None:
        """Find or create the comparison's parent run in MLflow, and wait until it exists."""
        self._recorder = recorder
        self._comparison = comparison
        self._specs = specs
        self._key = key
        self._gaps = Gaps(comparison)
        self._group = Group(comparison.task, self._parent_entry(about))
        self._written = recorder.call(Client.write, self._group).result()
        # An earlier release left the optimizers out of the name.
        earlier_name = f"{comparison.task} comparison: {about}"[:MAX_NAME_LENGTH]
        recorder.call(Client.rename, self._written.run_id, earlier_name, self._group.parent.name)

    def add_reruns(self, problem: Problem) -> Comparison:
        """Record the runs that each optimizer made after tuning, and return the comparison with their MLflow IDs."""
        recorded = {}
        for name, contestant in self._comparison.contestants.items():
            recorded[name] = self._record_contestant(problem, name, contestant)
        return dataclasses.replace(self._comparison, contestants=recorded, run_id=self._written.run_id)

    def links(self) -> tuple[dict[str, str], dict[str, dict[str, str]]]:
        """Return the paths of the comparison's pages in the MLflow UI, as two dicts.

        The first maps link texts to the report and the chart. The second maps each contestant to the links to the
        trial and the study that its selected hyperparameters are from.
        """
        experiment_id = self._written.experiment_id
        run_id = self._written.run_id
        comparison_links = {
            "Report": run_path(experiment_id, run_id, "report.html"),
            "Chart": chart_path(experiment_id, run_id),
        }
        contestants = self._comparison.contestants
        return comparison_links, {name: self._tuning_links(each.chosen) for name, each in contestants.items()}

    def finish(self, report: Path, verdict: str, outcome: str, note: str, colours: Mapping[str, str]) -> None:
        """Record the median curves, and end the parent run with the report, the verdict and the chart.

        If an earlier release has already recorded this comparison, its verdict, median curves and chart are kept.

        Args:
            report: the report's folder.
            verdict: the verdict in full.
            outcome: the verdict in one line, for lists.
            note: the description, in Markdown.
            colours: the colour of each contestant's line in the chart, by its name.
        """
        stored_tags = self._written.tags
        tags = {OUTCOME: outcome}
        view = None
        # Earlier releases wrote a verdict but no ABOUT tag.
        is_from_earlier_release = VERDICT in stored_tags and ABOUT not in stored_tags
        if not is_from_earlier_release:
            metric_names = self._charted_metrics()
            self._record_medians(metric_names, colours, note)
            view = self._build_view(metric_names)
            tags[VERDICT] = verdict[:MAX_VERDICT_LENGTH]
        entry = Entry(tags=tags, files=report, note=note, view=view)
        self._recorder.call(Client.finish, self._group, entry).result()

    def _tuning_links(self, tuning: Tuning) -> dict[str, str]:
        """Return the paths of a tuning's selected trial and of its study by link text, or none without a selection."""
        study = tuning.study
        if not (study.selection and tuning.recommended):
            return {}
        # A comparison may use only the first trials of a stored study, whose page shows what all of them selected.
        stored_count = int(self._recorder.call(Client.tags, study.run_id).result().get(TRIAL_COUNT) or 0)
        is_longer = stored_count > len(study.trials)
        study_text = f"study, which has its own selection from all {stored_count} trials" if is_longer else "study"
        trial = study.trials[study.selection.number]
        return {
            "model" if tuning.model else "trial": run_path(study.experiment_id, trial.run_id),
            study_text: run_path(study.experiment_id, study.run_id),
        }

    def _parent_entry(self, about: str) -> Entry:
        """Return the entry of the comparison's parent run, with its config as params.

        An entry is the name, tags and params from which an MLflow run is created. `about` is a short text that tells
        this comparison apart from others.
        """
        comparison = self._comparison
        contestants = comparison.contestants
        first_spec = next(iter(self._specs.values()))
        optimizers = ", ".join(contestants)
        config = {
            "optimizers": optimizers,
            "l2": "searched" if first_spec.task.l2 is None else first_spec.task.l2,
            "seed": first_spec.seed,
            "passes": comparison.budget.passes,
            "tunings": comparison.tunings,
            "criterion": comparison.criterion,
            "level": comparison.level,
            "studies": [contestant.study.key for contestant in contestants.values()],
            "task": applicable_config(first_spec)["task"],
        }
        if not first_spec.engine_kind.reads_task_data:
            # These two mean nothing for a user's own training loop.
            del config["l2"], config["passes"]
        name = distinct_name(f"{comparison.task} comparison: {about}; {optimizers}", self._key)
        tunings = [tuning for contestant in contestants.values() for tuning in contestant.tunings]
        tags = {"task": comparison.task, "data": comparison.source, "optimizer": optimizers, "about": about}
        fresh_runs = [run for each in contestants.values() for run in (*each.fresh_runs, *each.at_defaults)]
        computation = combined_computation_id(tunings, fresh_runs)
        return parent_entry("comparison", self._key, name, config, computation, **tags)

    def _record_contestant(self, problem: Problem, name: str, contestant: Contestant) -> Contestant:
        """Record the runs that one optimizer made after tuning, and return it with the IDs of its runs on fresh seeds.

        There are three kinds: runs of its selected hyperparameters on fresh seeds, the confirmation runs that chose
        among its tunings, and runs at its default hyperparameters.
        """
        builder = EntryBuilder(problem, self._specs[name])
        key = f"{self._key}/{name}"
        fresh_entries = []
        for index, run in enumerate(contestant.reruns):
            title = f"{name}, fresh seed {index + 1}"
            tags = {"comparison": self._written.run_id, "seed_index": index}
            entry = builder.entry("rerun", f"{key}/{index}", title, run, **tags)
            fresh_entries.append(self._with_gap_curve(entry, run))
        confirmation_entries = [
            builder.entry("confirmation", f"{key}/race/{index}", f"{name}, final confirmation run {index + 1}", run)
            for index, run in enumerate(contestant.final_confirmation)
        ]
        default_entries = [
            builder.entry("default", f"{key}/default/{index}", f"{name} at its defaults, seed {index + 1}", run)
            for index, run in enumerate(contestant.at_defaults)
        ]
        all_entries = fresh_entries + confirmation_entries + default_entries
        run_ids = self._recorder.call(Client.write, self._group, all_entries).result().children
        runs_with_ids = tuple(
            dataclasses.replace(run, run_id=run_ids[entry.key])
            for run, entry in zip(contestant.reruns, fresh_entries, strict=True)
        )
        return contestant.with_reruns(runs_with_ids)

    def _with_gap_curve(self, entry: Entry, run: RunResult) -> Entry:
        """Return a run's entry with the added metric "gap": its objective minus the lowest that any run reached."""
        objective_curve = entry.metrics.get("objective")
        if not objective_curve or not minimizes_objective(self._comparison):
            return entry
        gap_curve = {step: float(self._gaps(run, objective)) for step, objective in objective_curve.items()}
        return dataclasses.replace(entry, metrics=entry.metrics | {"gap": gap_curve})

    def _charted_metrics(self) -> list[str]:
        """Return the names of the metrics that get a chart, beginning with the one that the report draws."""
        available = []
        for name in (*_CHARTED_METRICS, *self._comparison.search.goal.curves):
            if has_gap(self._comparison) if name == "gap" else has_curve(self._comparison, name):
                available.append(name)
        return list(dict.fromkeys([drawn_curve(self._comparison), *available]))

    def _record_medians(self, metric_names: list[str], colours: Mapping[str, str], note: str) -> None:
        """Record one MLflow run per optimizer that holds its median curves, and give each the description `note`."""
        entries = self._median_entries(metric_names, colours)
        run_ids = self._recorder.call(Client.write, self._group, entries).result().children
        # The comparison's chart lists only these runs, so their descriptions must have the link to the report.
        for entry in entries:
            self._recorder.call(Client.amend, run_ids[entry.key], Entry(note=note))

    def _median_entries(self, metric_names: list[str], colours: Mapping[str, str]) -> list[Entry]:
        """Describe one MLflow run per optimizer, whose metrics are the median curves that the report draws.

        MLflow's charts can only draw runs, so these runs exist to be charted. They are not training runs.
        """
        entries = []
        budget = self._comparison.budget
        for optimizer, optimizer_samples in samples_by_optimizer(self._comparison).items():
            curves = {}
            for name in metric_names:
                # The array is [sample, evaluation point], where a sample is a tuning or a fresh seed.
                curves[name] = sorted_median(np.sort(self._gaps.curves(optimizer_samples, name, budget), axis=0))
            curves[budget.axis] = budget.positions  # as a metric, so that the x axis can be labelled with its name
            points = {mlflow_name(name): finite_points(curve, budget.metric_steps) for name, curve in curves.items()}
            tags = pipeline_tags("median", f"{self._key}/{optimizer}/median", optimizer=optimizer)
            label = self._comparison.labels.get(optimizer, optimizer)
            entries.append(Entry(name=label, tags=tags | {COLOUR_TAG: colours[optimizer]}, metrics=points))
        return entries

    def _build_view(self, metric_names: list[str]) -> View:
        """Return the saved view that charts the contestants' median curves."""
        return comparison_view(
            name=self._group.parent.name,
            run_id=self._written.run_id,
            metric_names=[mlflow_name(name) for name in metric_names],
            sample_unit="tunings" if self._comparison.scope == "optimizers" else "fresh seeds",
            x_metric=self._comparison.budget.axis,
        )
