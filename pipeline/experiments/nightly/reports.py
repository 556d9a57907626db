"""A night's files: report.md, junit.xml, trend.png and result.json."""

import contextlib
import dataclasses
import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pipeline.config.parsing import as_plain
from pipeline.experiments.nightly import checks
from pipeline.experiments.nightly.baseline import Results, Sample
from pipeline.experiments.nightly.checks import Check
from pipeline.experiments.nightly.suite import Suite
from pipeline.report import markdown
from pipeline.report.canvas import GREY, house_style, save, sheet
from pipeline.report.style import styles
from pipeline.report.wording import joined, printable
from pipeline.storage.store import FORMAT, write_json
from tasks.messages import counted

_MOST_NIGHTS = 90


@dataclass(frozen=True)
class Night:
    name: str
    now: Results
    before: Results
    checks: tuple[Check, ...]
    baseline_path: Path
    is_update: bool
    unchecked: tuple[str, ...] = ()  # the suite's cases that the baseline lacks

    def having(self, outcome: str) -> list[Check]:
        return [check for check in self.checks if check.outcome == outcome]

    @property
    def headline(self) -> str:
        if self.is_update:
            return f"Wrote the baseline {self.baseline_path}."
        found = [counted(len(self.having(outcome)), outcome) for outcome in ("regression", "improvement")]
        lacks = f" The baseline lacks {joined(self.unchecked)}; update=true adds that." if self.unchecked else ""
        return f"{' and '.join(found)} in {counted(len(self.checks), 'check')}.{lacks}"


def write(folder: Path, night: Night, suite: Suite) -> None:
    """`folder` lies beside those of earlier nights, from which the trend is read."""
    result = {
        "format": FORMAT,
        "night": night.name,
        "passed": not night.having("regression"),
        "checks": [dataclasses.asdict(check) for check in night.checks],
        "unchecked": list(night.unchecked),
        "results": as_plain(night.now),
        "trend": against_baseline(night),
    }
    write_json(folder / "result.json", result)
    (folder / "report.md").write_text(_markdown(night, suite), encoding="utf-8")
    _junit(night).write(folder / "junit.xml", encoding="utf-8", xml_declaration=True)
    with house_style():
        save(_trend(night, _history(folder.parent)), folder / "trend")


def _markdown(night: Night, suite: Suite) -> str:
    now = night.now
    before = night.before
    about = (
        f"Night {night.name}, seed {now.seed}, commit {now.commit}, on {now.processor}. "
        f"The baseline is from commit {before.commit}, on {before.processor}."
    )
    parts = [
        f"# Nightly: {markdown.text(now.suite)}",
        f"**{markdown.text(night.headline)}**",
        markdown.text(about),
    ]
    for outcome in ("regression", "improvement"):
        if found := night.having(outcome):
            parts.append(f"## {outcome.capitalize()}s")
            for check in found:
                parts.append(markdown.text(check.sentence))
                if check.command:
                    parts.append(markdown.code([check.command]))
    # Not an image, which MLflow would show as raw Markdown.
    parts += ["## Trend", "`trend.png`, beside this file, shows the objective and the time over past nights."]
    if night.checks:
        rows = [(c.case, c.subject, c.measure, c.change, c.outcome) for c in night.checks]
        method = (
            f"Quality is tested over {suite.repeats} repeats, each test at p ≤ {checks.level_per_test(suite):.2g}, "
            "for a change above the suite's smallest effect."
        )
        parts += [
            "## All checks",
            method,
            markdown.table(("case", "of", "measure", "change", "outcome"), rows),
        ]
    return "\n\n".join(parts) + "\n"


def _junit(night: Night) -> ElementTree.ElementTree:
    counts = {
        "tests": str(len(night.checks)),
        "failures": str(len(night.having("regression"))),
        "errors": "0",
    }
    root = ElementTree.Element("testsuites")
    suite = ElementTree.SubElement(root, "testsuite", counts, name=printable(night.now.suite))
    for check in night.checks:
        names = {"classname": printable(check.case), "name": printable(f"{check.subject}: {check.measure}")}
        case = ElementTree.SubElement(suite, "testcase", names)
        if check.outcome == "regression":
            ElementTree.SubElement(case, "failure", message=printable(check.sentence)).text = printable(check.command)
    ElementTree.indent(root)
    return ElementTree.ElementTree(root)


def against_baseline(night: Night) -> dict[str, Any]:
    """Per case, each optimizer's median objective and the slowest operation's time, over the baseline's."""

    def middle(sample: Sample) -> float:
        return float(np.median([math.inf if value is None else value for value in sample]))

    trend = {}
    for name, case in night.now.cases.items():
        old = night.before.cases[name]
        ratios = {
            optimizer: middle(each.objective) / (middle(old.optimizers[optimizer].objective) or math.nan)
            for optimizer, each in case.optimizers.items()
        }
        trend[name] = {
            "objective": {optimizer: ratio for optimizer, ratio in ratios.items() if math.isfinite(ratio)},
            "slowest": max(checks.slowdowns(old, case).values(), default=1.0),
        }
    return trend


def _history(nights: Path) -> list[dict[str, Any]]:
    history = []
    for path in sorted(nights.glob("*/result.json"))[-_MOST_NIGHTS:]:
        with contextlib.suppress(OSError, ValueError):
            history.append(json.loads(path.read_bytes()))
    return history


def _trend(night: Night, history: list[dict[str, Any]]) -> Figure:
    cases = night.now.cases
    by_name = styles(name for case in cases.values() for name in case.optimizers)
    span = f"From {history[0]['night'][:10]} to {history[-1]['night'][:10]}."
    notes = [f"{span} Each night is set against the baseline it had. A red line marks a night that failed."]
    figure, axes = sheet(f"Nightly: {night.now.suite}", notes, by_name, 2 * len(cases), panel_height=1.4)
    x = np.arange(1 - len(history), 1)
    for (name, case), quality, speed in zip(cases.items(), axes[::2], axes[1::2], strict=True):
        points = [each["trend"].get(name, {}) for each in history]
        for optimizer in case.optimizers:
            change = [100 * (point.get("objective", {}).get(optimizer, math.nan) - 1) for point in points]
            quality.plot(x, change, marker=by_name[optimizer].marker, **by_name[optimizer].line())
        slowest = [point.get("slowest", math.nan) for point in points]
        speed.plot(x, slowest, marker="o", color=GREY)
        speed.set_ylim(0, 1.1 * max(2, np.nanmax(slowest)))
        quality.set(title=f"{printable(name)}: tuned objective", ylabel="above the baseline (%)")
        speed.set(title=f"{printable(name)}: slowest operation", ylabel="time over the baseline's")
        for each in (quality, speed):
            each.set(xlabel="nights, up to this one", xlim=(x[0] - 0.5, 0.5))
            each.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
            for failed in x[[not past["passed"] for past in history]]:
                each.axvline(failed, color="#CC3311", linewidth=0.8, zorder=1)
    return figure
