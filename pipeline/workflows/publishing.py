"""A finished comparison's report, its result.json and its record."""

import contextlib
import dataclasses
import json
import shutil
from collections.abc import Sequence
from pathlib import Path

from pipeline.analysis.judging import judge
from pipeline.analysis.outcomes import Comparison, Contender
from pipeline.config.comparison import CompareOptions
from pipeline.config.specs import StudySpec
from pipeline.report.pages import write_report, write_summary
from pipeline.report.statement import state
from pipeline.report.style import colour
from pipeline.storage import provenance
from pipeline.storage.store import FORMAT, digest, locked, slug, write_json
from pipeline.tracking.comparisons import record_report, record_reruns
from pipeline.workflows import results
from pipeline.workflows.comparing import compare, foresee_comparison
from pipeline.workflows.fingerprint import fingerprint
from pipeline.workflows.identity import as_begun
from pipeline.workflows.session import Session
from tasks.problem import Problem

_TASKS_AT_ONCE = 2


def publish(
    session: Session, problem: Problem, specs: Sequence[StudySpec], comparison: Comparison
) -> tuple[Comparison, Path]:
    """Record the reruns and write the report. Returns the comparison with its run IDs, and the report's folder."""
    parts = [_key_parts(contender) for contender in comparison.contenders.values()]
    key = f"{slug(comparison.task)}-{digest([parts, comparison.level])[:12]}"
    folder = session.store / "comparisons" / key
    runs = {spec.run.optimizer.name: spec.run for spec in specs}
    with locked(folder):
        group, recorded = session.tracking.call(
            lambda client: record_reruns(client, problem, runs, comparison, key)
        ).result()
        statement, report = state(recorded, judge(recorded)), folder / "report"
        _write_unless_unchanged(session, recorded, report)
        colours = {name: colour(name) for name in recorded.contenders}
        session.tracking.call(
            lambda client: record_report(client, group, recorded, report, statement.text, colours)
        ).result()
    return recorded, report


def _write_unless_unchanged(session: Session, comparison: Comparison, report: Path) -> None:
    """Drawing takes seconds. A stamp beside the report says what it was drawn from, and what came out."""
    stamp, sources = report.with_name("drawn.json"), [fingerprint(comparison), provenance.source_hash()]

    def as_it_is() -> results.Json:
        files = {str(path.relative_to(report)): path.read_bytes() for path in report.rglob("*") if path.is_file()}
        return {"format": FORMAT, "from": sources, "files": fingerprint(files)}

    with contextlib.suppress(OSError, ValueError):
        if json.loads(stamp.read_bytes()) == as_it_is():
            return
    shutil.rmtree(report, ignore_errors=True)
    write_report(comparison, report, session.reporting.share)
    write_json(report / "result.json", _result(comparison))
    write_json(stamp, as_it_is())


def compare_and_report(
    session: Session,
    problems: Sequence[Problem],
    specs_by_task: Sequence[Sequence[StudySpec]],
    options: CompareOptions,
    command: Sequence[str] = (),
) -> tuple[list[Comparison], Path]:
    """One comparison per problem, and the page to open: its report, or for several their summary."""
    work = [
        (problem, [as_begun(session, problem, spec) for spec in specs])
        for problem, specs in zip(problems, specs_by_task, strict=True)
    ]
    for each in work:
        foresee_comparison(session, *each, options)
    computed = session.together(lambda each: compare(session, *each, options), work, most=_TASKS_AT_ONCE)
    computed = [dataclasses.replace(comparison, command=tuple(command)) for comparison in computed]
    published = [publish(session, *each, comparison) for each, comparison in zip(work, computed, strict=True)]
    comparisons = [comparison for comparison, _ in published]
    if len(published) == 1:
        report = published[0][1]
        if (out := session.out(report)) != report:
            shutil.copytree(report, out, dirs_exist_ok=True)
        return comparisons, out / "report.html"
    keys = [report.parent.name for _, report in published]
    out = session.out(session.store / "comparisons" / f"summary-{digest(keys)[:12]}")
    for key, (_, report) in zip(keys, published, strict=True):
        shutil.copytree(report, out / key, dirs_exist_ok=True)
    tasks = {comparison.task: _result(comparison) for comparison in comparisons}
    write_json(out / "result.json", {"format": FORMAT, "tasks": tasks})
    return comparisons, write_summary(
        comparisons, out, {task: f"{key}/report.html" for task, key in zip(tasks, keys, strict=True)}
    )


def _result(comparison: Comparison) -> results.Json:
    verdict = judge(comparison)
    # A result does not depend on how the command was typed, or on where it ran.
    statement = state(dataclasses.replace(comparison, command=()), verdict)
    words = {
        "text": statement.text,
        "headline": statement.headline,
        "details": list(statement.details),
        "remarks": list(statement.remarks),
    }
    return results.of_comparison(comparison) | {"verdict": words | verdict.as_json()}


def _key_parts(contender: Contender) -> list[object]:
    """One tuning whose best trial was taken as it is has the key that the first release gave it."""
    parts: list[object] = [contender.study.key, len(contender.study.trials), len(contender.reruns)]
    choices = [choice for tuning in contender.tunings if (choice := tuning.study.choice)]
    if len(contender.tunings) > 1 or any(choice.seeds for choice in choices):
        parts += [len(contender.tunings), [(choice.number, choice.seeds) for choice in choices]]
    return parts
