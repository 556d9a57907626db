"""A comparison as plain text for the terminal."""

import textwrap
from collections.abc import Sequence
from typing import Any

from pipeline.analysis.outcomes import Comparison
from pipeline.report.origins import describe_origin
from pipeline.report.overall import CrossTaskSummary
from pipeline.report.remarks import BEFORE_COMMAND
from pipeline.report.standings import Standings
from pipeline.report.wording import describe_edge, printable, task_lines

WIDTH = 110  # characters


def format_comparison(comparison: Comparison) -> str:
    """Return the task, the verdict, the table of results, the selected hyperparameters and the remarks."""
    standings = Standings.of(comparison)
    return _join_blocks(
        [f"Task: {printable(comparison.task)}", *task_lines(standings.comparison)],
        wrap_text(standings.statement.text),
        _results_table(standings),
        _hyperparameters_table(standings) if standings.verdict.seeds else [],
        _bullet_list(standings.statement.remarks),
    )


def format_summary(comparisons: Sequence[Comparison]) -> str:
    """Return the verdict across several tasks, the table of tasks by optimizers, and the remarks."""
    summary = CrossTaskSummary([Standings.of(comparison) for comparison in comparisons])
    return _join_blocks(
        ["All tasks"],
        wrap_text(summary.statement.text),
        [*align_columns(summary.rows), *wrap_text(summary.caption)],
        _bullet_list(summary.statement.remarks),
    )


def _results_table(standings: Standings) -> list[str]:
    """Return the lines of the table of results and its caption. Intervals go on a line below their values."""
    rows = [["Optimizer", *standings.headings, "Standing"]]
    for row in standings.rows:
        cells = standings.cells(row)
        rows.append([row.optimizer, *(cell.text for cell in cells), row.status])
        if any(cell.interval for cell in cells):
            rows.append(["", *(cell.interval for cell in cells), ""])
    return [*align_columns(rows), *wrap_text(standings.caption)]


def _hyperparameters_table(standings: Standings) -> list[str]:
    """Return the lines of the table of selected hyperparameters, and one for each that is at an end of its range."""
    rows = [["Optimizer", "Selected hyperparameters", standings.fresh_heading]]
    warnings = []
    for row in standings.rows:
        contestant = standings.comparison.contestants[row.optimizer]
        if contestant.reruns:
            rows.append([row.optimizer, standings.selected_hyperparameters(row), standings.fresh_result(row.optimizer)])
        if origin := describe_origin(contestant):
            rows.append(["", f"from {origin}", ""])
        for edge in contestant.edges:
            warnings.append(printable(f"{row.optimizer}: {describe_edge(edge)}"))
    return [*align_columns(rows), *warnings]


def _bullet_list(remarks: Sequence[str]) -> list[str]:
    """Return the remarks as wrapped bullets. A command that ends one stays on a line of its own, to be copied."""
    lines = []
    for remark in remarks:
        prose, separator, command = remark.partition(f" {BEFORE_COMMAND}")
        lines += wrap_text(prose + separator, initial_indent="- ", subsequent_indent="  ")
        if separator:
            lines.append(f"    {printable(command)}")
    return lines


def _join_blocks(*blocks: list[str]) -> str:
    """Return blocks of lines as one text, with a blank line between them. Empty blocks are left out."""
    return "\n\n".join("\n".join(block) for block in blocks if block)


def align_columns(rows: list[list[str]]) -> list[str]:
    """Return a table's rows as lines, with each column padded to its widest cell."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        padded = [cell.ljust(width) for cell, width in zip(row, widths, strict=True)]
        lines.append(printable("  ".join(padded)).rstrip())
    return lines


def wrap_text(text: str, **indents: Any) -> list[str]:
    """Return a paragraph as lines of at most `WIDTH` characters. `indents` are passed to `textwrap.wrap`."""
    return textwrap.wrap(printable(text), WIDTH, break_on_hyphens=False, **indents)
