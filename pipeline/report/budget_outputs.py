"""A comparison at several budgets as text for the terminal, as a page, and as CSV and LaTeX."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

from pipeline.analysis.speedups import ABOVE, BELOW, Speedup
from pipeline.report import exports, terminal
from pipeline.report.budget_summary import BudgetSummary, BudgetTable
from pipeline.report.budget_wording import format_interval, format_ratio
from pipeline.report.pages import write_page
from pipeline.report.style import styles_in
from pipeline.report.wording import printable, task_description, task_lines
from tasks.messages import finding_of


def format_budget_summary(summary: BudgetSummary) -> str:
    """Return the task, the verdict, the tables and the remarks as text for the terminal."""
    return terminal.join_blocks(
        [f"Task: {printable(summary.largest.task)}", *task_lines(summary.largest)],
        terminal.wrap_text(summary.statement.text),
        *(_table_lines(table, summary.largest.noun, summary.headings) for table in summary.tables),
        terminal.bullet_list(summary.statement.remarks),
    )


def write_budget_summary(summary: BudgetSummary, folder: Path, links: Sequence[str]) -> Path:
    """Write budgets.html, budgets.csv, budgets.tex and figures/ into `folder`, and return the page's path.

    `links` gives each budget's report, relative to `folder`.
    """
    from pipeline.report import figures  # here, so that a command that draws nothing does not import Matplotlib

    _write_csv(summary, folder / "budgets.csv")
    _write_tex(summary, folder / "budgets.tex")
    return write_page(
        folder / "budgets.html",
        styles_in(summary.largest),
        summary=summary,
        figures=figures.draw_budget_figures(summary, folder),
        links=[quote(link) for link in links],
    )


def _table_lines(table: BudgetTable, noun: str, headings: Sequence[str]) -> list[str]:
    """Return a table's title, rows and caption as lines. Intervals go on a line below their values."""
    rows = [[noun.capitalize(), *headings]]
    for name, cells in table.rows.items():
        texts = [f"{cell.text} *" if table.is_winner(name, column) else cell.text for column, cell in enumerate(cells)]
        rows.append([name, *texts])
        if any(cell.interval for cell in cells):
            rows.append(["", *(cell.interval for cell in cells)])
    caption = f"{table.caption} * marks a clear winner." if any(table.winners) else table.caption
    return [printable(table.title), *terminal.align_columns(rows), *terminal.wrap_text(caption)]


def _write_tex(summary: BudgetSummary, path: Path) -> None:
    """Write a LaTeX table for each of the summary's tables. The first has the verdict in its caption."""
    comparison = summary.largest
    opening = [*map(finding_of, task_description(comparison)), summary.statement.finding]
    environments = []
    for table in summary.tables:
        rows = [[exports.escape_tex(heading) for heading in (comparison.noun.capitalize(), *summary.headings)]]
        for name, cells in table.rows.items():
            texts = [exports.escape_tex(cell.text) for cell in cells]
            texts = [
                rf"\textbf{{{text}}}" if table.is_winner(name, index) else text for index, text in enumerate(texts)
            ]
            rows.append([exports.escape_tex(name), *texts])
            if any(cell.interval for cell in cells):
                rows.append(["", *(rf"{{\scriptsize {exports.escape_tex(cell.interval)}}}" for cell in cells)])
        caption = [f"{comparison.task}: {table.title}.", *opening, table.caption]
        if any(table.winners):
            caption.append("A clear winner is in bold.")
        environments.append(
            exports.table_environment(caption, [exports.tex_tabular("l" + "r" * len(summary.headings), rows)])
        )
        opening = []
    path.write_text(exports.TEX_HEADER + "\n".join(environments), encoding="utf-8")


def _write_csv(summary: BudgetSummary, path: Path) -> None:
    """Write one row for each budget and optimizer, at full precision."""
    verdict = summary.verdict
    records = []
    for budget, table in summary.standings.items():
        for row in table.rows:
            result = row.estimates.get(table.metric.name)
            seconds = row.estimates.get("seconds")
            record: dict[str, Any] = {
                "task": table.comparison.task,
                "budget": budget,
                "unit": summary.unit,
                "optimizer": table.comparison.name_of(row.optimizer),
                "label": row.optimizer,
                "standing": row.status,
                "measure": table.verdict.measure,
                "median": result.value if result else None,
                "seconds": seconds.value if seconds else None,
                "baseline": table.comparison.name_of(verdict.baseline),
            }
            record |= _speedup_columns("speedup", verdict.speedups.get(row.optimizer, {}).get(budget))
            record |= _speedup_columns(
                "seconds_speedup", verdict.speedups_in_seconds.get(row.optimizer, {}).get(budget)
            )
            record |= {"tunings": row.tunings, "version": exports.CSV_VERSION}
            records.append(record | {f"param_{name}": value for name, value in row.params.items()})
    exports.write_records(records, path)


def _speedup_columns(prefix: str, speedup: Speedup | None) -> dict[str, float | str | None]:
    """Return a speed-up's cells in the CSV. A value beyond the measured budgets is empty, and only in the text."""
    columns = [prefix, f"{prefix}_low", f"{prefix}_high", f"{prefix}_text"]
    if speedup is None:
        return dict.fromkeys(columns)
    ratios = (speedup.ratio.value, speedup.ratio.low, speedup.ratio.high)
    numbers = [None if ratio in (BELOW, ABOVE) else ratio for ratio in ratios]
    text = format_ratio(speedup, speedup.ratio.value)
    if interval := format_interval(speedup):
        text += f" ({interval})"
    return dict(zip(columns, [*numbers, text], strict=True))
