"""Results as a notebook shows them."""

import base64
import contextlib
import html
import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from pipeline.engines.jobs import VALIDATION
from pipeline.report.wording import settings_line

_SHOWN_TRIALS = 5
_COLUMNS = ("objective", "test_loss", "test_accuracy", "seconds", "failed")
_MEASURES = (*VALIDATION, "objective")


def of_comparison(verdict: str, remarks: Sequence[str], report: Path) -> str:
    """From the report's own files, which a loaded result has too."""
    parts = [_paragraph(verdict, "b")]
    with contextlib.suppress(OSError):
        table = pd.read_csv(report.with_name("table.csv"), dtype={"optimizer": str, "label": str})
        judged = table.get("measure", pd.Series()).head(1).tolist()
        names = dict.fromkeys(["label" if "label" in table else "optimizer", "standing", *judged, *_COLUMNS])
        shown = table[[name for name in names if name in table]].rename(columns={"label": "optimizer"})
        settings = table.filter(regex="^param_").rename(columns=lambda name: name.removeprefix("param_"))
        shown["setting to use"] = [settings_line(row.dropna().to_dict()) for _, row in settings.iterrows()]
        parts.append(_table(shown))
    figures = [path for name in ("deciding", "gap") if (path := report.parent / "figures" / f"{name}.png").exists()]
    parts += [_image(path.read_bytes(), "The median curves") for path in figures[:1]]
    parts.append("<ul>" + "".join(f"<li>{html.escape(remark)}</li>" for remark in remarks) + "</ul>")
    return "\n".join([*parts, _paragraph(f"The whole report: {report}", "small")])


def of_study(
    confirmed: Mapping[str, Any] | None, params: dict[str, Any], run_id: str, trials: pd.DataFrame, curves: pd.DataFrame
) -> str:
    tuned = curves[curves.trial.isin(trials.trial[trials.run_id != run_id])] if len(trials) > 1 else curves
    measure = next((name for name in _MEASURES if name in tuned and tuned[name].notna().any()), "objective")
    complete = trials[trials.state == "complete"].dropna(axis="columns", how="all")
    best = (
        complete.sort_values(measure, ascending=measure != "validation_accuracy") if measure in complete else complete
    )
    states = ", ".join(f"{count} {state}" for state, count in trials.state.value_counts().items())
    setting = f"Setting to use: {settings_line(confirmed['params'] if confirmed else params)}"
    table = best.drop(columns=["state", "run_id"], errors="ignore").head(_SHOWN_TRIALS)
    winner = int(trials.trial[trials.run_id == run_id].iloc[0])
    return "\n".join(
        [_paragraph(setting, "b"), _paragraph(f"Trials: {states}."), _table(table), _curves(curves, measure, winner)]
    )


def _curves(curves: pd.DataFrame, measure: str, winner: int) -> str:
    from matplotlib.figure import Figure

    from pipeline.report.canvas import WIDTH, house_style, log_scale

    axis = "steps" if "steps" in curves else "passes"
    known = curves.dropna(subset=measure)
    content = io.BytesIO()
    with house_style():
        axes = (figure := Figure(figsize=(WIDTH, 2.6), layout="tight")).add_subplot()
        for number, curve in known.groupby("trial"):
            style: dict[str, Any] = (
                {"color": "#0072B2", "zorder": 3} if number == winner else {"color": "#CCCCCC", "linewidth": 0.6}
            )
            axes.plot(curve[axis], curve[measure], marker="." if len(curve) == 1 else "", **style)
        if len(known) and known[measure].min() > 0 and measure != "validation_accuracy":
            log_scale(axes, "y")
            axes.set_ylim(known[measure].min() / 1.2, 2 * known.groupby("trial")[measure].first().median())
        axes.set(xlabel=axis, ylabel=measure.replace("_", " "), title="Every trial, with the best in blue")
        figure.savefig(content, format="png", dpi=150)
    return _image(content.getvalue(), "The curves of the trials")


def _paragraph(text: str, tag: str = "span") -> str:
    """Jupyter would take what stands between dollar signs for mathematics."""
    return f'<p class="mathjax_ignore tex2jax_ignore"><{tag}>{html.escape(text)}</{tag}></p>'


def _table(frame: pd.DataFrame) -> str:
    return frame.rename(columns=lambda name: name.replace("_", " ")).to_html(
        index=False, na_rep="–", float_format="{:.6g}".format, border=0
    )


def _image(png: bytes, description: str) -> str:
    return f'<img alt="{description}" width="720" src="data:image/png;base64,{base64.b64encode(png).decode()}">'
