"""The figures of a page, saved beside it and ready to be embedded in it."""

import base64
from collections.abc import Iterator, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from pipeline.analysis.deciding import deciding_curve
from pipeline.analysis.gaps import Gaps, drawn_curve
from pipeline.analysis.samples import has_curve, has_gap
from pipeline.report import rerun_figures, tuning_figures
from pipeline.report.budget_figures import budget_figures
from pipeline.report.budget_summary import BudgetSummary
from pipeline.report.canvas import house_style, save_figure
from pipeline.report.profiles import profiles_figure
from pipeline.report.standings import Standings

_SENSITIVITY_PARAMS = ("alpha", "beta", "l2")  # the hyperparameters that get a figure of their own


def draw_report_figures(standings: Standings, folder: Path) -> dict[str, str]:
    """Save one task's figures under `folder`/figures, and return each as a data URL, by the figure's name."""
    if not has_curve(standings.comparison, deciding_curve(standings.comparison)):
        return {}
    with house_style():
        figures = _report_figures(standings)
        return {name: _save_and_embed(figure, folder, name) for name, figure in figures if figure}


def draw_summary_figures(tables: Sequence[Standings], folder: Path) -> dict[str, str]:
    """Save the tasks' performance profiles under `folder`/figures, and return {"profiles": the PNG as a data URL}.

    `tables` has the results of each task that has a target to reach. Without any, nothing is drawn.
    """
    if not tables:
        return {}
    with house_style():
        return {"profiles": _save_and_embed(profiles_figure(tables), folder, "profiles")}


def draw_budget_figures(summary: BudgetSummary, folder: Path) -> dict[str, str]:
    """Save the figures of a comparison at several budgets under `folder`/figures, and return each as a data URL."""
    with house_style():
        return {name: _save_and_embed(figure, folder, name) for name, figure in budget_figures(summary) if figure}


def _report_figures(standings: Standings) -> Iterator[tuple[str, Figure | None]]:
    """Yield the name and figure of each of a report's figures, with None where there is nothing to draw."""
    comparison = standings.comparison
    gaps = Gaps(comparison)
    main_curve = drawn_curve(comparison)
    if main_curve != "gap":  # "gap" is the objective minus the best objective seen
        yield "deciding", rerun_figures.progress_figure(comparison, gaps, main_curve)
    if has_gap(comparison):
        yield "gap", rerun_figures.progress_figure(comparison, gaps, "gap")
    yield "curves", rerun_figures.curves_figure(comparison, gaps)
    yield "seeds", rerun_figures.final_values_figure(comparison, gaps, standings.verdict.ranking)
    yield "trials", tuning_figures.gains_figure(comparison, gaps)
    for param in _SENSITIVITY_PARAMS:
        yield f"sensitivity_{param}", tuning_figures.sensitivity_figure(comparison, gaps, param)


def _save_and_embed(figure: Figure, folder: Path, name: str) -> str:
    """Save the figure as PDF and PNG under `folder`/figures, and return the PNG as a data URL."""
    (folder / "figures").mkdir(exist_ok=True)
    png = save_figure(figure, folder / "figures" / name)
    return "data:image/png;base64," + base64.b64encode(png.read_bytes()).decode()
