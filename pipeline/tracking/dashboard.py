"""Saved views of the MLflow UI, so that a link opens on a readable chart.

A view is an experiment tag in the format of the UI's own "Save as new view". MLflow does not document it;
test_browser.py holds it to the installed version.
"""

import json
import time
from collections.abc import Sequence
from typing import Any

VIEW_TAG = "mlflow.sharedViewState."
COLOUR_TAG = "mlflow.runColor"
CHART_HEIGHT = 490  # pixels


def comparison_view(comparison_run_id: str, unit: str) -> str:
    """Overlay the runs that hold each optimizer's medians over `unit`, with their gap on one large log-scale chart."""
    search = f"tags.`mlflow.parentRunId` = '{comparison_run_id}' and tags.`pipeline.kind` = 'median'"
    charts = [
        _line_chart("gap", "log"),
        _line_chart("grad_norm_sq", "log"),
        _line_chart("test_accuracy", "linear"),
        _line_chart("objective", "linear"),
    ]
    heading = f"Medians over the {unit}. Gap: objective minus the best seen. Step: passes"
    state = _state(heading, search, "tags.`mlflow.runName`", charts)
    return _view(comparison_run_id, "Comparison", state)


def study_view(study_run_id: str, searched: Sequence[str]) -> str:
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
    return _view(study_run_id, "Study", state)


def view_path(experiment_id: str, run_id: str) -> str:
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


def _view(run_id: str, kind: str, state: dict[str, Any]) -> str:
    view = {"name": f"{kind} {run_id[:8]}", "createdAt": int(1000 * time.time()), "state": json.dumps(state)}
    return json.dumps(view)
