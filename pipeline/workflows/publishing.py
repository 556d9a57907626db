"""The outputs of a comparison: its report, its result.json and its record in MLflow."""

import contextlib
import dataclasses
import json
import shutil
from collections.abc import Sequence
from pathlib import Path

from pipeline.analysis.judging import judge
from pipeline.analysis.outcomes import Comparison, Contestant
from pipeline.report import notes
from pipeline.report.overall import CrossTaskSummary
from pipeline.report.pages import write_report, write_summary
from pipeline.report.standings import Standings
from pipeline.report.style import assign_styles
from pipeline.storage import provenance
from pipeline.storage.store import FORMAT, digest, file_hashes, locked, slug, write_json
from pipeline.tracking.comparisons import ComparisonWriter
from pipeline.workflows import results
from pipeline.workflows.comparing import compare
from pipeline.workflows.fairness import Shortfall
from pipeline.workflows.planning import ComparisonPlan, total_range
from pipeline.workflows.presenting import distinguishing_phrases
from pipeline.workflows.schedule import OutOfTimeError, Schedule
from pipeline.workflows.session import Session
from pipeline.workflows.summaries import record_summary
from pipeline.workflows.warm_starting import warm_started

_TASKS_AT_ONCE = 3
# A task's second turn must be longer than this share of its first. A much shorter turn would add trials, and then
# have no time to confirm them on further seeds.
_LEAST_SECOND_TURN = 0.8


def compare_and_report(
    session: Session, plans: Sequence[ComparisonPlan], command: Sequence[str] = ()
) -> tuple[list[Comparison], Path]:
    """Do the work of the `compare` command: run and publish one comparison for each task.

    `command` has the words that the user typed, from which the report suggests further commands.

    Returns:
        The comparisons, and the page to open: the report of a single task, or the summary of several.
    """
    plans = [plan.with_studies(warm_started(session, plan.studies)) if plan.warm_start else plan for plan in plans]
    schedule = Schedule(session)
    is_timed = schedule.is_limited or any(plan.timeout for plan in plans)
    session.progress.say(total_range([plan.run_range for plan in plans]).announcement(is_timed))
    planned_runs = 0 if is_timed else sum(plan.runs for plan in plans)
    session.progress.expect(planned_runs, kinds=sum(len(plan.contestants) for plan in plans))
    if schedule.is_limited:
        computed = _compare_in_turn(session, plans, schedule)
    else:
        computed = session.map_concurrently(lambda plan: compare(session, plan), plans, most=_TASKS_AT_ONCE)
    comparisons = []
    report_folders = []
    for plan, comparison in zip(plans, computed, strict=True):
        recorded, report_folder = publish(session, plan, dataclasses.replace(comparison, command=tuple(command)))
        comparisons.append(recorded)
        report_folders.append(report_folder)
    if len(comparisons) == 1:
        return comparisons, session.deliver(report_folders[0]) / "report.html"
    return comparisons, _publish_summary(session, comparisons, report_folders)


def _compare_in_turn(session: Session, plans: Sequence[ComparisonPlan], schedule: Schedule) -> list[Comparison]:
    """Run the comparisons one after another, each in an equal share of the time that is left.

    The later tasks may not use up their time. A task that was cut short then gets a second turn, which continues from
    its stored runs, provided that this turn would be nearly as long as its first.
    """
    comparisons = []
    first_turn_seconds = []
    for index, plan in enumerate(plans):
        first_turn_seconds.append(schedule.share_of_rest(len(plans) - index))
        schedule.begin_share(first_turn_seconds[index])
        comparisons.append(compare(session, plan, schedule))
    cut_short = [index for index, comparison in enumerate(comparisons) if _time_limit_findings(comparison)]
    with contextlib.suppress(OutOfTimeError):  # the result of the first turn then stands
        for position, index in enumerate(cut_short):
            seconds = schedule.share_of_rest(len(cut_short) - position)
            # A much shorter turn would add trials, and then have no time to run the best again on other seeds.
            if seconds > _LEAST_SECOND_TURN * first_turn_seconds[index] > 0:
                schedule.begin_share(seconds)
                comparisons[index] = compare(session, plans[index], schedule)
    return comparisons


def _time_limit_findings(comparison: Comparison) -> list[str]:
    """Return a phrase for each part of a comparison that `time_limit` cut short."""
    findings = [caveat.finding for caveat in comparison.caveats if isinstance(caveat, Shortfall)]
    return [finding for finding in findings if finding.startswith("time_limit")]


def publish(session: Session, plan: ComparisonPlan, comparison: Comparison) -> tuple[Comparison, Path]:
    """Record a comparison and its runs on fresh seeds in MLflow, and write its report.

    Returns:
        The comparison with its run IDs, and the report's folder.
    """
    key = _comparison_key(comparison)
    folder = session.store / "comparisons" / key
    with locked(folder):
        about = _distinguishing_text(session, plan, comparison)
        record = ComparisonWriter(session.recorder, comparison, plan.specs, key, about)
        recorded = record.add_reruns(plan.problem)
        report_folder = folder / "report"
        _write_report_unless_current(recorded, report_folder)
        standings = Standings.of(recorded)
        outcome = notes.comparison_outcome(standings)
        note = notes.comparison_description(standings, *record.links())
        colours = {name: style.colour for name, style in assign_styles(recorded.contestants).items()}
        record.finish(report_folder, standings.statement.text, outcome, note, colours)
    return recorded, report_folder


