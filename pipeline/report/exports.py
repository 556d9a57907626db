"""The table of results as CSV and as LaTeX."""

import csv
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from pipeline.report.overall import Summary
from pipeline.report.standings import Standings
from pipeline.report.wording import printable, provenance, settings_line, without_advice

CSV_VERSION = 1
_TEX_HEADER = "% Needs \\usepackage{booktabs,graphicx}.\n"

_GREEK = {"α": "alpha", "β": "beta", "γ": "gamma", "λ": "lambda", "∞": "infty", "×": "times"}
_TEX = str.maketrans(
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
    """One row per task and optimizer, at full precision. `inf` is a diverged run or a target not reached."""
    records = [record for standings in tables for record in _records(standings)]
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(key for record in records for key in record)))
        writer.writeheader()
        writer.writerows({key: _inert(value) for key, value in record.items()} for record in records)


def _records(standings: Standings) -> Iterable[dict[str, Any]]:
    comparison = standings.comparison
    for row in standings.rows:
        name = comparison.name_of(row.optimizer)
        record: dict[str, Any] = {"task": comparison.task, "optimizer": name, "standing": row.status}
        for key, estimate in sorted(row.estimates.items(), key=lambda each: each[0] != "objective"):
            record |= {key: estimate.value, f"{key}_low": estimate.low, f"{key}_high": estimate.high}
        yield record | {
            "target": standings.target and standings.target.value,
            "passes": None if comparison.budget.is_own else comparison.budget.passes,
            "seeds": row.runs,
            "diverged": row.diverged,
            **{f"param_{name}": value for name, value in row.params.items()},
            "source": comparison.source,
            "function": comparison.objective,
            "notes": " ".join((*comparison.notes, *comparison.caveats)),
            "failed": row.failed,
            "largest_class_share": comparison.largest_class_share,
            "tunings": row.tunings,
            "scope": comparison.scope,
            "version": CSV_VERSION,
            "label": row.optimizer,
            "measure": standings.verdict.measure,
            "target_measure": standings.target and standings.target.curve,
            "sampling": comparison.sampling.get(row.optimizer),
        }


def _inert(value: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running a cell as a formula."""
    if isinstance(value, float) and value == -math.inf:
        return ""  # an accuracy that a diverged run does not have
    if not isinstance(value, str):
        return value
    text = printable(value)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def tex(text: str) -> str:
    return printable(text).translate(_TEX)


def write_tex(tables: Sequence[Standings], path: Path) -> None:
    path.write_text(_TEX_HEADER + "\n".join(map(_tex_table, tables)), encoding="utf-8")


def write_overall(summary: Summary, stem: Path) -> None:
    """The table of tasks by optimizers, as CSV at full precision and as LaTeX."""
    names = {
        shown: table.comparison.name_of(shown) for table in summary.tables for shown in table.comparison.contestants
    }
    rows: list[list[Any]] = [["task", "measure", *(names[shown] for shown in summary.optimizers), "version"]]
    rows += [
        [table.comparison.task, table.measure.name, *summary.medians(table), CSV_VERSION] for table in summary.tables
    ]
    rows += [["all", heading.lower(), *values, CSV_VERSION] for heading, values in summary.totals.items()]
    with stem.with_suffix(".csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(map(_inert, row) for row in rows)
    sources = [f"{table.comparison.task}: {table.comparison.source}." for table in summary.tables]
    caption = [summary.statement.text, summary.caption, "Data:", *sources]
    table = _tabular("l" + "r" * len(summary.optimizers), [list(map(tex, row)) for row in summary.rows])
    stem.with_suffix(".tex").write_text(_TEX_HEADER + _floating(caption, [table]), encoding="utf-8")


def _tex_table(standings: Standings) -> str:
    comparison = standings.comparison
    results = [[tex(heading) for heading in ("Optimizer", *standings.headings)]]
    tuned = [["Optimizer", "Setting to use"]]
    for row in standings.rows:
        cells = standings.cells(row)
        name = rf"\textbf{{{tex(row.optimizer)}}}" if row.status == "best" else tex(row.optimizer)
        results.append([name, *(tex(cell.text) for cell in cells)])
        if any(cell.interval for cell in cells):
            results.append(["", *(rf"{{\scriptsize {tex(cell.interval)}}}" for cell in cells)])
        tuned.append([name, tex(settings_line(row.params))])
    caption = [f"{comparison.task}.", *provenance(comparison), standings.statement.headline, standings.caption]
    caption = list(map(without_advice, [*caption, *comparison.caveats]))
    return _floating(caption, [_tabular("l" + "r" * len(standings.headings), results), _tabular("ll", tuned)])


def _floating(caption: Sequence[str], tabulars: Sequence[str]) -> str:
    lines = [r"\begin{table}", r"\centering", rf"\caption{{{tex(' '.join(caption))}}}\medskip"]
    return "\n".join([*lines, "\n\\par\\medskip\n".join(tabulars), r"\end{table}", ""])


def _tabular(alignment: str, rows: list[list[str]]) -> str:
    """Shrunk to the width of the line if it is wider."""
    heading, *body = (" & ".join(row) + r" \\" for row in rows)
    lines = [
        r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{\small",
        rf"\begin{{tabular}}{{{alignment}}}",
        *(r"\toprule", heading, r"\midrule", *body, r"\bottomrule"),
        r"\end{tabular}}",
    ]
    return "\n".join(lines)
