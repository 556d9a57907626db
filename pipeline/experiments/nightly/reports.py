"""The outcome of a nightly sweep, and its files: report.md, junit.xml, trend.png and result.json."""

import contextlib
import dataclasses
import json
import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pipeline.config.parsing import as_plain
from pipeline.experiments.nightly import checks
from pipeline.experiments.nightly.baseline import OptimizerResults, SuiteResults
from pipeline.experiments.nightly.checks import Check
from pipeline.experiments.nightly.suite import Suite
from pipeline.report import markdown
from pipeline.report.canvas import GREY, house_style, new_figure, save_figure
from pipeline.report.style import assign_styles
from pipeline.report.wording import join_names, printable
from pipeline.storage.store import FORMAT, write_json
from tasks.messages import counted

_MAX_SWEEPS_IN_TREND = 90
_RED = "#CC3311"


@dataclass(frozen=True)
class NightlySweep:
    """A finished nightly sweep: its results, the baseline's, and the checks between them."""

    name: str  # its start time and a random suffix
    now: SuiteResults
    before: SuiteResults  # the baseline, which is `now` if this sweep wrote it
    checks: tuple[Check, ...]
    baseline_path: Path
    is_update: bool  # whether it wrote the baseline
    unchecked: tuple[str, ...] = ()  # the suite's cases that the baseline lacks
    speed_doubts: dict[str, str] = field(default_factory=dict)  # by case, why its times may be too short

    def checks_with(self, outcome: str) -> list[Check]:
        """Return the checks with this outcome, such as "regression"."""
        return [check for check in self.checks if check.outcome == outcome]

    @property
    def headline(self) -> str:
        """The outcome in a few sentences."""
        # `speed_doubts` says, for each affected case (task), why its timings cannot be trusted.
        doubts = f"in {join_names(list(self.speed_doubts))}: {'; '.join(dict.fromkeys(self.speed_doubts.values()))}"
        if self.is_update:
            warning = f" Its times may be too short {doubts}. Write it again." if self.speed_doubts else ""
            return f"Wrote the baseline {self.baseline_path}.{warning}"
        regressions = counted(len(self.checks_with("regression")), "regression")
        improvements = counted(len(self.checks_with("improvement")), "improvement")
        headline = f"{regressions} and {improvements} in {counted(len(self.checks), 'check')}."
        if self.speed_doubts:
            headline += f" Speed could not be judged {doubts}. A slowdown there may have passed."
        if self.unchecked:
            headline += f" The baseline lacks {join_names(self.unchecked)}; update=true adds that."
        return headline


def write(folder: Path, sweep: NightlySweep, suite: Suite) -> None:
    """Write a nightly sweep's result.json, report.md, junit.xml and trend.png into `folder`.

    The trend figure shows past sweeps too, whose results are read from the folders beside this one.
    """
    result = {
        "format": FORMAT,
        "night": sweep.name,
        "passed": not sweep.checks_with("regression"),
        "checks": [dataclasses.asdict(check) for check in sweep.checks],
        "unchecked": list(sweep.unchecked),
        "speed_not_judged": sweep.speed_doubts,
        "results": as_plain(sweep.now),
        "trend": ratios_to_baseline(sweep),
    }
    write_json(folder / "result.json", result)
    (folder / "report.md").write_text(_markdown_report(sweep, suite), encoding="utf-8")
    _junit_report(sweep).write(folder / "junit.xml", encoding="utf-8", xml_declaration=True)
    with house_style():
        save_figure(_trend_figure(sweep, _read_history(folder.parent)), folder / "trend")


def ratios_to_baseline(sweep: NightlySweep) -> dict[str, Any]:
    """Return a nightly sweep's results (`sweep.now`) divided by the baseline's (`sweep.before`), by case (task).

    Each case has two keys. "objective" holds each optimizer's ratio of the medians of the tuned metric, where that is
    finite. "slowest" is the largest ratio of times among the case's timed operations.
    """
    ratios = {}
    for name, case in sweep.now.cases.items():
        baseline_case = sweep.before.cases[name]
        objective_ratios = {}
        for optimizer, results in case.optimizers.items():
            baseline_median = _median_objective(baseline_case.optimizers[optimizer])
            ratio = _median_objective(results) / baseline_median if baseline_median else math.nan
            if math.isfinite(ratio):
                objective_ratios[optimizer] = ratio
        slowest = max(checks.slowdowns(baseline_case, case).values(), default=1.0)
        ratios[name] = {"objective": objective_ratios, "slowest": slowest}
    return ratios


def _median_objective(results: OptimizerResults) -> float:
    """Return the median of the tuned metric over the repeats. A run that diverged counts as infinitely bad."""
    worst = -math.inf if results.direction == "maximize" else math.inf
    return float(np.median([worst if value is None else value for value in results.objective]))


