"""Reports on disk: a self-contained page, with its figures and tables beside it."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

from jinja2 import Environment, PackageLoader, StrictUndefined

from pipeline.analysis import measures
from pipeline.analysis.outcomes import Comparison, Tuning
from pipeline.report import exports, wording
from pipeline.report.overall import Summary
from pipeline.report.remarks import interval_in_words
from pipeline.report.standings import Standings
from pipeline.report.style import Style, styles_in
from pipeline.report.wording import MISSING, SYMBOLS, extent, in_order, setting, settings_line
from tasks.messages import counted


def write_report(comparison: Comparison, folder: Path) -> Path:
    """Write report.html, table.csv, table.tex and figures/ into `folder`, and return the page."""
    from pipeline.report import figures  # a command that draws nothing is spared Matplotlib

    standings = Standings.of(comparison)
    comparison = standings.comparison
    _write_tables([standings], folder, "table")
    return _write_page(
        folder / "report.html",
        styles_in(comparison),
        comparison=comparison,
        verdict=standings.verdict,
        standings=standings,
        figures=figures.of_report(standings, folder),
        params=in_order({name for row in standings.rows for name in row.params}),
        searched=in_order({name for each in comparison.contestants.values() for name in each.study.searched}),
        tunings={
            name: [_of_tuning(standings, each) for each in c.tunings] for name, c in comparison.contestants.items()
        },
        states={
            name: Counter(trial.trajectory.state for trial in contestant.trials)
            for name, contestant in comparison.contestants.items()
        },
    )


def write_summary(comparisons: Sequence[Comparison], folder: Path, links: Mapping[str, str | Path]) -> Path:
    """Write summary.html, its tables as CSV and LaTeX, and the performance profiles into `folder`. Returns the page.

    `links` gives each task's report, relative to `folder`.
    """
    from pipeline.report import figures

    tables = list(map(Standings.of, comparisons))
    _write_tables(tables, folder, "summary")
    exports.write_overall(summary := Summary(tables), folder / "overall")
    return _write_page(
        folder / "summary.html",
        styles_in(*(table.comparison for table in tables)),
        tables=tables,
        summary=summary,
        figures=figures.of_summary(summary.profiled, folder),
        links={task: quote(Path(link).as_posix()) for task, link in links.items()},
    )


def _of_tuning(standings: Standings, tuning: Tuning) -> dict[str, Any]:
    finals = standings.measure.values(tuning.reruns)
    return {
        "seed": tuning.seed,
        "params": tuning.study.selection.params if tuning.study.selection else {},
        "median": float(standings.measure.of_samples([tuning.reruns])[0]),
        "finals": ", ".join(map(standings.as_judged, finals)),
    }


def _write_tables(tables: Sequence[Standings], folder: Path, stem: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    exports.write_csv(tables, folder / f"{stem}.csv")
    exports.write_tex(tables, folder / f"{stem}.tex")


def _write_page(path: Path, by_optimizer: Mapping[str, Style], **content: Any) -> Path:
    environment = Environment(
        loader=PackageLoader("pipeline.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    colours = {name: style.colour for name, style in by_optimizer.items()}
    environment.globals.update(optimizers=list(colours), colour=colours.get)
    environment.globals.update(setting=setting, wording=wording, measures=measures, symbols=SYMBOLS, missing=MISSING)
    environment.globals.update({each.__name__: each for each in (settings_line, interval_in_words, extent, counted)})
    page = environment.get_template(path.name).render(content)
    path.write_text(page, encoding="utf-8", errors="replace")
    return path
