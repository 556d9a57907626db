"""The report of `paper`: report.md, its figures, and result.json."""

import dataclasses
import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pipeline.analysis.statistics import median
from pipeline.experiments.paper.evidence import Claim
from pipeline.experiments.paper.figures import figures
from pipeline.experiments.paper.options import PaperOptions
from pipeline.experiments.paper.panels import Panel
from pipeline.experiments.paper.theory import METHODS, STEPS, TheoryResult
from pipeline.report import markdown
from pipeline.report.canvas import house_style, save
from pipeline.report.wording import SYMBOLS
from pipeline.storage.store import FORMAT, write_json

_HEADINGS = {
    "accuracy": "Losses and flipped labels",
    "running_time": "SGD against SVRG",
    "nets": "Nets",
    "theory": "The theorem",
}
_RULE = (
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
    (folder / "figures").mkdir(parents=True)
    with house_style():
        drawn = [save(f, folder / "figures" / name) for name, f in figures(panels, theory, options.level)]
    samples = f"{options.tunings} tunings" if options.tunings > 1 else f"{options.seeds} fresh seeds"
    parts = [
        "# Variance Reduction for Faster Non-Convex Optimization, run again",
        "## Claims",
        options.basis,
        *_verdicts(asked_for(claims, options)),
        _RULE.format(samples=samples, level=options.level),
        "## Figures",
        *(f"![{path.stem.replace('_', ' ')}](figures/{path.name})" for path in drawn),
        *(_exponents(theory, options.level) if theory else ()),
        *_settings(panels),
        "## Evidence by panel",
        f"The numbers are medians over the {samples}, which are counted for and against. "
        "A large lead is unclear if too few agree.",
    ]
    for claim in claims:
        if claim.findings:
            parts += _evidence(claim)
    (folder / "report.md").write_text("\n\n".join(parts) + "\n", encoding="utf-8")
    settings = [
        {"experiment": panel.experiment, "panel": panel.title, "contender": name, "study": each.study.key}
        | {"params": each.params}
        for panel in panels
        for name, each in panel.contestants.items()
    ]
    result = {
        "format": FORMAT,
        "claims": [dataclasses.asdict(claim) for claim in claims],
        "settings": settings,
        "tunings": options.tunings,
    }
    write_json(folder / "result.json", result)


def asked_for(claims: Sequence[Claim], options: PaperOptions) -> list[Claim]:
    return [claim for claim in claims if options.tasks(claim.experiment)]


def _verdicts(claims: Sequence[Claim]) -> list[str]:
    parts = []
    for experiment, group in itertools.groupby(claims, lambda claim: claim.experiment):
        listed = list(group)
        headings = ["claim", "verdict", "number", *(["after one pass of SGD"] if listed[0].after_sgd_pass else [])]
        rows = [
            [claim.claim, claim.standing, claim.number, _after_sgd_pass(claim)][: len(headings)] for claim in listed
        ]
        parts += [f"### {_HEADINGS[experiment]}", markdown.table(headings, rows)]
        if caveats := dict.fromkeys(caveat for claim in listed for caveat in claim.caveats):
            parts.append(markdown.text(f"These were judged {' and '.join(caveats)}."))
    return parts


def _after_sgd_pass(claim: Claim) -> str:
    warm = claim.after_sgd_pass
    if warm is None or not warm.findings:
        return ""
    return f"{'the same' if warm.standing == claim.standing else warm.standing}: {warm.number}"


def _evidence(claim: Claim) -> list[str]:
    headings = ["panel", "stance", "measured"]
    rows = [list(finding) for finding in claim.findings]
    if warm := claim.after_sgd_pass:
        headings += ["after one pass of SGD", "measured"]
        rows = [[*row, *finding[1:]] for row, finding in zip(rows, warm.findings, strict=True)]
    return [f"**{markdown.text(claim.claim)}** {markdown.text(claim.test)}", markdown.table(headings, rows)]


def _exponents(theory: TheoryResult, level: float) -> list[str]:
    rows = []
    for steps in STEPS:
        powers = [theory.exponents(steps, method) for method in METHODS]
        with np.errstate(invalid="ignore"):
            fits = [median(values, level) for values in (*powers, powers[0] - powers[-1])]
        rows.append([steps, *(f"{fit.value:.2f} ({fit.low:.2f} to {fit.high:.2f})" for fit in fits)])
    headings = ("steps", "GD", "SGD", "Algorithm 2", "GD over Algorithm 2")
    intro = "Gradient evaluations grow with these fitted powers of n (medians and their intervals)."
    return [intro, markdown.table(headings, [["promised", "1", "0", "2/3", "1/3"], *rows])]


def _settings(panels: Sequence[Panel]) -> list[str]:
    tables = []
    for experiment in dict.fromkeys(panel.experiment for panel in panels):
        run = [panel for panel in panels if panel.experiment == experiment and panel.contestants]
        if run:
            rows = [[panel.title, *(_tuned(panel, name) for name in panel.specs)] for panel in run]
            tables.append(markdown.table(["panel", *run[0].specs], rows))
    return ["## Tuned settings", "† marks the end of a range.", *tables] if tables else []


def _tuned(panel: Panel, name: str) -> str:
    contestant = panel.contestants[name]
    study = contestant.study
    params = contestant.params
    if params is None:
        return "all diverged"
    edges = {edge.param for edge in contestant.edges}
    return ", ".join(
        f"{SYMBOLS.get(key, key)} {params[key]:.2g}{'†' if key in edges else ''}" for key in study.searched
    )
