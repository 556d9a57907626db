"""A finished comparison's report, its result.json and its record."""

import contextlib
import dataclasses
import json
import shutil
from collections.abc import Sequence
from pathlib import Path

from pipeline.analysis.judging import judge
from pipeline.analysis.outcomes import Comparison, Contestant
from pipeline.report import notes
from pipeline.report.overall import Summary
from pipeline.report.pages import write_report, write_summary
from pipeline.report.standings import Standings
from pipeline.report.style import styles
from pipeline.storage import provenance
from pipeline.storage.store import FORMAT, digest, file_hashes, locked, slug, write_json
from pipeline.tracking.comparisons import ComparisonRecord
from pipeline.workflows import results
from pipeline.workflows.comparing import compare
from pipeline.workflows.planning import ComparisonPlan
from pipeline.workflows.presenting import distinctions
from pipeline.workflows.session import Session

_TASKS_AT_ONCE = 3


def publish(session: Session, plan: ComparisonPlan, comparison: Comparison) -> tuple[Comparison, Path]:
    """Record the reruns and write the report. Returns the comparison with its run IDs, and the report's folder."""
    parts = [_key_parts(contestant) for contestant in comparison.contestants.values()]
    if_given = [*comparison.labels.items(), *filter(None, [comparison.margin, comparison.looks])]
    key = f"{slug(comparison.task)}-{digest([parts, comparison.level, *if_given])[:12]}"
    folder = session.store / "comparisons" / key
    with locked(folder):
        record = ComparisonRecord(session.recorder, comparison, plan.specs, key, _about(session, plan, comparison))
        recorded = record.add_reruns(plan.problem)
        report = folder / "report"
        _write_unless_unchanged(recorded, report)
        standings = Standings.of(recorded)
        words = notes.comparison_outcome(standings), notes.of_comparison(standings, *record.links())
        colours = {name: style.colour for name, style in styles(recorded.contestants).items()}
        record.finish(report, standings.statement.text, *words, colours)
    return recorded, report


def _about(session: Session, plan: ComparisonPlan, comparison: Comparison) -> str:
    each = [distinctions(contestant.main.identity.definition, session.overrides) for contestant in plan.contestants]
    trials = max(len(contestant.study.trials) for contestant in comparison.contestants.values())
    extent = f"{'up to ' if comparison.looks else ''}{comparison.tunings} × {trials} trials"
    margin = [f"margin={comparison.margin:g}"] if comparison.margin else []
    return ", ".join([*dict.fromkeys(word for words in each for word in words), *margin, extent])


def _write_unless_unchanged(comparison: Comparison, report: Path) -> None:
    """Drawing takes seconds. A stamp beside the report says what it was drawn from, and what came out."""
    result = _result(comparison)
    stamp = report.with_name("drawn.json")
    sources = digest([result, comparison.command, provenance.source_hash()])  # its run IDs stand for the curves

    def as_it_is() -> results.Json:
        return {"format": FORMAT, "from": sources, "files": file_hashes(report)}

    with contextlib.suppress(OSError, ValueError):
        if json.loads(stamp.read_bytes()) == as_it_is():
            return
    shutil.rmtree(report, ignore_errors=True)
    write_report(comparison, report)
    write_json(report / "result.json", result)
    write_json(stamp, as_it_is())


def compare_and_report(
    session: Session, plans: Sequence[ComparisonPlan], command: Sequence[str] = ()
) -> tuple[list[Comparison], Path]:
    """One comparison per task, and the page to open: its report, or for several their summary."""
    session.progress.expect(sum(plan.runs for plan in plans), kinds=sum(len(plan.contestants) for plan in plans))
    computed = session.together(lambda plan: compare(session, plan), plans, most=_TASKS_AT_ONCE)
    computed = [dataclasses.replace(comparison, command=tuple(command)) for comparison in computed]
    published = [publish(session, *each) for each in zip(plans, computed, strict=True)]
    comparisons = [comparison for comparison, _ in published]
    if len(published) == 1:
        return comparisons, session.deliver(published[0][1]) / "report.html"
    keys = [report.parent.name for _, report in published]
    folder = session.store / "comparisons" / f"summary-{digest(keys)[:12]}"
    with locked(session.store / "comparisons"):
        shutil.rmtree(folder, ignore_errors=True)
        for key, (_, report) in zip(keys, published, strict=True):
            shutil.copytree(report, folder / key)
        tasks = {comparison.task: _result(comparison) for comparison in comparisons}
        write_json(folder / "result.json", {"format": FORMAT, "tasks": tasks, "overall": _overall(comparisons)})
        links = {task: f"{key}/report.html" for task, key in zip(tasks, keys, strict=True)}
        page = write_summary(comparisons, folder, links)
        return comparisons, session.deliver(folder) / page.name


def _result(comparison: Comparison) -> results.Json:
    # A result does not depend on how the command was typed, or on where it ran.
    statement = Standings.of(dataclasses.replace(comparison, command=())).statement
    return results.of_comparison(comparison) | {"verdict": statement.as_json() | judge(comparison).as_json()}


def _overall(comparisons: Sequence[Comparison]) -> results.Json:
    """Its words have the optimizers' labels, and its fields their names."""
    labelled = Summary(list(map(Standings.of, comparisons)))
    named = Summary([Standings(each, judge(each)) for each in comparisons])
    return labelled.statement.as_json() | named.overall.as_json() | {"algoperf_scores": named.scores}


def _key_parts(contestant: Contestant) -> list[object]:
    """The tunings and their choices count where there was anything to choose."""
    parts: list[object] = [contestant.study.key, len(contestant.study.trials), len(contestant.reruns)]
    choices = [choice for tuning in contestant.tunings if (choice := tuning.study.selection)]
    if len(contestant.tunings) > 1 or any(choice.seeds for choice in choices):
        parts += [len(contestant.tunings), [(choice.number, choice.seeds) for choice in choices]]
    return parts
