"""One night from start to end: resume or begin, measure, judge, report and record."""

import contextlib
import dataclasses
import json
import shutil
import time
import uuid
from collections.abc import Iterable
from datetime import UTC, datetime
from pathlib import Path

from pipeline.cli import summary
from pipeline.config.parsing import as_plain
from pipeline.config.specs import StudySpec
from pipeline.experiments.nightly import baseline, checks, quality, reports, speed
from pipeline.experiments.nightly.baseline import CaseResults, Results
from pipeline.experiments.nightly.checks import Check
from pipeline.experiments.nightly.quality import Measured
from pipeline.experiments.nightly.reports import Night
from pipeline.experiments.nightly.suite import NightOptions
from pipeline.search.space import space_for
from pipeline.storage import provenance
from pipeline.storage.store import FORMAT, digest, locked, slug, write_atomically, write_json
from pipeline.tracking.entries import EntryBuilder, parent_entry
from pipeline.tracking.groups import record_group, reruns
from pipeline.workflows.session import Session
from tasks.problem import Problem
from tasks.user_code.hashing import code_hashes

_RESUMABLE_SECONDS = 12 * 3600  # after that, an unfinished night is yesterday's


def run_night(session: Session, options: NightOptions) -> tuple[Night, Path]:
    """The night, and its report's path."""
    specs = {name: case.specs() for name, case in options.suite.cases.items()}
    path, before = options.baseline_path, _baseline(options)
    unchecked: tuple[str, ...] = ()
    if before and specs.keys() & before.cases.keys():
        # A suite can grow, as the shipped ones do with new methods, and an older baseline still holds for the rest.
        unchecked = tuple(name for name in specs if name not in before.cases)
        specs = {name: each for name, each in specs.items() if name not in unchecked}
    suite = dataclasses.replace(options.suite, cases={name: options.suite.cases[name] for name in specs})
    problems = {name: session.load(next(iter(each.values())).run.task) for name, each in specs.items()}
    for name, problem in problems.items():
        if before:
            baseline.check_fits(path, before, name, problem, specs[name])

    home = session.store / "nightly" / slug(suite.name)
    with locked(home, lambda: session.waiting("Another command is running this suite; waiting for it")):
        work = home / "unfinished"
        is_outdated = (
            quality.why_outdated(session, problems[case], spec, _folder(work, case, optimizer))
            for case, each in specs.items()
            for optimizer, spec in each.items()
        )
        name = _begin(session, work, _fingerprint(options, before, problems, specs), is_outdated)
        measured = _measure(session, options, before, problems, specs, work)
        now = _results(options, before, problems, specs, measured)
        if before is None:
            baseline.write(path, now)
        found = checks.judge(suite, before, now) if before else []
        found = [_with_command(check, options, specs, measured) for check in found]
        night = Night(name, now, before or now, tuple(found), path, options.update, unchecked)
        folder = home / "nights" / name
        reports.write(folder, night, suite)
        _record(session, night, problems, specs, measured, folder)
        (work / "night.json").unlink()
        shutil.rmtree(work)
    return night, session.deliver(folder) / "report.md"


def _baseline(options: NightOptions) -> Results | None:
    path, repeats = options.baseline_path, options.suite.repeats
    if options.update:
        checks.check_power(options.suite, repeats)
        if path.exists() and path.stat().st_size:
            baseline.read(path)  # never write over some other file
        probe = path.with_name(f".{path.name}.probe")  # fail now if it cannot be written
        write_atomically(probe, b"")
        probe.unlink()
        return None
    before = baseline.read(path)
    sizes = [len(each.objective) for case in before.cases.values() for each in case.optimizers.values()]
    checks.check_power(options.suite, min(sizes, default=repeats))
    return before


def _fingerprint(
    options: NightOptions,
    before: Results | None,
    problems: dict[str, Problem],
    specs: dict[str, dict[str, StudySpec]],
) -> str:
    """All that tonight's numbers depend on, the code included."""
    every = [spec for each in specs.values() for spec in each.values()]
    studies = [[as_plain(spec), code_hashes(spec.run.outside_code)] for spec in every]
    data = [problem.data.fingerprint for problem in problems.values()]
    code = [provenance.environment(), provenance.source_hash()]
    return digest([as_plain(options), before and as_plain(before), studies, data, code])


