"""Saved views of the MLflow UI, and the paths of its pages.

A view is an experiment tag in the format of the UI's "Save as new view". MLflow does not document that format, so
test_browser.py checks it against the installed version.

The UI applies a view only if the address has no filter, and then writes the view's filter into the address. So Reload
and Back keep the runs and lose the charts, whatever the link. That is why descriptions begin with a link to the chart.
"""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple
from urllib.parse import quote

from pipeline.tracking.schema import ABOUT, KIND, OPTIMIZER, OUTCOME, PARENT, TASK, View

VIEW_TAG = "mlflow.sharedViewState."  # the view's key follows
COLOUR_TAG = "mlflow.runColor"
# By kind of result: the key of the view that lists them, and what people read.
LIST_KEYS = {"comparison": "comparisons", "summary": "summaries", "study": "studies", "run": "runs", "night": "nights"}
LIST_TITLES = LIST_KEYS | {"run": "single runs", "night": "nightly sweeps"}
# MLflow's own colours for runs include near-black ones. These can be seen in its light theme and in its dark one.
TRIAL_COLOURS = ("#3D85E0", "#D55E00", "#009E73", "#CC79A7", "#B58900", "#A55EEA", "#1A9FB5", "#EE6677", "#7F9A2E")
_NAME_COLUMN = "attributes.`Run Name`"
_DATE_COLUMN = "runDateAndNestInfo"
# By kind, a list's columns before the outcome, with their widths in pixels. A tag shows what a name lacks or hides.
_LIST_COLUMNS = {
    "comparison": {_NAME_COLUMN: 400, _DATE_COLUMN: 130, f"tags.`{OPTIMIZER}`": 160},
    "run": {_NAME_COLUMN: 170, _DATE_COLUMN: 130, f"tags.`{TASK}`": 120, f"tags.`{ABOUT}`": 200},
}
_SMALL_CHART = 270  # pixels: what a window 657 high has left below MLflow's controls
_LARGE_CHART = 490
_TRAINING_MODE = "workflowType=machine_learning"  # without it, the UI shows its pages for language models
_HEADINGS = {
    "gap": "Objective − best seen",
    "objective": "Objective",
    "validation_accuracy": "Validation accuracy",
    "test_accuracy": "Test accuracy",
    "test_loss": "Test loss",
    "validation_loss": "Validation loss",
}


class TrialRanking(NamedTuple):
    """The order and the colour scale of a study's trials in its chart."""

    metric: str
    higher_is_better: bool
    bound: float  # worse trials are hidden, since their values would squeeze the other trials into one colour


class _ChartSection(NamedTuple):
    """A column of charts under a heading."""

    heading: str
    chart_height: int  # in pixels
    charts: list[dict[str, Any]]


def comparison_view(name: str, run_id: str, metric_names: Sequence[str], sample_unit: str, x_metric: str) -> View:
    """Return the view of a comparison, which charts each contestant's median curves against `x_metric`.

    The first metric gets a small chart that is visible without scrolling. Below it, every metric gets a large chart.
    `sample_unit` says what the medians are taken over, such as "fresh seeds".
    """
    charts = [_line_chart(metric, xAxisKey="metric", selectedXAxisMetricKey=x_metric) for metric in metric_names]
    sections = [
        _ChartSection(_HEADINGS.get(metric_names[0], metric_names[0]), _SMALL_CHART, charts[:1]),
        _ChartSection(f"Medians over the {sample_unit}", _LARGE_CHART, charts),
    ]
    run_filter = f"tags.`{PARENT}` = '{run_id}' and tags.`{KIND}` = 'median'"
    return View(name, _view_state(run_filter, order_by="tags.`mlflow.runName`", ascending=True, sections=sections))


def study_view(
    name: str, run_id: str, params: Sequence[str], ranking: TrialRanking, curve: str, x_metric: str | None, is_log: bool
) -> View:
    """Return a saved view of the MLflow UI that lists a study's complete trials, best first.

    Trials that are worse than `ranking.bound` are hidden. One chart draws the hyperparameters `params` as parallel
    coordinates. Another draws the metric `curve` against `x_metric`, or against MLflow's step if that is None.
    """
    ranked_by = f"metrics.`{ranking.metric}`"
    relation = ">=" if ranking.higher_is_better else "<="
    conditions = [
        f"tags.`{PARENT}` = '{run_id}'",
        "tags.`pipeline.state` = 'complete'",
        f"{ranked_by} {relation} {ranking.bound!r}",
    ]
    sections = []
    if params:
        chart = {"type": "PARALLEL", "selectedParams": params, "selectedMetrics": [ranking.metric], "showAllRuns": True}
        sections.append(_ChartSection("The better trials", _SMALL_CHART, [chart]))
    x_axis = {"xAxisKey": "metric", "selectedXAxisMetricKey": x_metric} if x_metric else {}
    curve_chart = _line_chart(curve, scaleType="log" if is_log else "linear", **x_axis)
    sections.append(
        _ChartSection(f"{_HEADINGS.get(curve, curve)} by {x_metric or 'passes'}", _LARGE_CHART, [curve_chart])
    )
    state = _view_state(
        " and ".join(conditions), order_by=ranked_by, ascending=not ranking.higher_is_better, sections=sections
    )
    return View(name, state)