def _publish_summary(session: Session, comparisons: Sequence[Comparison], report_folders: Sequence[Path]) -> Path:
    """Write the summary of several tasks, with a copy of each task's report beside it, and return its page."""
    keys = [report_folder.parent.name for report_folder in report_folders]
    folder = session.store / "comparisons" / f"summary-{digest(keys)[:12]}"
    with locked(session.store / "comparisons"):
        shutil.rmtree(folder, ignore_errors=True)
        for key, report_folder in zip(keys, report_folders, strict=True):
            shutil.copytree(report_folder, folder / key)
        by_task = {comparison.task: _result_json(comparison) for comparison in comparisons}
        result: results.SummaryJson = {"format": FORMAT, "tasks": by_task, "overall": _overall_json(comparisons)}
        write_json(folder / "result.json", result)
        links = {task: f"{key}/report.html" for task, key in zip(by_task, keys, strict=True)}
        page = write_summary(comparisons, folder, links)
        statement = CrossTaskSummary([Standings.of(comparison) for comparison in comparisons]).statement
        record_summary(session, "tasks", {comparison.task: comparison for comparison in comparisons}, statement, page)
        return session.deliver(folder) / page.name


def _comparison_key(comparison: Comparison) -> str:
    """Return the comparison's name in the store: its task, and a hash of its studies and its options."""
    contestants = [_contestant_key_parts(contestant) for contestant in comparison.contestants.values()]
    hashed: list[object] = [contestants, comparison.level, *comparison.labels.items()]
    # An option that is not in use is left out, so that stored comparisons keep their keys. `looks` are the interim
    # analyses of tunings=auto.
    if comparison.margin:
        hashed.append(comparison.margin)
    if comparison.looks:
        hashed.append(comparison.looks)
    if comparison.judge_by:
        hashed.append([comparison.judge_by, comparison.judge_direction])
    hashed += _time_limit_findings(comparison)
    return f"{slug(comparison.task)}-{digest(hashed)[:12]}"


def _contestant_key_parts(contestant: Contestant) -> list[object]:
    """Return what one optimizer adds to a comparison's key.

    The number of tunings and what each one selected are included only if there was a choice to make: among several
    tunings, or among best trials that ran on further seeds.
    """
    parts: list[object] = [contestant.study.key, len(contestant.study.trials), len(contestant.reruns)]
    selections = [tuning.study.selection for tuning in contestant.tunings if tuning.study.selection]
    if len(contestant.tunings) > 1 or any(selection.seeds for selection in selections):
        parts += [len(contestant.tunings), [(selection.number, selection.seeds) for selection in selections]]
    return parts


def _distinguishing_text(session: Session, plan: ComparisonPlan, comparison: Comparison) -> str:
    """Return what tells a comparison from others of its task in a list, as in "λ=0.0001, seed=0, 6 × 48 trials"."""
    phrases = []
    for contestant in plan.contestants:
        phrases += distinguishing_phrases(contestant.main.identity.definition, session.overrides)
    phrases = list(dict.fromkeys(phrases))
    if comparison.margin:
        phrases.append(f"margin={comparison.margin:g}")
    if comparison.judge_by:
        phrases.append(f"judge_by={comparison.judge_by}")
    trials = max(len(contestant.study.trials) for contestant in comparison.contestants.values())
    size = f"{comparison.tunings} × {trials} trials"
    phrases.append(f"up to {size}" if comparison.looks else size)  # with tunings=auto, some may have fewer tunings
    return ", ".join(phrases)


def _write_report_unless_current(comparison: Comparison, folder: Path) -> None:
    """Write the report and result.json into `folder`, unless the same ones are there, as drawing takes seconds.

    The file drawn.json beside the folder is a stamp of the last report: it has a hash of the inputs, and a hash of each
    file that was written. The report is current if all of these still match.
    """
    result = _result_json(comparison)
    stamp_path = folder.with_name("drawn.json")
    # The curves need no hash, as the result has the IDs of the MLflow runs that they belong to.
    inputs_hash = digest([result, comparison.command, provenance.source_hash()])

    def current_stamp() -> results.Json:
        return {"format": FORMAT, "from": inputs_hash, "files": file_hashes(folder)}

    with contextlib.suppress(OSError, ValueError):
        if json.loads(stamp_path.read_bytes()) == current_stamp():
            return
    shutil.rmtree(folder, ignore_errors=True)
    write_report(comparison, folder)
    write_json(folder / "result.json", result)
    write_json(stamp_path, current_stamp())


def _result_json(comparison: Comparison) -> results.CompareJson:
    """Return the contents of a comparison's result.json, with its verdict in words and in numbers."""
    # A result must not depend on how the command was typed, or on where it ran.
    statement = Standings.of(dataclasses.replace(comparison, command=())).statement
    return results.compare_json(comparison, verdict=statement.as_json() | judge(comparison).as_json())


def _overall_json(comparisons: Sequence[Comparison]) -> results.Json:
    """Return the verdict over several tasks.

    Its sentences use the optimizers' display labels, and its other fields use their names in the config.
    """
    by_label = CrossTaskSummary([Standings.of(comparison) for comparison in comparisons])
    by_name = CrossTaskSummary([Standings(comparison, judge(comparison)) for comparison in comparisons])
    return by_label.statement.as_json() | by_name.overall.as_json() | {"algoperf_scores": by_name.scores}
