"""A comparison in MLflow: a parent run with the report, a child for each fresh run, and one for each median."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from pipeline.analysis import measures
from pipeline.analysis.gaps import Gaps, drawn_curve
from pipeline.analysis.outcomes import Comparison
from pipeline.analysis.statistics import middle
from pipeline.config.parsing import as_plain
from pipeline.config.specs import RunSpec
from pipeline.tracking.client import Client
from pipeline.tracking.dashboard import COLOUR_TAG, chart_path, comparison_view, run_path
from pipeline.tracking.entries import EntryBuilder, by_step, computation_of, own_tags, parent_entry
from pipeline.tracking.recorder import Recorder
from pipeline.tracking.schema import ABOUT, OUTCOME, Entry, Group
from tasks.problem import Problem

_VERDICT = "pipeline.verdict"
_DRAWN = ("gap", "grad_norm_sq", "test_accuracy", "test_loss", "validation_loss", "objective")


class ComparisonRecord:
    def __init__(
        self, recorder: Recorder, comparison: Comparison, specs: Mapping[str, RunSpec], key: str, about: str
    ) -> None:
        self._recorder = recorder
        self._comparison = comparison
        self._specs = specs
        self._key = key
        self._gaps = Gaps(comparison)
        contestants = comparison.contestants
        run = next(iter(specs.values()))
        config = {
            "optimizers": ", ".join(contestants),
            "l2": "searched" if run.task.l2 is None else run.task.l2,
            "seed": run.seed,
            "passes": comparison.budget.passes,
            "tunings": comparison.tunings,
            "criterion": comparison.criterion,
            "level": comparison.level,
            "studies": [each.study.key for each in contestants.values()],
            "task": as_plain(run.task),
        }
        name = f"{comparison.task} comparison: {about}"
        tunings = (t for each in contestants.values() for t in each.tunings)
        tags = {"task": comparison.task, "data": comparison.source, "optimizer": config["optimizers"], "about": about}
        self._group = Group(
            comparison.task, parent_entry("comparison", key, name, config, computation_of(tunings), **tags)
        )
        self._written = recorder.call(Client.write, self._group).result()

    def add_reruns(self, problem: Problem) -> Comparison:
        """The comparison comes back with its run IDs."""
        run_id = self._written.run_id
        recorded = {}
        for name, contestant in self._comparison.contestants.items():
            builder = EntryBuilder(problem, self._specs[name])
            key = f"{self._key}/{name}"
            fresh = []
            for index, run in enumerate(contestant.reruns):
                title = f"{name}, fresh seed {index + 1}"
                made = builder.entry("rerun", f"{key}/{index}", title, run, comparison=run_id, seed_index=index)
                gaps = {step: float(self._gaps(run, x)) for step, x in made.metrics.get("objective", {}).items()}
                fresh.append(dataclasses.replace(made, metrics=made.metrics | ({"gap": gaps} if gaps else {})))
            raced = [
                builder.entry("confirmation", f"{key}/race/{index}", f"{name}, final race {index + 1}", run)
                for index, run in enumerate(contestant.final_race)
            ]
            untuned = [
                builder.entry("default", f"{key}/default/{index}", f"{name} at its defaults, seed {index + 1}", run)
                for index, run in enumerate(contestant.at_defaults)
            ]
            ids = self._recorder.call(Client.write, self._group, fresh + raced + untuned).result().children
            pairs = zip(contestant.reruns, fresh, strict=True)
            reruns = tuple(dataclasses.replace(run, run_id=ids[entry.key]) for run, entry in pairs)
            recorded[name] = contestant.with_reruns(reruns)
        return dataclasses.replace(self._comparison, contestants=recorded, run_id=run_id)

    def links(self) -> tuple[dict[str, str], dict[str, dict[str, str]]]:
        """The comparison's own, and those of each optimizer's setting to use."""
        experiment = self._written.experiment_id
        run_id = self._written.run_id
        own = {"Report": run_path(experiment, run_id, "report.html"), "Chart": chart_path(experiment, run_id)}
        return own, {
            name: {
                "model": run_path(each.chosen.study.experiment_id, each.chosen.model.run_id),
                "study": run_path(each.chosen.study.experiment_id, each.chosen.study.run_id),
            }
            for name, each in self._comparison.contestants.items()
            if each.chosen.model
        }

    def finish(self, report: Path, verdict: str, outcome: str, note: str, colours: Mapping[str, str]) -> None:
        """One that was finished in another form keeps its verdict, its medians and its view."""
        comparison = self._comparison
        known = self._written.tags
        entry = Entry(tags={OUTCOME: outcome}, files=report, note=note)
        if ABOUT in known or _VERDICT not in known:
            drawn = [name for name in _DRAWN if measures.has_curve(comparison, name.replace("gap", "objective"))]
            metrics = list(dict.fromkeys([drawn_curve(comparison), *drawn]))
            medians = self._medians(metrics, colours)
            ids = self._recorder.call(Client.write, self._group, medians).result().children
            for median in medians:  # the chart lists only these, so the way to the report goes through them
                self._recorder.call(Client.amend, ids[median.key], Entry(note=note))
            unit = "tunings" if comparison.scope == "optimizers" else "fresh seeds"
            view = comparison_view(known["mlflow.runName"], self._written.run_id, metrics, unit, comparison.budget.axis)
            entry = dataclasses.replace(entry, tags=entry.tags | {_VERDICT: verdict[:5000]}, view=view)
        self._recorder.call(Client.finish, self._group, entry).result()

    def _medians(self, metrics: list[str], colours: Mapping[str, str]) -> list[Entry]:
        """The report's lines. They are no trajectories, and cannot be replayed."""
        entries = []
        budget = self._comparison.budget
        for optimizer, samples in measures.samples(self._comparison).items():
            curves = {name: middle(np.sort(self._gaps.curves(samples, name, budget), axis=0)) for name in metrics}
            curves[budget.axis] = budget.positions  # for an axis with that name
            finite = {name: by_step(curve, budget.metric_steps) for name, curve in curves.items()}
            tags = own_tags("median", f"{self._key}/{optimizer}/median", optimizer=optimizer)
            label = self._comparison.labels.get(optimizer, optimizer)
            entries.append(Entry(label, tags | {COLOUR_TAG: colours[optimizer]}, metrics=finite))
        return entries