def _markdown_report(sweep: NightlySweep, suite: Suite) -> str:
    """Return the text of report.md: the headline, what changed, and a table of all checks."""
    results = sweep.now
    baseline = sweep.before
    about = (
        f"Nightly sweep {sweep.name}, seed {results.seed}, commit {results.commit}, on {results.processor}. "
        f"The baseline is from commit {baseline.commit}, on {baseline.processor}."
    )
    parts = [
        f"# Nightly: {markdown.escape(results.suite)}",
        f"**{markdown.escape(sweep.headline)}**",
        markdown.escape(about),
    ]
    for outcome in ("regression", "improvement"):
        changed = sweep.checks_with(outcome)
        if changed:
            parts.append(f"## {outcome.capitalize()}s")
        for check in changed:
            parts.append(markdown.escape(check.sentence))
            if check.command:
                parts.append(markdown.code_block([check.command]))
    # Not an image, which MLflow would show as raw Markdown.
    parts += ["## Trend", "`trend.png`, beside this file, shows the tuned metric and the time over past sweeps."]
    if sweep.checks:
        rows = [(check.case, check.subject, check.measure, check.change, check.outcome) for check in sweep.checks]
        method = (
            f"Quality is tested over {suite.repeats} repeats, each test at p ≤ {checks.level_per_test(suite):.2g}, "
            "for a change above the suite's smallest effect."
        )
        parts += [
            "## All checks",
            method,
            markdown.table(("case", "subject", "metric", "change", "outcome"), rows),
        ]
    return "\n\n".join(parts) + "\n"


def _junit_report(sweep: NightlySweep) -> ElementTree.ElementTree:
    """Return the checks as JUnit XML for a CI server, with a test case for each and a failure for each regression."""
    counts = {
        "tests": str(len(sweep.checks)),
        "failures": str(len(sweep.checks_with("regression"))),
        "errors": "0",
        "skipped": str(len(sweep.checks_with("not judged"))),
    }
    root = ElementTree.Element("testsuites")
    test_suite = ElementTree.SubElement(root, "testsuite", counts, name=printable(sweep.now.suite))
    for check in sweep.checks:
        names = {"classname": printable(check.case), "name": printable(f"{check.subject}: {check.measure}")}
        test_case = ElementTree.SubElement(test_suite, "testcase", names)
        if check.outcome == "regression":
            failure = ElementTree.SubElement(test_case, "failure", message=printable(check.sentence))
            failure.text = printable(check.command)
        elif check.outcome == "not judged":
            ElementTree.SubElement(test_case, "skipped", message=sweep.speed_doubts[check.case])
    ElementTree.indent(root)
    return ElementTree.ElementTree(root)


def _read_history(sweeps_folder: Path) -> list[dict[str, Any]]:
    """Return the result.json of each recent sweep, oldest first, leaving out any that cannot be read."""
    history = []
    for path in sorted(sweeps_folder.glob("*/result.json"))[-_MAX_SWEEPS_IN_TREND:]:
        with contextlib.suppress(OSError, ValueError):
            history.append(json.loads(path.read_bytes()))
    return history


def _trend_figure(sweep: NightlySweep, history: list[dict[str, Any]]) -> Figure:
    """Draw each case's tuned objectives and slowest operation, relative to the baseline, over the past sweeps."""
    cases = sweep.now.cases
    style_by_name = assign_styles(name for case in cases.values() for name in case.optimizers)
    span = f"From {history[0]['night'][:10]} to {history[-1]['night'][:10]}."
    notes = [f"{span} Each sweep is compared with the baseline it had. A red line marks a regression."]
    figure, all_axes = new_figure(f"Nightly: {sweep.now.suite}", notes, style_by_name, 2 * len(cases), panel_height=1.4)
    x = np.arange(1 - len(history), 1)  # this sweep is at 0
    regressed_at = x[[not result["passed"] for result in history]]
    for (name, case), objective_axes, time_axes in zip(cases.items(), all_axes[::2], all_axes[1::2], strict=True):
        past_ratios = [result["trend"].get(name, {}) for result in history]
        for optimizer in case.optimizers:
            percent = [100 * (ratios.get("objective", {}).get(optimizer, math.nan) - 1) for ratios in past_ratios]
            style = style_by_name[optimizer]
            objective_axes.plot(x, percent, marker=style.marker, **style.line())
        slowest = [ratios.get("slowest", math.nan) for ratios in past_ratios]
        time_axes.plot(x, slowest, marker="o", color=GREY)
        time_axes.set_ylim(0, 1.1 * max(2, np.nanmax(slowest)))
        metric = next(iter(case.optimizers.values())).metric
        objective_axes.set(title=f"{printable(name)}: tuned {metric}", ylabel="above the baseline (%)")
        time_axes.set(title=f"{printable(name)}: slowest operation", ylabel="time over the baseline's")
        for axes in (objective_axes, time_axes):
            axes.set(xlabel="nightly sweeps, up to this one", xlim=(x[0] - 0.5, 0.5))
            axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
            for position in regressed_at:
                axes.axvline(position, color=_RED, linewidth=0.8, zorder=1)
    return figure
