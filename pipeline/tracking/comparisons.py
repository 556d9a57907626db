"""A comparison in MLflow: a parent run with the report, a child for each fresh run, and one for each median."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from pipeline.analysis import measures
from pipeline.analysis.outcomes import Comparison
from pipeline.config.specs import RunSpec
from pipeline.tracking.client import Client
from pipeline.tracking.dashboard import COLOUR_TAG, comparison_view
from pipeline.tracking.entries import EntryBuilder, by_step, computation_of, own_tags, parent_entry
from pipeline.tracking.recorder import Recorder
from pipeline.tracking.schema import Entry, Group
from tasks.problem import Problem

_VERDICT = "pipeline.verdict"


class ComparisonRecord:
    def __init__(self, recorder: Recorder, comparison: Comparison, key: str) -> None:
        self._recorder, self._comparison, self._key = recorder, comparison, key
        contenders = comparison.contenders
        config = {
            "studies": [c.study.key for c in contenders.values()],
            "level": comparison.level,
            "passes": comparison.passes,
            "tunings": comparison.tunings,
        }
        name = f"comparison of {', '.join(contenders)} ({comparison.objective})"[:240]
        computation = computation_of(tuning for each in contenders.values() for tuning in each.tunings)
        parent = parent_entry(
            "comparison", key, name, config, computation, task=comparison.task, data=comparison.source
        )
        self._group = Group(comparison.task, parent)
        written = recorder.call(Client.write, self._group).result()
        self._run_id, self._was_finished = written.run_id, _VERDICT in written.tags

    def add_reruns(self, problem: Problem, specs: Mapping[str, RunSpec]) -> Comparison:
        """The comparison comes back with its run IDs."""
        gap, recorded = _gap(self._comparison), {}
        for name, contender in self._comparison.contenders.items():
            builder, key, fresh = EntryBuilder(problem, specs[name]), f"{self._key}/{name}", []
            for index, run in enumerate(contender.reruns):
                made = builder.entry("rerun", f"{key}/{index}", name, run, comparison=self._run_id, seed_index=index)
                gaps = {"gap": by_step(gap(run.trajectory.curves["objective"]))}
                fresh.append(dataclasses.replace(made, metrics=made.metrics | gaps))
            raced = [
                builder.entry("confirmation", f"{key}/race/{index}", f"{name} final race", run)
                for index, run in enumerate(contender.final_race)
            ]
            ids = self._recorder.call(Client.write, self._group, fresh + raced).result().children
            pairs = zip(contender.reruns, fresh, strict=True)
            reruns = tuple(dataclasses.replace(run, run_id=ids[entry.key]) for run, entry in pairs)
            recorded[name] = contender.with_reruns(reruns)
        return dataclasses.replace(self._comparison, contenders=recorded, run_id=self._run_id)

    def finish(self, report: Path, verdict: str, colours: Mapping[str, str]) -> None:
        if not self._was_finished:
            self._recorder.call(Client.write, self._group, _median_entries(self._comparison, self._key, colours))
        view = comparison_view(self._run_id, "tunings" if self._comparison.scope == "optimizers" else "fresh seeds")
        outcome = Entry(tags={} if self._was_finished else {_VERDICT: verdict[:5000]}, files=report)
        self._recorder.call(Client.finish, self._group, outcome, view).result()


def _median_entries(comparison: Comparison, key: str, colours: Mapping[str, str]) -> list[Entry]:
    """The report's lines. They are no trajectories, and cannot be replayed."""
    drawn = ("objective", "grad_norm_sq", "test_accuracy", "test_loss")
    names = [name for name in drawn if measures.has_curve(comparison, name)]
    medians, gap = {name: measures.median_curves(comparison, name) for name in names}, _gap(comparison)
    entries = []
    for optimizer in measures.samples(comparison):
        curves = {name: medians[name][optimizer] for name in names}
        curves["gap"] = gap(curves["objective"])
        finite = {name: by_step(curve[np.isfinite(curve).cumprod() > 0]) for name, curve in curves.items()}
        tags = own_tags("median", f"{key}/{optimizer}/median", optimizer=optimizer) | {COLOUR_TAG: colours[optimizer]}
        entries.append(Entry(optimizer, tags, metrics=finite))
    return entries


def _gap(comparison: Comparison) -> Callable[[np.ndarray], np.ndarray]:
    """Objectives above the lowest seen. A log scale cannot show 0."""
    lowest = min(filter(math.isfinite, measures.best_seen(comparison).values()), default=0.0)
    floor = comparison.resolution * abs(lowest) or np.finfo(float).tiny
    return lambda objective: np.maximum(objective - lowest, floor)
