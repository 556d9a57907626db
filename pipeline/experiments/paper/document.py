"""The report of `paper`: report.md, its figures, and result.json."""

import dataclasses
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
from pipeline.storage.store import FORMAT, write_json

_SYMBOLS = {"alpha": "α", "beta": "β", "l2": "λ"}
_RULE = (
    "Each panel gets a sign test over {seeds} fresh seeds, with Holm's correction within a claim, at level {level:g}. "
    "A claim is **not reproduced** if a panel is clearly against it; if it is claimed only mostly, more than a "
    "quarter must be, and if only somewhere, all. Otherwise it is **reproduced** if more than half of the panels "
    "are clearly for it (somewhere: one), and else **inconclusive**."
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
    parts = [
        "# Variance Reduction for Faster Non-Convex Optimization, run again",
        "## Claims",
        markdown.table(("claim", "verdict", "evidence"), [(c.claim, c.verdict, c.evidence) for c in claims]),
        _RULE.format(seeds=options.seeds, level=options.level),
        "## Figures",
        *(f"![{path.stem.replace('_', ' ')}](figures/{path.name})" for path in drawn),
        *(_exponents(theory, options.level) if theory else ()),
        "## Tuned settings",
        "† marks the end of a range.",
        *_settings(panels),
        "## Evidence by panel",
    ]
    for claim in claims:
        if claim.findings:
            parts.append(f"**{markdown.text(claim.claim)}** {markdown.text(claim.test)}")
            parts.append(markdown.table(("panel", "stance", "medians"), claim.findings))
    (folder / "report.md").write_text("\n\n".join(parts) + "\n", encoding="utf-8")
    settings = [
        {"experiment": panel.experiment, "panel": panel.title, "contender": name, "study": each.study.key}
        | {"params": each.params}
        for panel in panels
        for name, each in panel.contenders.items()
    ]
    result = {
        "format": FORMAT,
        "claims": [dataclasses.asdict(claim) for claim in claims],
        "settings": settings,
    }
    write_json(folder / "result.json", result)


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
        run = [panel for panel in panels if panel.experiment == experiment and panel.contenders]
        if run:
            rows = [[panel.title, *(_tuned(panel, name) for name in panel.specs)] for panel in run]
            tables.append(markdown.table(["panel", *run[0].specs], rows))
    return tables


def _tuned(panel: Panel, name: str) -> str:
    contender = panel.contenders[name]
    study, params = contender.study, contender.params
    if params is None:
        return "all diverged"
    edges = {edge.param for edge in contender.edges}
    return ", ".join(
        f"{_SYMBOLS.get(key, key)} {params[key]:.2g}{'†' if key in edges else ''}" for key in study.searched
    )
