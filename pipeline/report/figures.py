"""The figures of a page, saved beside it and ready to be embedded in it."""

import base64
from collections.abc import Iterator, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from pipeline.analysis import measures
from pipeline.analysis.gaps import Gaps, drawn_curve
from pipeline.report import rerun_figures, tuning_figures
from pipeline.report.canvas import house_style, save
from pipeline.report.profiles import profiles_figure
from pipeline.report.standings import Standings

_SENSITIVITIES = ("alpha", "beta", "l2")


def of_report(standings: Standings, folder: Path) -> dict[str, str]:
    if not measures.has_curve(standings.comparison, measures.deciding_curve(standings.comparison)):
        return {}
    with house_style():
        made = _figures(standings, Gaps(standings.comparison))
        return {name: _embed(figure, folder, name) for name, figure in made if figure}


def of_summary(profiled: Sequence[Standings], folder: Path) -> dict[str, str]:
    with house_style():
        return {"profiles": _embed(profiles_figure(profiled), folder, "profiles")} if profiled else {}


def _figures(standings: Standings, gaps: Gaps) -> Iterator[tuple[str, Figure | None]]:
    comparison = standings.comparison
    if (deciding := drawn_curve(comparison)) != "gap":
        yield "deciding", rerun_figures.gap_figure(comparison, gaps, deciding)
    if measures.has_curve(comparison, "objective"):
        yield "gap", rerun_figures.gap_figure(comparison, gaps)
    yield "curves", rerun_figures.curves_figure(comparison, gaps)
    yield "seeds", rerun_figures.seeds_figure(comparison, gaps, standings.verdict.ranking)
    yield "trials", tuning_figures.gains_figure(comparison, gaps)
    for param in _SENSITIVITIES:
        yield f"sensitivity_{param}", tuning_figures.sensitivity_figure(comparison, gaps, param)


def _embed(figure: Figure, folder: Path, name: str) -> str:
    """Save the figure, and return it as an address that needs no file."""
    (folder / "figures").mkdir(exist_ok=True)
    png = save(figure, folder / "figures" / name)
    return "data:image/png;base64," + base64.b64encode(png.read_bytes()).decode()