def trend_view(name: str, run_id: str) -> View:
    """Return a saved view of the MLflow UI that charts the results of the nightly sweeps over time.

    Each child of the run `run_id` is one line: an optimizer on a task, or the speed on a task. Only the ten lines with
    the most regressions so far are shown.
    """
    regression_chart = _line_chart("regressions", xAxisKey="time", displayPoints=True)
    baseline_charts = [_line_chart(metric, xAxisKey="time") for metric in ("objective_percent", "time_factor")]
    sections = [
        _ChartSection("Regressions by nightly sweep", _SMALL_CHART, [regression_chart]),
        _ChartSection("Against the baseline", _LARGE_CHART, baseline_charts),
    ]
    run_filter = f"tags.`{PARENT}` = '{run_id}'"
    state = _view_state(run_filter, order_by="metrics.`regressions_so_far`", ascending=False, sections=sections)
    return View(name, state | {"runsHiddenMode": "FIRST_10_RUNS"})


def list_view(kind: str) -> View:
    """Return the view that lists all results of one kind, newest first, each with its outcome."""
    widths = _LIST_COLUMNS.get(kind, {_NAME_COLUMN: 450, _DATE_COLUMN: 130}) | {f"tags.`{OUTCOME}`": 560}
    tag_columns = [column for column in widths if column.startswith("tags.")]
    columns = {"selectedColumns": tag_columns, "columnOrder": list(widths), "columnWidths": widths}
    state = _view_state(f"tags.`{KIND}` = '{kind}'", order_by="attributes.start_time", ascending=False, sections=[])
    return View(f"All {LIST_TITLES[kind]}", state | columns)


def list_path(experiment_ids: Sequence[str], kind: str) -> str:
    """Return the UI path of the list of all results of one kind in these experiments."""
    return _view_path(experiment_ids, LIST_KEYS[kind])


def chart_path(experiment_id: str, run_id: str) -> str:
    """Return the UI path of the charts in the view that was saved for a parent run."""
    return _view_path([experiment_id], run_id) + "&compareRunsMode=CHART"


def run_path(experiment_id: str, run_id: str, file: str = "") -> str:
    """Return the UI path of a run's page, or of its artifact `file`."""
    artifact = f"/artifacts/{file}" if file else ""
    # Without _TRAINING_MODE in the query, the UI shows its pages for language models.
    return f"#/experiments/{experiment_id}/runs/{run_id}{artifact}?{_TRAINING_MODE}"


def metrics_path(experiment_id: str, run_id: str) -> str:
    """Return the UI path of the charts of one run's own metrics."""
    return f"#/experiments/{experiment_id}/runs/{run_id}/model-metrics?{_TRAINING_MODE}"


def _view_path(experiment_ids: Sequence[str], key: str) -> str:
    """Return the UI path of a saved view, on the page that compares experiments.

    That page is used because it has no description at the top, which leaves more room for charts. It needs two or more
    experiment IDs, so a single ID is repeated.
    """
    ids = list(experiment_ids)
    if len(ids) == 1:
        ids *= 2
    encoded_ids = quote(json.dumps(ids, separators=(",", ":")))
    return f"#/compare-experiments/s?experiments={encoded_ids}&{_TRAINING_MODE}&viewStateShareKey={key}"


def _line_chart(metric: str, **overrides: Any) -> dict[str, Any]:
    """Return the UI's description of an unsmoothed line chart of one metric, with any of its fields overridden."""
    return {
        "type": "LINE",
        "metricKey": metric,
        "scaleType": "log" if metric in ("gap", "grad_norm_sq") else "linear",
        "xAxisScaleType": "linear",
        "xAxisKey": "step",
        "lineSmoothness": 0,
        "displayPoints": False,
        "range": {},
        "useGlobalXaxisKey": False,
        **overrides,
    }


def _view_state(run_filter: str, order_by: str, ascending: bool, sections: Sequence[_ChartSection]) -> dict[str, Any]:
    """Return the UI's description of a view that filters and orders runs, and shows these charts.

    For a view of child runs, `order_by` must not be the date. In that order, the UI collapses the children into their
    parent and charts none of them.
    """
    section_defaults = {"display": True, "isReordered": True, "columns": 1}
    chart_defaults = {"isGenerated": False, "deleted": False, "runsCountToCompare": 100}
    section_states = []
    chart_states = []
    for heading, chart_height, charts in sections:
        section_states.append(section_defaults | {"uuid": heading, "name": heading, "cardHeight": chart_height})
        for index, chart in enumerate(charts):
            chart_states.append(chart_defaults | chart | {"metricSectionId": heading, "uuid": f"{heading} {index}"})
    return {
        "searchFilter": run_filter,
        "orderByKey": order_by,
        "orderByAsc": ascending,
        "runsHiddenMode": "SHOW_ALL",
        "isAccordionReordered": True,
        "compareRunSections": section_states,
        "compareRunCharts": chart_states,
    }
