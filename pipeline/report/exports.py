"""The tables of results as CSV and as LaTeX."""

import csv
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pipeline.report.origins import describe_origin
from pipeline.report.overall import CrossTaskSummary
from pipeline.report.standings import Standing, Standings
from pipeline.report.wording import printable, task_description
from tasks.messages import finding_of

CSV_VERSION = 1
TEX_HEADER = "% Needs \\usepackage{booktabs,graphicx}.\n"

_GREEK = {"α": "alpha", "β": "beta", "γ": "gamma", "λ": "lambda", "∞": "infty", "×": "times"}
_TEX_ESCAPES = str.maketrans(
    {
        **{character: f"\\{character}" for character in "&%$#_{}"},
        **{character: f"$\\{name}$" for character, name in _GREEK.items()},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "'": r"\textquotesingle{}",
        "`": r"\textasciigrave{}",
        # At the start of a row these would be read as arguments of the line break before it.
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
        "–": "--",
        "−": "$-$",
    }
)


def write_csv(tables: Sequence[Standings], path: Path) -> None:
    """Write one row per task and optimizer, at full precision. `inf` is a diverged run or a target not reached."""
    write_records([_csv_record(standings, row) for standings in tables for row in standings.rows], path)


def write_records(records: Sequence[dict[str, Any]], path: Path) -> None:
    """Write a CSV file with a row for each record, and a column for each key that any of them has."""
    columns = list(dict.fromkeys(column for record in records for column in record))
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, columns)
        writer.writeheader()
        for record in records:
            writer.writerow({column: csv_cell(value) for column, value in record.items()})


def _csv_record(standings: Standings, row: Standing) -> dict[str, Any]:
    """Return one optimizer's row of table.csv, by column."""
    comparison = standings.comparison
    target = standings.target
    record: dict[str, Any] = {
        "task": comparison.task,
        "optimizer": comparison.name_of(row.optimizer),
        "standing": row.status,
    }
    objective_first = sorted(row.estimates, key=lambda name: name != "objective")
    for name in objective_first:
        estimate = row.estimates[name]
        record |= {name: estimate.value, f"{name}_low": estimate.low, f"{name}_high": estimate.high}
    return record | {
        "target": target.value if target else None,
        "passes": None if comparison.budget.is_reported else comparison.budget.passes,
        "seeds": row.runs,  # the number of runs on fresh seeds
        "diverged": row.diverged,
        **{f"param_{name}": value for name, value in row.params.items()},
        "source": comparison.source,
        "function": comparison.objective,
        "notes": " ".join(map(str, (*comparison.notes, *comparison.caveats))),
        "failed": row.unsuccessful,
        "largest_class_share": comparison.largest_class_share,
        "tunings": row.tunings,
        "selected_from": describe_origin(comparison.contestants[row.optimizer]),
        "scope": comparison.scope,
        "version": CSV_VERSION,
        "label": row.optimizer,
        "measure": standings.verdict.measure,
        "target_measure": target.curve if target else None,
        "sampling": comparison.sampling.get(row.optimizer),
    }


def csv_cell(value: Any) -> Any:
    """Return a value as it goes into a CSV. A leading apostrophe keeps a spreadsheet from running text as a formula."""
    if isinstance(value, float) and value == -math.inf:
        return ""  # an accuracy that a diverged run does not have
    if not isinstance(value, str):
        return value
    text = printable(value)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def escape_tex(text: str) -> str:
    """Return LaTeX that shows the text literally, on one line."""
    return printable(text).translate(_TEX_ESCAPES)


def write_tex(tables: Sequence[Standings], path: Path) -> None:
    """Write a LaTeX table of results for each task."""
    path.write_text(TEX_HEADER + "\n".join(map(_tex_table, tables)), encoding="utf-8")


def write_overall_csv(summary: CrossTaskSummary, path: Path) -> None:
    """Write each optimizer's result on each task at full precision, under its config name and not its label."""
    names: dict[str, str] = {}
    for table in summary.tables:
        names |= {label: table.comparison.name_of(label) for label in table.comparison.contestants}
    rows: list[list[Any]] = [["task", "measure", *(names[label] for label in summary.optimizers), "version"]]
    for table in summary.tables:
        rows.append([table.comparison.task, table.metric.name, *summary.medians(table), CSV_VERSION])
    for heading, values in summary.totals.items():
        rows.append(["all", heading.lower(), *values, CSV_VERSION])
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(map(csv_cell, row) for row in rows)


def write_overall_tex(summary: CrossTaskSummary, path: Path) -> None:
    """Write the table of tasks by optimizers as LaTeX, with the verdict and the data's sources in its caption."""
    sources = [f"{table.comparison.task}: {table.comparison.source}." for table in summary.tables]
    caption = [summary.statement.text, summary.caption, "Data:", *sources]
    rows = [[escape_tex(cell) for cell in row] for row in summary.rows]
    tabular = tex_tabular("l" + "r" * len(summary.optimizers), rows)
    path.write_text(TEX_HEADER + table_environment(caption, [tabular]), encoding="utf-8")


def _tex_table(standings: Standings) -> str:
    """Return one task's LaTeX table: the results, and below them the selected hyperparameters."""
    comparison = standings.comparison
    results = [[escape_tex(heading) for heading in (comparison.noun.capitalize(), *standings.headings)]]
    hyperparameters = [[comparison.noun.capitalize(), "Selected hyperparameters"]]
    for row in standings.rows:
        cells = standings.cells(row)
        name = escape_tex(row.optimizer)
        if row.status == "best":
            name = rf"\textbf{{{name}}}"
        results.append([name, *(escape_tex(cell.text) for cell in cells)])
        if any(cell.interval for cell in cells):
            results.append(["", *(rf"{{\scriptsize {escape_tex(cell.interval)}}}" for cell in cells)])
        hyperparameters.append([name, escape_tex(standings.selected_hyperparameters(row))])
        if origin := describe_origin(comparison.contestants[row.optimizer]):
            hyperparameters.append(["", rf"{{\scriptsize from {escape_tex(origin)}}}"])
    # A paper's reader has no use for suggestions on config keys, so the caption has only the findings.
    caption = [
        f"{comparison.task}.",
        *map(finding_of, task_description(comparison)),
        standings.statement.finding,
        standings.caption,
        *map(finding_of, comparison.caveats),
    ]
    tabulars = [tex_tabular("l" + "r" * len(standings.headings), results), tex_tabular("ll", hyperparameters)]
    return table_environment(caption, tabulars)


def table_environment(caption: Sequence[str], tabulars: Sequence[str]) -> str:
    """Return a floating table with the tabulars one below the other. The caption's sentences are escaped here."""
    lines = [
        r"\begin{table}",
        r"\centering",
        rf"\caption{{{escape_tex(' '.join(caption))}}}\medskip",
        "\n\\par\\medskip\n".join(tabulars),
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def tex_tabular(alignment: str, rows: list[list[str]]) -> str:
    """Return a booktabs tabular of escaped cells, headings first. It shrinks to the line's width if it is wider."""
    heading, *body = (" & ".join(row) + r" \\" for row in rows)
    lines = [
        r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{\small",
        rf"\begin{{tabular}}{{{alignment}}}",
        r"\toprule",
        heading,
        r"\midrule",
        *body,
        r"\bottomrule",
        r"\end{tabular}}",
    ]
    return "\n".join(lines)
