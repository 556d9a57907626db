"""One night from start to end: resume or begin, measure, judge, report and record."""

import contextlib
import dataclasses
import json
import shutil
import time
import uuid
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
from pipeline.storage import provenance
from pipeline.storage.store import FORMAT, digest, locked, slug, write_atomically, write_json
from pipeline.tracking.entries import EntryBuilder, parent_entry
from pipeline.tracking.groups import Runs, record_group
from pipeline.workflows.session import Session
from tasks.problem import Problem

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
    with locked(home, lambda: session.progress.say("Another command is running this suite; waiting for it")):
        work = home / "unfinished"
        name = _begin(session, work, _fingerprint(options, before, problems, specs))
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
    if (out := session.out(folder)) != folder:
        shutil.copytree(folder, out, dirs_exist_ok=True)
    return night, out / "report.md"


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
    studies = [[as_plain(spec), provenance.code_hashes(spec.run)] for each in specs.values() for spec in each.values()]
    data = [problem.data.fingerprint for problem in problems.values()]
    code = [provenance.environment(), provenance.source_hash()]
    return digest([as_plain(options), before and as_plain(before), studies, data, code])


def _begin(session: Session, work: Path, fingerprint: str) -> str:
    """The night's name. Work is taken over only from a recent, unfinished night of the very same kind."""
    marker = work / "night.json"
    with contextlib.suppress(FileNotFoundError, ValueError, KeyError, TypeError):
        earlier = json.loads(marker.read_bytes())
        if earlier["fingerprint"] == fingerprint and time.time() - earlier["started"] < _RESUMABLE_SECONDS:
            session.progress.say(f"Resuming the night {earlier['name']}")
            return earlier["name"]
    marker.unlink(missing_ok=True)
    shutil.rmtree(work, ignore_errors=True)
    name = f"{datetime.now(UTC):%Y-%m-%dT%H%M%SZ}-{uuid.uuid4().hex[:4]}"
    write_json(marker, {"format": FORMAT, "name": name, "fingerprint": fingerprint, "started": time.time()})
    return name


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
        return quality.measure(session, problems[case], specs[case][optimizer], options, old, work / digest(key)[:12])

    keys = [(case, optimizer) for case, each in specs.items() for optimizer in each]
    for case, optimizer in keys:
        session.progress.foresee(quality.work_of(problems[case], specs[case][optimizer], options.suite.repeats))
    return dict(zip(keys, session.together(one, keys), strict=True))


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
        # A store of its own, or `tune` would answer from a study that an earlier version computed.
        words += [f"seed={runs.tuning_seeds[0]}", f"store=mlruns/check-{provenance.source_hash()[:8]}"]
        command = summary.command_line("tune", words)
    return dataclasses.replace(check, command=command)


def _record(
    session: Session,
    night: Night,
    problems: dict[str, Problem],
    specs: dict[str, dict[str, StudySpec]],
    measured: dict[tuple[str, str], Measured],
    folder: Path,
) -> None:
    runs: Runs = {
        f"{case} {optimizer}": (
            EntryBuilder(problems[case], specs[case][optimizer].run),
            each.winners + each.fixed,
        )
        for (case, optimizer), each in measured.items()
    }
    now = night.now
    parent = parent_entry("night", night.name, night.name, {"suite": now.suite, "seed": now.seed}, commit=now.commit)
    counts = {f"{outcome}s": {0: float(len(night.having(outcome)))} for outcome in ("regression", "improvement")}
    tags = parent.tags | {"mlflow.source.git.commit": now.commit}
    parent = dataclasses.replace(parent, tags=tags, metrics=counts)
    session.tracking.call(lambda client: record_group(client, f"nightly {now.suite}", parent, runs, folder)).result()
