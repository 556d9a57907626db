"""Saved views of the MLflow UI, so that a link opens on a readable chart.

A view is an experiment tag in the format of the UI's own "Save as new view". MLflow does not document it;
test_browser.py holds it to the installed version.
"""

import json
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mlflow import MlflowClient

VIEW_TAG = "mlflow.sharedViewState."
CHART_HEIGHT = 490  # pixels


@dataclass(frozen=True)
class Link:
    label: str  # when, which task and what
    path: str  # to be appended to the server's address


def save_comparison_view(
    mlflow: "MlflowClient",
    experiment_id: str,
    comparison_run_id: str,
    runs: Mapping[str, str],
    colours: Mapping[str, str],
    unit: str,
) -> None:
    """Overlay `runs`, which hold each optimizer's medians over `unit`, with their gap on one large log-scale chart."""
    for optimizer, run_id in runs.items():
        mlflow.set_tag(run_id, "mlflow.runColor", colours[optimizer])
    search = f"tags.`mlflow.parentRunId` = '{comparison_run_id}' and tags.`pipeline.kind` = 'median'"
    charts = [
        _line_chart("gap", "log"),
        _line_chart("grad_norm_sq", "log"),
        _line_chart("test_accuracy", "linear"),
        _line_chart("objective", "linear"),
    ]
    heading = f"Medians over the {unit}. Gap: objective minus the best seen. Step: passes"
    state = _state(heading, search, "tags.`mlflow.runName`", charts)
    _save_view(mlflow, experiment_id, comparison_run_id, "Comparison", state)


def save_study_view(mlflow: "MlflowClient", experiment_id: str, study_run_id: str, searched: Sequence[str]) -> None:
    """Draw a study's trials as parallel coordinates: what was searched, then the objective."""
    search = f"tags.`mlflow.parentRunId` = '{study_run_id}' and tags.`pipeline.state` != 'diverged'"
    parallel = {
        "type": "PARALLEL",
        "selectedParams": list(searched),
        "selectedMetrics": ["objective"],
        "showAllRuns": True,
    }
    charts = [*([parallel] if searched else []), _line_chart("objective", "log")]
    state = _state("Trials that did not diverge, lowest objective first", search, "metrics.`objective`", charts)
    _save_view(mlflow, experiment_id, study_run_id, "Study", state)


def links(mlflow: "MlflowClient", kind: str) -> list[Link]:
    """A link to each run of this kind, "comparison" or "study", that has a saved view. The newest is last."""
    from pipeline.tracking.client import every_page

    experiments = {entry.experiment_id: entry for entry in every_page(mlflow.search_experiments)}
    search = partial(mlflow.search_runs, list(experiments), f"tags.`pipeline.kind` = '{kind}'")
    runs = sorted(every_page(search), key=lambda run: run.info.start_time)
    return [
        Link(
            label=(
                f"{datetime.fromtimestamp(info.start_time / 1000):%Y-%m-%d %H:%M}  "
                f"{experiments[info.experiment_id].name} ({tags.get('pipeline.data')}): {info.run_name}"
            ),
            path=_view_path(info.experiment_id, info.run_id),
        )
        for info, tags in ((run.info, run.data.tags) for run in runs)
        if VIEW_TAG + info.run_id in experiments[info.experiment_id].tags
    ]


def _view_path(experiment_id: str, run_id: str) -> str:
    options = "workflowType=machine_learning&compareRunsMode=CHART"
    return f"/#/experiments/{experiment_id}/runs?{options}&viewStateShareKey={run_id}"


def _line_chart(metric: str, scale: str) -> dict[str, Any]:
    return {
        "type": "LINE",
        "metricKey": metric,
        "scaleType": scale,
        "xAxisKey": "step",
        "xAxisScaleType": "linear",
        "lineSmoothness": 0,
        "displayPoints": False,
        "range": {},
    }


def _state(heading: str, search: str, order: str, charts: Sequence[dict[str, Any]]) -> dict[str, Any]:
    section = {"uuid": "main", "name": heading, "display": True, "isReordered": True}
    card = {"metricSectionId": "main", "isGenerated": False, "deleted": False, "runsCountToCompare": 100}
    return {
        "searchFilter": search,
        # In the default order, by date, the UI folds children into their parent and draws none of them.
        "orderByKey": order,
        "orderByAsc": True,
        "runsHiddenMode": "SHOW_ALL",
        "isAccordionReordered": True,
        "compareRunSections": [section | {"columns": 1, "cardHeight": CHART_HEIGHT}],
        "compareRunCharts": [card | chart | {"uuid": f"chart{index}"} for index, chart in enumerate(charts)],
    }


def _save_view(mlflow: "MlflowClient", experiment_id: str, run_id: str, kind: str, state: dict[str, Any]) -> None:
    view = {"name": f"{kind} {run_id[:8]}", "createdAt": int(1000 * time.time()), "state": json.dumps(state)}
    mlflow.set_experiment_tag(experiment_id, VIEW_TAG + run_id, json.dumps(view))