def _begin(session: Session, work: Path, fingerprint: str, is_outdated: Iterable[object]) -> str:
    """The night's name. Work is taken over only from a recent, unfinished night of the very same kind."""
    marker = work / "night.json"
    with contextlib.suppress(FileNotFoundError, ValueError, KeyError, TypeError):
        earlier = json.loads(marker.read_bytes())
        is_the_same = earlier["fingerprint"] == fingerprint and time.time() - earlier["started"] < _RESUMABLE_SECONDS
        if is_the_same and not session.options.recompute and not any(is_outdated):
            session.progress.say(f"Resuming the night {earlier['name']}")
            return earlier["name"]
    marker.unlink(missing_ok=True)
    shutil.rmtree(work, ignore_errors=True)
    name = f"{datetime.now(UTC):%Y-%m-%dT%H%M%SZ}-{uuid.uuid4().hex[:4]}"
    write_json(marker, {"format": FORMAT, "name": name, "fingerprint": fingerprint, "started": time.time()})
    return name


def _folder(work: Path, case: str, optimizer: str) -> Path:
    return work / digest([case, optimizer])[:12]


def _measure(
    session: Session,
    options: NightOptions,
    before: Results | None,
    problems: dict[str, Problem],
    specs: dict[str, dict[str, StudySpec]],
    work: Path,
) -> dict[tuple[str, str], Measured]:
    def one(key: tuple[str, str]) -> Measured:
        case, optimizer = key
        old = before.cases[case].optimizers[optimizer] if before else None
        spec, folder = specs[case][optimizer], _folder(work, *key)
        return quality.measure(session, problems[case], spec, spaces[key], options, old, folder)

    spaces = {}
    for case, each in specs.items():
        for optimizer, spec in each.items():
            spaces[case, optimizer] = space = space_for(problems[case], spec.run, spec.search)
            session.progress.expect(quality.runs_of(spec, space, options.suite.repeats))
    return dict(zip(spaces, session.together(one, spaces), strict=True))


def _results(
    options: NightOptions,
    before: Results | None,
    problems: dict[str, Problem],
    specs: dict[str, dict[str, StudySpec]],
    measured: dict[tuple[str, str], Measured],
) -> Results:
    """Speed is measured here, once the workers are idle."""

    def limits(case: str) -> dict[str, float]:
        usual = before.cases[case].relative_seconds if before else {}
        return {operation: seconds * options.suite.effects.slowdown for operation, seconds in usual.items()}

    cases = {
        name: CaseResults(
            overrides=options.suite.cases[name].overrides,
            data=problem.data.source,
            data_hash=baseline.data_hash(problem),
            optimizers={optimizer: measured[name, optimizer].results for optimizer in specs[name]},
            relative_seconds=speed.relative_seconds(problem, specs[name], limits(name)),
        )
        for name, problem in problems.items()
    }
    processor, suite = provenance.environment()["processor"], options.suite.name
    return Results(suite=suite, commit=provenance.commit(), processor=processor, seed=options.seed, cases=cases)


def _with_command(
    check: Check,
    options: NightOptions,
    specs: dict[str, dict[str, StudySpec]],
    measured: dict[tuple[str, str], Measured],
) -> Check:
    """One run or one tuning where that shows the regression, and else the night itself."""
    if check.outcome != "regression":
        return check
    runs = measured.get((check.case, check.subject))
    if runs is None or check.measure == checks.BUDGET:
        return dataclasses.replace(check, command=summary.same_command("nightly"))
    words = [*options.suite.cases[check.case].overrides, f"optimizer={check.subject}"]
    if check.measure == checks.FIXED.label:
        spec = specs[check.case][check.subject].run
        command = summary.train_command(spec, runs.fixed[0].params, [*words, f"seed={runs.fixed[0].seed}"])
    else:
        command = summary.command_line("tune", [*words, f"seed={runs.tuning_seeds[0]}"])
    return dataclasses.replace(check, command=command)


def _record(
    session: Session,
    night: Night,
    problems: dict[str, Problem],
    specs: dict[str, dict[str, StudySpec]],
    measured: dict[tuple[str, str], Measured],
    folder: Path,
) -> None:
    now = night.now
    parent = parent_entry("night", night.name, night.name, {"suite": now.suite, "seed": now.seed}, commit=now.commit)
    counts = {f"{outcome}s": {0: float(len(night.having(outcome)))} for outcome in ("regression", "improvement")}
    tags = parent.tags | {"mlflow.source.git.commit": now.commit}
    parent, children = dataclasses.replace(parent, tags=tags, metrics=counts, files=folder), []
    for (case, optimizer), each in measured.items():
        builder = EntryBuilder(problems[case], specs[case][optimizer].run)
        children += reruns(parent, f"{case} {optimizer}", builder, each.winners + each.fixed)
    record_group(session.recorder, f"nightly {now.suite}", parent, children)
