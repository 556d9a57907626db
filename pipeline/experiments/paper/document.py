"""The report of the `paper` command: report.md, its figures, and result.json."""

import dataclasses
import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pipeline.analysis.statistics import median_estimate
from pipeline.experiments.paper.evidence import Claim
from pipeline.experiments.paper.figures import draw_figures
from pipeline.experiments.paper.options import PaperOptions
from pipeline.experiments.paper.panels import Panel
from pipeline.experiments.paper.theory import METHODS, STEP_CHOICES, TheoryResult
from pipeline.report import markdown
from pipeline.report.canvas import house_style, save_figure
from pipeline.report.wording import SYMBOLS
from pipeline.storage.store import FORMAT, write_json

_HEADINGS = {
    "accuracy": "Losses and flipped labels",
    "running_time": "SGD against SVRG",
    "nets": "Nets",
    "theory": "The theorem",
}
_HOW_CLAIMS_ARE_JUDGED = (
    "A panel is for or against a claim if a sign test over {samples} says so at level {level:g}, with Holm's "
    "correction for the claim's other panels. Otherwise it is unclear. A claim is **not reproduced** if a panel is "
    "against it, and **not reproduced in full** if more panels are for it even so. It is **reproduced** if no panel is "
    "against it and more than half are for it, and otherwise **inconclusive**. "
    "A few claims allow exceptions, which the evidence by panel names. "
    "Rows are drawn with replacement, as in the paper."
)


def write(
    folder: Path,
    panels: Sequence[Panel],
    theory: TheoryResult | None,
    claims: Sequence[Claim],
    options: PaperOptions,
) -> None:
    """Write the figures, report.md and result.json into a new folder."""
    (folder / "figures").mkdir(parents=True)
    with house_style():
        figure_paths = [
            save_figure(figure, folder / "figures" / name)
            for name, figure in draw_figures(panels, theory, options.level)
        ]
    samples = f"{options.tunings} tunings" if options.tunings > 1 else f"{options.seeds} fresh seeds"
    parts = [
        "# Variance Reduction for Faster Non-Convex Optimization, run again",
        "## Claims",
        options.basis,
        *_verdict_tables(requested_claims(claims, options)),
        _HOW_CLAIMS_ARE_JUDGED.format(samples=samples, level=options.level),
        "## Figures",
        *(f"![{path.stem.replace('_', ' ')}](figures/{path.name})" for path in figure_paths),
        *(_exponent_table(theory, options.level) if theory else ()),
        *_hyperparameter_tables(panels),
        "## Evidence by panel",
        f"The numbers are medians over the {samples}, which are counted for and against. "
        "A large lead is unclear if too few agree.",
    ]
    for claim in claims:
        if claim.findings:
            parts += _evidence_table(claim)
    (folder / "report.md").write_text("\n\n".join(parts) + "\n", encoding="utf-8")

    selected = [
        {
            "experiment": panel.experiment,
            "panel": panel.title,
            "contender": name,
            "study": contestant.study.key,
            "params": contestant.params,
        }
        for panel in panels
        for name, contestant in panel.contestants.items()
    ]
    result = {
        "format": FORMAT,
        "claims": [dataclasses.asdict(claim) for claim in claims],
        "settings": selected,
        "tunings": options.tunings,
    }
    write_json(folder / "result.json", result)


def requested_claims(claims: Sequence[Claim], options: PaperOptions) -> list[Claim]:
    """Return the claims of the experiments that the user asked for."""
    return [claim for claim in claims if options.tasks(claim.experiment)]


