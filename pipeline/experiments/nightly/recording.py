"""A nightly sweep in MLflow: its run, with a status and a description, and its points on the suite's trend."""

import dataclasses
from collections import Counter
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

from pipeline.experiments.nightly.reports import NightlySweep, ratios_to_baseline
from pipeline.report import markdown
from pipeline.report.style import assign_styles
from pipeline.tracking import dashboard
from pipeline.tracking.client import Client
from pipeline.tracking.entries import parent_entry, pipeline_tags
from pipeline.tracking.recorder import Recorder
from pipeline.tracking.schema import OUTCOME, Entry, Group
from tasks.messages import counted

# A series is one line of the trend. It is named by a case, and by an optimizer or `_SPEED`.
_Series = tuple[str, str]
_SPEED = "speed"  # stands for all of a case's timed operations
_MAX_OUTCOME_LENGTH = 500


def sweep_entry(sweep: NightlySweep) -> Entry:
    """Return the name, params and tags of the sweep's MLflow run."""
    results = sweep.now
    regressions = sweep.checks_with("regression")
    if sweep.is_update:
        state = "baseline written"
    elif regressions:
        state = counted(len(regressions), "regression")
    else:
        state = "passed"
    uncommitted = "+" if results.commit.endswith("dirty") else ""
    about = f"seed={results.seed}, commit {results.commit[:8]}{uncommitted}"
    config = {"suite": results.suite, "seed": results.seed}
    name = f"{results.suite} night, {state}: {about}"
    parent = parent_entry("night", sweep.name, name, config, commit=results.commit, about=about)
    return dataclasses.replace(parent, tags=parent.tags | {"mlflow.source.git.commit": results.commit})


def record_sweep(recorder: Recorder, sweep: NightlySweep, children: Sequence[Entry], folder: Path) -> None:
    """Log a sweep with its child runs and the files in `folder`, and add it to the suite's trend.

    A sweep with a regression gets MLflow's status FAILED.
    """
    group = Group(f"nightly {sweep.now.suite}", sweep_entry(sweep))
    written = recorder.call(Client.write, group, children).result()
    trend_run_id = _extend_trend(recorder, group.experiment, sweep)
    links = {
        "Chart of past sweeps": dashboard.chart_path(written.experiment_id, trend_run_id),
        "Trend": dashboard.run_path(written.experiment_id, written.run_id, "trend.png"),
        "Every check": dashboard.run_path(written.experiment_id, written.run_id, "report.md"),
    }
    regressions = sweep.checks_with("regression")
    improvements = sweep.checks_with("improvement")
    changes = [f"- {check.outcome}: {markdown.escape(check.sentence)}" for check in regressions + improvements]
    # The links come first, because MLflow's fade covers later lines and takes their clicks.
    description = [markdown.links(links), f"**{markdown.escape(sweep.headline)}**", "\n".join(changes)]

    outcome = sweep.headline
    if regressions:
        subjects = dict.fromkeys(f"{check.case} {check.subject}" for check in regressions)
        outcome += f" Worse: {', '.join(subjects)}."
    ending = Entry(
        tags={OUTCOME: outcome[:_MAX_OUTCOME_LENGTH]},
        metrics={"regressions": {0: float(len(regressions))}, "improvements": {0: float(len(improvements))}},
        files=folder,
        note="\n\n".join(description),
        status="FAILED" if regressions else "FINISHED",
    )
    recorder.call(Client.finish, group, ending).result()


def _extend_trend(recorder: Recorder, experiment: str, sweep: NightlySweep) -> str:
    """Add a nightly sweep to the chart of its suite's history, and return the ID of the MLflow run behind that chart.

    That run, the trend, has a child run for each series (line) of the chart. A series is one optimizer on one task, or
    the speed on one task. Each child gets one more point, whose step is the sweep's start time.
    """
    key = f"trend of {sweep.now.suite}".replace("'", " ")  # a quote would break MLflow's search filter
    step = _start_time(sweep.name)
    regression_counts = _count_regressions(sweep)
    metrics_by_series = _trend_metrics(sweep)
    style_by_name = assign_styles(map(" ".join, metrics_by_series))
    group = Group(experiment, parent_entry("trend", key, key, {}))
    children = [
        Entry(name, pipeline_tags("series", f"{key}/{name}") | {dashboard.COLOUR_TAG: style.colour})
        for name, style in style_by_name.items()
    ]
    written = recorder.call(Client.write, group, children).result()
    note = markdown.links({"Chart of past sweeps": dashboard.chart_path(written.experiment_id, written.run_id)})
    for child, (series, values) in zip(children, metrics_by_series.items(), strict=True):
        run_id = written.children[child.key]
        count = regression_counts[series]
        counts_by_step = recorder.call(Client.curve, run_id, "regressions").result() | {step: count}
        values |= {"regressions": float(count), "regressions_so_far": float(sum(counts_by_step.values()))}
        points = {name: {step: value} for name, value in values.items()}
        recorder.call(Client.amend, run_id, Entry(metrics=points, note=note))
    view = dashboard.trend_view(f"{sweep.now.suite}: trend of nightly sweeps", written.run_id)
    return recorder.call(Client.finish, group, Entry(view=view, note=note)).result()


def _count_regressions(sweep: NightlySweep) -> Counter[_Series]:
    """Return a sweep's number of regressions by series, which is a pair of a case (task) and an optimizer.

    Regressions in any of a case's timed operations are counted together, with `_SPEED` in place of the optimizer.
    """
    counts: Counter[_Series] = Counter()
    for check in sweep.checks_with("regression"):
        is_optimizer = check.subject in sweep.now.cases[check.case].optimizers
        counts[check.case, check.subject if is_optimizer else _SPEED] += 1
    return counts


def _trend_metrics(sweep: NightlySweep) -> dict[_Series, dict[str, float]]:
    """Return the values that a sweep adds to the chart of past sweeps, by pair of a case (task) and an optimizer.

    An optimizer's value is the percentage by which its objective exceeds the baseline's, if that is finite. Each case
    also has an entry under `_SPEED`, with the largest factor by which a timed operation has slowed down.
    """
    metrics: dict[_Series, dict[str, float]] = {}
    for case, ratios in ratios_to_baseline(sweep).items():
        for optimizer in sweep.now.cases[case].optimizers:
            ratio = ratios["objective"].get(optimizer)
            metrics[case, optimizer] = {} if ratio is None else {"objective_percent": 100 * (ratio - 1)}
        metrics[case, _SPEED] = {"time_factor": ratios["slowest"]}
    return metrics


def _start_time(sweep_name: str) -> int:
    """Return a sweep's start as a Unix time, parsed from its name, such as "2025-01-31T020000Z-1a2b"."""
    return int(datetime.strptime(sweep_name[:18], "%Y-%m-%dT%H%M%S%z").timestamp())
