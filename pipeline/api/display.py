"""The HTML with which a notebook shows a result."""

import base64
import contextlib
import html
import io
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from pipeline.engines.metric_names import Goal
from pipeline.report.wording import format_hyperparameters

_SHOWN_TRIALS = 5
_COMPARISON_COLUMNS = ("objective", "test_loss", "test_accuracy", "seconds", "failed")
_BEST_TRIAL_STYLE: dict[str, Any] = {"color": "#0072B2", "zorder": 3}
_OTHER_TRIAL_STYLE: dict[str, Any] = {"color": "#CCCCCC", "linewidth": 0.6}


def report_html(page: str) -> str:
    """Return a report's style and content, without the parts that would restyle the notebook around it."""
    return "\n".join(re.findall(r'<style id="report-style">.*?</style>|<main .*</main>', page, re.DOTALL))


def comparison_html(verdict: str, remarks: Sequence[str], report: Path) -> str:
    """Return a comparison's verdict, table, main figure and remarks as HTML.

    The table and the figure are read from the files beside the report, which a loaded result has too.
    """
    parts = [_paragraph(verdict, "b")]
    with contextlib.suppress(OSError):
        parts.append(_table(_read_comparison_table(report.with_name("table.csv"))))
    # The main figure shows the metric that the verdict is about, or else the gap to the best objective.
    for name in ("budgets", "deciding", "gap"):
        figure = report.parent / "figures" / f"{name}.png"
        if figure.exists():
            parts.append(_image(figure.read_bytes(), "The median curves"))
            break
    parts.append("<ul>" + "".join(f"<li>{html.escape(remark)}</li>" for remark in remarks) + "</ul>")
    parts.append(_paragraph(f"The whole report: {report}", "small"))
    return "\n".join(parts)


def study_html(
    confirmed: Mapping[str, Any] | None,
    params: dict[str, Any],
    run_id: str,
    trials: pd.DataFrame,
    curves: pd.DataFrame,
    goal: Goal,
) -> str:
    """Return a study's selected hyperparameters, best trials and curves as HTML, from the fields of a `TuneResult`.

    `confirmed` describes the selected hyperparameters, if there are any. `params` and `run_id` are those of the best
    single trial.
    """
    metric = goal.curve
    complete = trials[trials.state == "complete"].dropna(axis="columns", how="all")
    if metric in complete:
        complete = complete.sort_values(metric, ascending=goal.direction == "minimize")
    best_trials = complete.drop(columns=["state", "run_id"], errors="ignore").head(_SHOWN_TRIALS)
    best_number = int(trials.trial[trials.run_id == run_id].iloc[0])
    states = ", ".join(f"{count} {state}" for state, count in trials.state.value_counts().items())
    heading, shown = ("Selected hyperparameters", confirmed["params"]) if confirmed else ("Best trial", params)
    parts = [
        _paragraph(f"{heading}: {format_hyperparameters(shown)}", "b"),
        _paragraph(f"Trials: {states}."),
        _table(best_trials),
        _plot_trials(curves, goal if metric in curves else Goal(), best_number),
    ]
    return "\n".join(parts)


def _read_comparison_table(path: Path) -> pd.DataFrame:
    """Return the main columns of a report's table.csv, with each optimizer's hyperparameters joined into one."""
    table = pd.read_csv(path, dtype={"optimizer": str, "label": str})
    name_column = "label" if "label" in table else "optimizer"
    judged_metric = table.get("measure", pd.Series()).head(1).tolist()  # a list of one name, or empty
    columns = dict.fromkeys([name_column, "standing", *judged_metric, *_COMPARISON_COLUMNS])
    main = table[[name for name in columns if name in table]].rename(columns={"label": "optimizer"})
    params = table.filter(regex="^param_").rename(columns=lambda name: name.removeprefix("param_"))
    main["selected hyperparameters"] = [format_hyperparameters(row.dropna().to_dict()) for _, row in params.iterrows()]
    if "selected_from" in table:  # an earlier release did not write it
        main["from"] = table.selected_from
    return main


def _plot_trials(curves: pd.DataFrame, goal: Goal, best_number: int) -> str:
    """Return an HTML image of every trial's curve of a metric, with the best trial highlighted."""
    from matplotlib.figure import Figure

    from pipeline.report.canvas import WIDTH, house_style, set_log_scale

    metric = goal.curve
    x_column = "steps" if "steps" in curves else "passes"
    points = curves.dropna(subset=metric)
    png = io.BytesIO()
    with house_style():
        figure = Figure(figsize=(WIDTH, 2.6), layout="tight")
        axes = figure.add_subplot()
        for number, curve in points.groupby("trial"):
            style = _BEST_TRIAL_STYLE if number == best_number else _OTHER_TRIAL_STYLE
            axes.plot(curve[x_column], curve[metric], marker="." if len(curve) == 1 else "", **style)
        if len(points) and points[metric].min() > 0 and goal.direction == "minimize":
            set_log_scale(axes, "y")
            # Diverging trials leave the plot instead of flattening the others.
            median_start = points.groupby("trial")[metric].first().median()
            axes.set_ylim(points[metric].min() / 1.2, 2 * median_start)
        axes.set(xlabel=x_column, ylabel=metric.replace("_", " "), title="Every trial, with the best in blue")
        figure.savefig(png, format="png", dpi=150)
    return _image(png.getvalue(), "The curves of the trials")


def _paragraph(text: str, tag: str = "span") -> str:
    """Return text as an HTML paragraph in which Jupyter does not read dollar signs as mathematics."""
    return f'<p class="mathjax_ignore tex2jax_ignore"><{tag}>{html.escape(text)}</{tag}></p>'


def _table(frame: pd.DataFrame) -> str:
    """Return a DataFrame as an HTML table, with spaces for the underscores in its headings."""
    frame = frame.rename(columns=lambda name: name.replace("_", " "))
    return frame.to_html(index=False, na_rep="–", float_format="{:.6g}".format, border=0)


def _image(png: bytes, description: str) -> str:
    """Return an HTML image with the PNG embedded in it."""
    return f'<img alt="{description}" width="720" src="data:image/png;base64,{base64.b64encode(png).decode()}">'
