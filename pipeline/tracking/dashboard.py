"""Saved views of the MLflow UI, and the addresses of its pages.

A view is an experiment tag in the format of the UI's own "Save as new view". MLflow does not document it;
test_browser.py holds it to the installed version.
"""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple
from urllib.parse import quote

from pipeline.tracking.schema import KIND, OUTCOME, PARENT, View

VIEW_TAG = "mlflow.sharedViewState."
COLOUR_TAG = "mlflow.runColor"
LISTS = {"comparison": "comparisons", "study": "studies", "night": "nights"}  # by kind, the key of each one's view
_FITS, _LARGE = 270, 490  # pixels of a chart. The first is what a window 657 high has left below MLflow's controls
_FOR_TRAINING = "workflowType=machine_learning"  # without it, the UI shows its pages for language models
_HEADINGS = {
    "gap": "Objective − best seen",
    "objective": "Objective",
    "validation_accuracy": "Validation accuracy",
    "test_accuracy": "Test accuracy",
    "test_loss": "Test loss",
    "validation_loss": "Validation loss",
}


class Ranking(NamedTuple):
    """How a study's trials are ordered and coloured."""

    metric: str
    higher_is_better: bool
    bound: float  # worse trials are left out, or they would leave one colour for all the rest


def comparison_view(name: str, run_id: str, metrics: Sequence[str], unit: str, axis: str) -> View:
    """Each optimizer's medians over `unit`. The first metric is in sight at once, and all follow larger."""
    charts = [_line(metric, xAxisKey="metric", selectedXAxisMetricKey=axis) for metric in metrics]
    sections = [
        (_HEADINGS[metrics[0]], _FITS, charts[:1]),
        (f"Medians over the {unit}", _LARGE, charts),
    ]
    search = f"tags.`{PARENT}` = '{run_id}' and tags.`{KIND}` = 'median'"
    return View(name, _state(search, "tags.`mlflow.runName`", True, sections))


def study_view(name: str, run_id: str, axes: Sequence[str], ranking: Ranking, curve: str, axis: str | None) -> View:
    """The better trials, best first. They are drawn as parallel coordinates, and `curve` over any metric `axis`."""
    metric = f"metrics.`{ranking.metric}`"
    sign = ">=" if ranking.higher_is_better else "<="
    search = (
        f"tags.`{PARENT}` = '{run_id}' and tags.`pipeline.state` = 'complete' and {metric} {sign} {ranking.bound!r}"
    )
    parallel = {"type": "PARALLEL", "selectedParams": axes, "selectedMetrics": [ranking.metric], "showAllRuns": True}
    sections = [("The better trials", _FITS, [parallel])] if axes else []
    by_metric = {"xAxisKey": "metric", "selectedXAxisMetricKey": axis} if axis else {}
    line = _line(curve, scaleType="linear" if curve.endswith("accuracy") else "log", **by_metric)
    sections.append((f"{_HEADINGS[curve]} by {axis or 'passes'}", _LARGE, [line]))
    return View(name, _state(search, metric, not ranking.higher_is_better, sections))


def trend_view(name: str, run_id: str) -> View:
    """A line over the nights for each of the ten subjects that regressed most."""
    sections = [
        ("Regressions by night", _FITS, [_line("regressions", xAxisKey="time", displayPoints=True)]),
        (
            "Against the baseline",
            _LARGE,
            [_line(each, xAxisKey="time") for each in ("objective_percent", "time_factor")],
        ),
    ]
    state = _state(f"tags.`{PARENT}` = '{run_id}'", "metrics.`regressions_so_far`", False, sections)
    return View(name, state | {"runsHiddenMode": "FIRST_10_RUNS"})


def list_view(kind: str) -> View:
    widths = {"attributes.`Run Name`": 450, "runDateAndNestInfo": 130, f"tags.`{OUTCOME}`": 560}
    columns = {"selectedColumns": list(widths)[2:], "columnOrder": list(widths), "columnWidths": widths}
    return View(f"All {LISTS[kind]}", _state(f"tags.`{KIND}` = '{kind}'", "attributes.start_time", False, []) | columns)


def list_path(experiment_ids: Sequence[str], kind: str) -> str:
    return _view_path(experiment_ids, LISTS[kind])


def chart_path(experiment_id: str, run_id: str) -> str:
    return _view_path([experiment_id], run_id) + "&compareRunsMode=CHART"


def run_path(experiment_id: str, run_id: str, file: str = "") -> str:
    return f"#/experiments/{experiment_id}/runs/{run_id}{file and f'/artifacts/{file}'}?{_FOR_TRAINING}"


def _view_path(experiment_ids: Sequence[str], key: str) -> str:
    """The page for several experiments, which takes two or more, has no description above it and so more room."""
    several = quote(json.dumps(list(experiment_ids) * (1 + (len(experiment_ids) == 1)), separators=(",", ":")))
    return f"#/compare-experiments/s?experiments={several}&{_FOR_TRAINING}&viewStateShareKey={key}"


def _line(metric: str, **changes: Any) -> dict[str, Any]:
    scales = {"scaleType": "log" if metric in ("gap", "grad_norm_sq") else "linear", "xAxisScaleType": "linear"}
    plain = {"xAxisKey": "step", "lineSmoothness": 0, "displayPoints": False, "range": {}, "useGlobalXaxisKey": False}
    return {"type": "LINE", "metricKey": metric} | scales | plain | changes


def _state(search: str, order: str, ascends: bool, sections: Sequence[tuple[str, int, list[Any]]]) -> dict[str, Any]:
    """In the default order, by date, the UI folds children into their parent and draws none of them."""
    state = {"searchFilter": search, "orderByKey": order, "orderByAsc": ascends, "runsHiddenMode": "SHOW_ALL"}
    shown = {"display": True, "isReordered": True, "columns": 1}
    card = {"isGenerated": False, "deleted": False, "runsCountToCompare": 100}
    return state | {
        "isAccordionReordered": True,
        "compareRunSections": [
            shown | {"uuid": name, "name": name, "cardHeight": height} for name, height, _ in sections
        ],
        "compareRunCharts": [
            card | chart | {"metricSectionId": name, "uuid": f"{name} {index}"}
            for name, _, charts in sections
            for index, chart in enumerate(charts)
        ],
    }