def _verdict_tables(claims: Sequence[Claim]) -> list[str]:
    """Return Markdown blocks for each experiment: a heading, a table of its claims' verdicts, and any caveats."""
    parts = []
    for experiment, group in itertools.groupby(claims, lambda claim: claim.experiment):
        listed = list(group)
        headings = ["claim", "verdict", "number"]
        rows = [[claim.claim, claim.standing, claim.number] for claim in listed]
        if listed[0].after_sgd_pass:
            headings.append("after one pass of SGD")
            for row, claim in zip(rows, listed, strict=True):
                row.append(_verdict_after_sgd_pass(claim))
        parts += [f"### {_HEADINGS[experiment]}", markdown.table(headings, rows)]
        caveats = dict.fromkeys(caveat for claim in listed for caveat in claim.caveats)
        if caveats:
            parts.append(markdown.escape(f"These were judged {' and '.join(caveats)}."))
    return parts


def _verdict_after_sgd_pass(claim: Claim) -> str:
    """Return the table cell that says how a claim fares if SVRG begins with a pass of SGD.

    The cell has that variant's verdict, or "the same" if it matches plain SVRG's, followed by its key figure.
    """
    warm = claim.after_sgd_pass
    if warm is None or not warm.findings:
        return ""
    verdict = "the same" if warm.standing == claim.standing else warm.standing
    return f"{verdict}: {warm.number}"


def _evidence_table(claim: Claim) -> list[str]:
    """Return Markdown blocks with a claim, its test, and a table of what each panel says about it."""
    headings = ["panel", "stance", "measured"]
    rows = [list(finding) for finding in claim.findings]
    if claim.after_sgd_pass:
        headings += ["after one pass of SGD", "measured"]
        for row, (_, stance, measured) in zip(rows, claim.after_sgd_pass.findings, strict=True):
            row += [stance, measured]
    return [f"**{markdown.escape(claim.claim)}** {markdown.escape(claim.test)}", markdown.table(headings, rows)]


def _exponent_table(theory: TheoryResult, level: float) -> list[str]:
    """Return Markdown blocks with the exponent p in "cost grows like n^p" for each method, where n is the rows.

    The first row has the exponents that the theory promises. The others have those fitted to our runs, at the theory's
    step lengths and at tuned ones.
    """
    rows = [["promised", "1", "0", "2/3", "1/3"]]
    for step_choice in STEP_CHOICES:
        gd, sgd, svrg = (theory.exponents(step_choice, method) for method in METHODS)
        with np.errstate(invalid="ignore"):
            fits = [median_estimate(exponents, level) for exponents in (gd, sgd, svrg, gd - svrg)]
        rows.append([step_choice, *(f"{fit.value:.2f} ({fit.low:.2f} to {fit.high:.2f})" for fit in fits)])
    headings = ("steps", "GD", "SGD", "Algorithm 2", "GD over Algorithm 2")
    intro = "Gradient evaluations grow with these fitted powers of n (medians and their intervals)."
    return [intro, markdown.table(headings, rows)]


def _hyperparameter_tables(panels: Sequence[Panel]) -> list[str]:
    """Return a Markdown section with a table of selected hyperparameters for each experiment that has run."""
    tables = []
    for experiment in dict.fromkeys(panel.experiment for panel in panels):
        finished = [panel for panel in panels if panel.experiment == experiment and panel.contestants]
        if finished:
            rows = [[panel.title, *(_hyperparameter_cell(panel, name) for name in panel.specs)] for panel in finished]
            tables.append(markdown.table(["panel", *finished[0].specs], rows))
    if not tables:
        return []
    return ["## Selected hyperparameters", "† marks the end of a range.", *tables]


def _hyperparameter_cell(panel: Panel, name: str) -> str:
    """Return a contestant's selected hyperparameters as text, with † on each that lies at the end of its range."""
    contestant = panel.contestants[name]
    params = contestant.params
    if params is None:
        return "all diverged"
    at_range_end = {edge.param for edge in contestant.edges}
    values = []
    for key in contestant.study.searched:
        dagger = "†" if key in at_range_end else ""
        values.append(f"{SYMBOLS.get(key, key)} {params[key]:.2g}{dagger}")
    return ", ".join(values)
