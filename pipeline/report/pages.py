"""Reports on disk: a self-contained HTML page, with its figures and tables beside it."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

from jinja2 import Environment, PackageLoader, StrictUndefined

from pipeline.analysis.deciding import deciding_curve, progress_curve
from pipeline.analysis.metrics import ranking_metric
from pipeline.analysis.outcomes import Comparison, Tuning
from pipeline.report import exports, wording
from pipeline.report.failure_groups import group_failures
from pipeline.report.figure_names import sensitivity_figure_names
from pipeline.report.origins import describe_origin
from pipeline.report.overall import CrossTaskSummary
from pipeline.report.remarks import describe_interval, tested_metric
from pipeline.report.standings import Standings
from pipeline.report.study_findings import StudyFindings
from pipeline.report.study_statement import format_share, state_findings
from pipeline.report.style import Style, assign_styles, styles_in
from tasks.messages import counted

# What every template can use, by the name that it has there.
_TEMPLATE_GLOBALS: dict[str, Any] = {
    "counted": counted,
    "describe_interval": describe_interval,
    "describe_origin": describe_origin,
    "format_difference": wording.format_difference,
    "format_hyperparameters": wording.format_hyperparameters,
    "format_metric": wording.format_metric,
    "format_range": wording.format_range,
    "format_share": format_share,
    "format_value": wording.format_value,
    "ranking_metric": ranking_metric,
    "missing": wording.MISSING,
    "symbols": wording.SYMBOLS,
    "task_lines": wording.task_lines,
    "tested_metric": tested_metric,
}


def write_report(comparison: Comparison, folder: Path) -> Path:
    """Write report.html, table.csv, table.tex and figures/ into `folder`, and return the page's path."""
    from pipeline.report import figures  # here, so that a command that draws nothing does not import Matplotlib

    standings = Standings.of(comparison)
    labelled = standings.comparison
    _write_tables([standings], folder, "table")
    searched: set[str] = set()
    tunings = {}
    trial_states = {}
    for name, contestant in labelled.contestants.items():
        searched.update(contestant.study.searched)
        tunings[name] = [_tuning_row(standings, tuning) for tuning in contestant.tunings]
        trial_states[name] = Counter(trial.trajectory.state for trial in contestant.trials)
    return write_page(
        folder / "report.html",
        styles_in(labelled),
        comparison=labelled,
        verdict=standings.verdict,
        standings=standings,
        figures=figures.draw_report_figures(standings, folder),
        draws_deciding_curve=progress_curve(labelled) == deciding_curve(labelled),
        params=wording.in_display_order({name for row in standings.rows for name in row.params}),
        searched=wording.in_display_order(searched),
        sensitivities=sensitivity_figure_names(searched),
        tunings=tunings,
        states=trial_states,
    )


def write_summary(comparisons: Sequence[Comparison], folder: Path, links: Mapping[str, str | Path]) -> Path:
    """Write summary.html, its tables and the performance profiles into `folder`, and return the page's path.

    `links` gives each task's report, relative to `folder`.
    """
    from pipeline.report import figures

    tables = [Standings.of(comparison) for comparison in comparisons]
    _write_tables(tables, folder, "summary")
    summary = CrossTaskSummary(tables)
    exports.write_overall_csv(summary, folder / "overall.csv")
    exports.write_overall_tex(summary, folder / "overall.tex")
    return write_page(
        folder / "summary.html",
        styles_in(*(table.comparison for table in tables)),
        tables=tables,
        summary=summary,
        figures=figures.draw_summary_figures(summary.tables_with_target, folder),
        links={task: quote(Path(link).as_posix()) for task, link in links.items()},
    )


def study_page(findings: StudyFindings) -> str:
    """Return the report of one study, as a self-contained HTML page."""
    from pipeline.report import study_figures

    study = findings.study
    return _render(
        "study.html",
        assign_styles([study.optimizer]),
        findings=findings,
        study=study,
        selection=findings.tuning.recommended,
        statement=state_findings(findings),
        failure_groups=group_failures(study),
        figures=study_figures.draw_study_figures(findings),
        sensitivities=sensitivity_figure_names(study.searched),
    )


def _tuning_row(standings: Standings, tuning: Tuning) -> dict[str, Any]:
    """Return what the page shows of one tuning: its seed, what it selected, and its results on fresh seeds."""
    selection = tuning.recommended
    finals = standings.metric.values(tuning.reruns)
    return {
        "seed": tuning.seed,
        "params": selection.params if selection else {},
        "median": float(standings.metric.sample_medians([tuning.reruns])[0]),
        "finals": ", ".join(map(standings.format_result, finals)),
    }


def _write_tables(tables: Sequence[Standings], folder: Path, stem: str) -> None:
    """Write the tables of results to `stem`.csv and `stem`.tex in `folder`, which is created if need be."""
    folder.mkdir(parents=True, exist_ok=True)
    exports.write_csv(tables, folder / f"{stem}.csv")
    exports.write_tex(tables, folder / f"{stem}.tex")


def write_page(path: Path, optimizer_styles: Mapping[str, Style], **content: Any) -> Path:
    """Render the template that has the file's name with `content`, write it to `path`, and return that path."""
    path.write_text(_render(path.name, optimizer_styles, **content), encoding="utf-8", errors="replace")
    return path


def _render(template: str, optimizer_styles: Mapping[str, Style], /, **content: Any) -> str:
    """Return the page that a template makes of `content`."""
    environment = Environment(
        loader=PackageLoader("pipeline.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    colours = {name: style.colour for name, style in optimizer_styles.items()}
    environment.globals.update(_TEMPLATE_GLOBALS, colour=colours.get)
    return environment.get_template(template).render(content)
