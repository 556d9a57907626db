"""A night in MLflow: its run with a status and a description, and its points on the suite's trend."""

import dataclasses
from collections import Counter
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

from pipeline.experiments.nightly.reports import Night, against_baseline
from pipeline.report import markdown
from pipeline.report.style import styles
from pipeline.tracking import dashboard
from pipeline.tracking.client import Client
from pipeline.tracking.entries import own_tags, parent_entry
from pipeline.tracking.recorder import Recorder
from pipeline.tracking.schema import OUTCOME, Entry, Group
from tasks.messages import counted

_SPEED = "speed"


def parent_of(night: Night) -> Entry:
    now = night.now
    regressions = night.having("regression")
    state = (
        "baseline written" if night.is_update else counted(len(regressions), "regression") if regressions else "passed"
    )
    about = f"seed={now.seed}, commit {now.commit[:8]}{'+' if now.commit.endswith('dirty') else ''}"
    config = {"suite": now.suite, "seed": now.seed}
    name = f"{now.suite} night, {state}: {about}"
    parent = parent_entry("night", night.name, name, config, commit=now.commit, about=about)
    return dataclasses.replace(parent, tags=parent.tags | {"mlflow.source.git.commit": now.commit})


def record(recorder: Recorder, night: Night, children: Sequence[Entry], folder: Path) -> None:
    """A night with a regression is a failed run."""
    group = Group(f"nightly {night.now.suite}", parent_of(night))
    regressions = night.having("regression")
    written = recorder.call(Client.write, group, children).result()
    trend = _extend_trend(recorder, group, night)
    experiment = written.experiment_id
    run_id = written.run_id
    links = {"Chart over the nights": dashboard.chart_path(experiment, trend)}
    links["Trend"] = dashboard.run_path(experiment, run_id, "trend.png")
    links["Every check"] = dashboard.run_path(experiment, run_id, "report.md")
    changes = [
        f"- {each.outcome}: {markdown.text(each.sentence)}" for each in regressions + night.having("improvement")
    ]
    note = [f"**{markdown.text(night.headline)}**", markdown.links(links), "\n".join(changes)]
    where = ", ".join(dict.fromkeys(f"{each.case} {each.subject}" for each in regressions))
    counts = {f"{outcome}s": {0: float(len(night.having(outcome)))} for outcome in ("regression", "improvement")}
    outcome = Entry(
        tags={OUTCOME: f"{night.headline}{where and f' Worse: {where}.'}"[:500]},
        metrics=counts,
        files=folder,
        note="\n\n".join(note),
        status="FAILED" if regressions else "FINISHED",
    )
    recorder.call(Client.finish, group, outcome).result()


def _extend_trend(recorder: Recorder, of_night: Group, night: Night) -> str:
    """A run for each case and optimizer gets a point, whose step is the night's start. Returns their parent's ID."""
    key = f"trend of {night.now.suite}".replace("'", " ")
    step = _seconds(night.name)
    worse = Counter(
        (each.case, each.subject if each.subject in night.now.cases[each.case].optimizers else _SPEED)
        for each in night.having("regression")
    )
    points: dict[tuple[str, str], dict[str, float]] = {}
    for case, ratios in against_baseline(night).items():
        points |= {(case, name): {} for name in night.now.cases[case].optimizers}
        points |= {(case, name): {"objective_percent": 100 * (each - 1)} for name, each in ratios["objective"].items()}
        points[case, _SPEED] = {"time_factor": ratios["slowest"]}
    by_name = styles(map(" ".join, points))
    group = Group(of_night.experiment, parent_entry("trend", key, key, {}))
    lines = [
        Entry(name, own_tags("series", f"{key}/{name}") | {dashboard.COLOUR_TAG: style.colour})
        for name, style in by_name.items()
    ]
    written = recorder.call(Client.write, group, lines).result()
    for line, (subject, values) in zip(lines, points.items(), strict=True):
        run_id = written.children[line.key]
        earlier = recorder.call(Client.curve, run_id, "regressions").result() | {step: worse[subject]}
        values |= {"regressions": float(worse[subject]), "regressions_so_far": float(sum(earlier.values()))}
        recorder.call(Client.amend, run_id, Entry(metrics={name: {step: value} for name, value in values.items()}))
    view = dashboard.trend_view(f"{night.now.suite}: trend over the nights", written.run_id)
    return recorder.call(Client.finish, group, Entry(view=view)).result()


def _seconds(night: str) -> int:
    return int(datetime.strptime(night[:18], "%Y-%m-%dT%H%M%S%z").timestamp())
