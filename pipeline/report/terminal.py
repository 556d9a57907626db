"""A comparison as plain text."""

import textwrap

from pipeline.analysis.judging import judge
from pipeline.analysis.outcomes import Comparison
from pipeline.report.standings import Standings, settings_line
from pipeline.report.wording import printable, provenance

WIDTH = 110


def table(comparison: Comparison) -> str:
    """The task, the table, the tuned settings and the verdict."""
    verdict = judge(comparison)
    standings = Standings(comparison, verdict)
    results = [["Optimizer", *standings.headings, "Standing"]]
    tuned = []
    for row in standings.rows:
        cells = standings.cells(row)
        results.append([row.optimizer, *(cell.text for cell in cells), row.status])
        if any(cell.interval for cell in cells):
            results.append(["", *(cell.interval for cell in cells), ""])
        if row.params:
            tuned.append([row.optimizer, settings_line(row.params)])
        tuned += [
            ["", f"{edge.param} is at the {edge.side} end of its range; widen it with {edge.override}"]
            for edge in comparison.contenders[row.optimizer].study.edges
        ]
    blocks = [
        [f"Task: {printable(comparison.task)}", *provenance(comparison)],
        [*aligned(results), *_wrapped(standings.caption)],
        aligned(tuned),
        _wrapped(standings.statement.text),
    ]
    return "\n\n".join("\n".join(block) for block in blocks if block)


def aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [printable("  ".join(map(str.ljust, row, widths))).rstrip() for row in rows]


def _wrapped(text: str) -> list[str]:
    return textwrap.wrap(printable(text), WIDTH, break_on_hyphens=False)
