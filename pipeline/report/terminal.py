"""A comparison as plain text."""

import textwrap
from collections.abc import Sequence
from typing import Any

from pipeline.analysis.outcomes import Comparison
from pipeline.report.overall import Summary
from pipeline.report.standings import Standings
from pipeline.report.wording import at_edge, printable, provenance, settings_line

WIDTH = 110


def table(comparison: Comparison) -> str:
    """The task, the verdict, the table, the settings to use, and what limits the verdict."""
    standings = Standings.of(comparison)
    comparison = standings.comparison
    verdict = standings.verdict
    results = [["Optimizer", *standings.headings, "Standing"]]
    tuned = [["Optimizer", "Setting to use", standings.fresh_heading]]
    edges = []
    for row in standings.rows:
        cells = standings.cells(row)
        results.append([row.optimizer, *(cell.text for cell in cells), row.status])
        if any(cell.interval for cell in cells):
            results.append(["", *(cell.interval for cell in cells), ""])
        if row.params:
            tuned.append([row.optimizer, settings_line(row.params), standings.fresh_result(row.optimizer)])
        edges += [f"{row.optimizer}: {at_edge(edge)}" for edge in comparison.contestants[row.optimizer].edges]
    blocks = [
        [f"Task: {printable(comparison.task)}", *provenance(comparison)],
        wrapped(standings.statement.text),
        [*aligned(results), *wrapped(standings.caption)],
        [*aligned(tuned), *map(printable, edges)] if verdict.seeds else [],
        [line for remark in standings.statement.remarks for line in _bulleted(remark)],
    ]
    return "\n\n".join("\n".join(block) for block in blocks if block)


def across_tasks(comparisons: Sequence[Comparison]) -> str:
    summary = Summary(list(map(Standings.of, comparisons)))
    blocks = [
        ["All tasks"],
        wrapped(summary.statement.text),
        [*aligned(summary.rows), *wrapped(summary.caption)],
        [line for remark in summary.statement.remarks for line in _bulleted(remark)],
    ]
    return "\n\n".join(map("\n".join, blocks))


def _bulleted(remark: str) -> list[str]:
    """A command that ends it stays on one line, to be copied."""
    words, found, command = remark.partition(" run: ")
    lines = wrapped(words + found, initial_indent="- ", subsequent_indent="  ")
    return [*lines, f"    {printable(command)}"] if found else lines


def aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [printable("  ".join(map(str.ljust, row, widths))).rstrip() for row in rows]


def wrapped(text: str, **indents: Any) -> list[str]:
    return textwrap.wrap(printable(text), WIDTH, break_on_hyphens=False, **indents)
