"""The figures of a page, saved beside it and ready to be embedded in it."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

from pipeline.analysis.deciding import deciding_curve
from pipeline.analysis.gaps import Gaps, drawn_curve
from pipeline.analysis.samples import has_curve, has_gap
from pipeline.report import rerun_figures, tuning_figures
from pipeline.report.budget_figures import budget_figures
from pipeline.report.budget_summary import BudgetSummary
from pipeline.report.canvas import data_url, house_style, render_png, save_figure, stack_panels
from pipeline.report.figure_names import sensitivity_figure_names
from pipeline.report.profiles import profiles_figure
from pipeline.report.standings import Standings


class Picture(NamedTuple):
    """A figure as data URLs."""

    wide: str
    narrow: str  # with its panels one below the other, for a narrow screen


def draw_report_figures(standings: Standings, folder: Path) -> dict[str, Picture]:
    """Save one task's figures under `folder`/figures, and return each for the page, by the figure's name."""
    if not has_curve(standings.comparison, deciding_curve(standings.comparison)):
        return {}
    with house_style():
        figures = _report_figures(standings)
        return {name: _save_and_embed(figure, folder, name) for name, figure in figures if figure}


def draw_summary_figures(tables: Sequence[Standings], folder: Path) -> dict[str, Picture]:
    """Save the tasks' performance profiles under `folder`/figures, and return them under the name "profiles".

    `tables` has the results of each task that has a target to reach. Without any, nothing is drawn.
    """
    if not tables:
        return {}
    with house_style():
        return {"profiles": _save_and_embed(profiles_figure(tables), folder, "profiles")}


def draw_budget_figures(summary: BudgetSummary, folder: Path) -> dict[str, Picture]:
    """Save the figures of a comparison at several budgets under `folder`/figures, and return each for the page."""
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
    searched = {name for contestant in comparison.contestants.values() for name in contestant.study.searched}
    for param, name in sensitivity_figure_names(searched).items():
        yield name, tuning_figures.sensitivity_figure(comparison, gaps, param)


def _save_and_embed(figure: Figure, folder: Path, name: str) -> Picture:
    """Save the figure as PDF and PNG under `folder`/figures, and return it for the page."""
    (folder / "figures").mkdir(exist_ok=True)
    wide = save_figure(figure, folder / "figures" / name).read_bytes()
    stack_panels(figure)
    return Picture(data_url(wide), data_url(render_png(figure)))
