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
from pipeline.experiments.nightly import baseline, checks, quality, recording, reports, speed
from pipeline.experiments.nightly.baseline import CaseResults, Results
from pipeline.experiments.nightly.checks import Check
from pipeline.experiments.nightly.quality import Measured
from pipeline.experiments.nightly.reports import Night
from pipeline.experiments.nightly.suite import NightOptions
from pipeline.storage import provenance
from pipeline.storage.store import FORMAT, digest, locked, slug, write_atomically, write_json
from pipeline.tracking.entries import EntryBuilder
from pipeline.tracking.groups import reruns
from pipeline.workflows.planning import plan_study
from pipeline.workflows.session import Session

_RESUMABLE_SECONDS = 12 * 3600  # after that, an unfinished night is yesterday's


def run_night(session: Session, options: NightOptions) -> tuple[Night, Path]:
    """The night, and its report's path."""
    return _Tonight(session, options, _baseline(options)).run()


def _baseline(options: NightOptions) -> Results | None:
    path = options.baseline_path
    repeats = options.suite.repeats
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


class _Tonight:
    def __init__(self, session: Session, options: NightOptions, before: Results | None) -> None:
        self._session = session
        self._options = options
        self._before = before
        self._specs = {name: case.specs() for name, case in options.suite.cases.items()}
        if before and self._specs.keys() & before.cases.keys():
            # A suite can grow, as the shipped ones do with new methods, and an older baseline still holds for the rest.
            self._specs = {name: each for name, each in self._specs.items() if name in before.cases}
        self._problems = {name: session.load(next(iter(each.values())).run.task) for name, each in self._specs.items()}
        for name, problem in self._problems.items():
            if before:
                baseline.check_fits(options.baseline_path, before, name, problem, self._specs[name])
        self._plans = {
            (case, optimizer): plan_study(self._problems[case], spec)
            for case, each in self._specs.items()
            for optimizer, spec in each.items()
        }
        self._home = session.store / "nightly" / slug(options.suite.name)
        self._work = self._home / "unfinished"

    def run(self) -> tuple[Night, Path]:
        session = self._session
        options = self._options
        before = self._before
        cases = self._options.suite.cases
        suite = dataclasses.replace(options.suite, cases={name: cases[name] for name in self._specs})
        with locked(self._home, lambda: session.waiting("Another command is running this suite; waiting for it")):
            name = self._begin()
            session.progress.expect(sum((plan.trials + 2) * suite.repeats for plan in self._plans.values()))
            measured = dict(zip(self._plans, session.together(self._measure, self._plans), strict=True))
            now = self._results(measured)
            if before is None:
                baseline.write(options.baseline_path, now)
            found = [self._with_command(each, measured) for each in checks.judge(suite, before, now)] if before else []
            unchecked = tuple(case for case in cases if case not in self._specs)
            night = Night(name, now, before or now, tuple(found), options.baseline_path, options.update, unchecked)
            reports.write(folder := self._home / "nights" / name, night, suite)
            self._record(night, measured, folder)
            (self._work / "night.json").unlink()
            shutil.rmtree(self._work)
        return night, session.deliver(folder) / "report.md"

    def _begin(self) -> str:
        """The night's name. Work is taken over only from a recent, unfinished night of the very same kind."""
        session = self._session
        marker = self._work / "night.json"
        before = self._before
        studies = [plan.identity.key for plan in self._plans.values()]
        code = provenance.source_hash()
        fingerprint = digest(
            [as_plain(self._options), before and as_plain(before), studies, provenance.environment(), code]
        )
        with contextlib.suppress(FileNotFoundError, ValueError, KeyError, TypeError):
            earlier = json.loads(marker.read_bytes())
            is_same = earlier["fingerprint"] == fingerprint and time.time() - earlier["started"] < _RESUMABLE_SECONDS
            outdated = (quality.why_outdated(session, plan, self._folder(key)) for key, plan in self._plans.items())
            if is_same and not session.options.recompute and not any(outdated):
                session.progress.say(f"Resuming the night {earlier['name']}")
                return earlier["name"]
        marker.unlink(missing_ok=True)
        shutil.rmtree(self._work, ignore_errors=True)
        name = f"{datetime.now(UTC):%Y-%m-%dT%H%M%SZ}-{uuid.uuid4().hex[:4]}"
        write_json(marker, {"format": FORMAT, "name": name, "fingerprint": fingerprint, "started": time.time()})
        return name

    def _folder(self, key: tuple[str, str]) -> Path:
        return self._work / digest(key)[:12]

    def _measure(self, key: tuple[str, str]) -> Measured:
        old = self._before.cases[key[0]].optimizers[key[1]] if self._before else None
        return quality.measure(self._session, self._plans[key], self._options, old, self._folder(key))

    def _results(self, measured: dict[tuple[str, str], Measured]) -> Results:
        """Speed is measured here, once the workers are idle."""
        suite = self._options.suite
        cases = {}
        for name, problem in self._problems.items():
            usual = self._before.cases[name].relative_seconds if self._before else {}
            limits = {operation: seconds * suite.effects.slowdown for operation, seconds in usual.items()}
            cases[name] = CaseResults(
                overrides=suite.cases[name].overrides,
                data=problem.data.source,
                data_hash=baseline.data_hash(problem),
                optimizers={optimizer: measured[name, optimizer].results for optimizer in self._specs[name]},
                relative_seconds=speed.relative_seconds(problem, self._specs[name], limits),
            )
        processor = provenance.environment()["processor"]
        seed = self._options.seed
        return Results(suite=suite.name, commit=provenance.commit(), processor=processor, seed=seed, cases=cases)

    def _with_command(self, check: Check, measured: dict[tuple[str, str], Measured]) -> Check:
        """One run or one tuning where that shows the regression, and else the night itself."""
        if check.outcome != "regression":
            return check
        runs = measured.get((check.case, check.subject))
        words = [*self._options.suite.cases[check.case].overrides, f"optimizer={check.subject}"]
        if runs is None or check.measure == checks.BUDGET:
            command = summary.same_command("nightly")
        elif check.measure == checks.FIXED.label:
            spec = self._specs[check.case][check.subject].run
            command = summary.train_command(spec, runs.fixed[0].params, [*words, f"seed={runs.fixed[0].seed}"])
        else:
            command = summary.command_line("tune", [*words, f"seed={runs.tuning_seeds[0]}"])
        return dataclasses.replace(check, command=command)

    def _record(self, night: Night, measured: dict[tuple[str, str], Measured], folder: Path) -> None:
        parent = recording.parent_of(night)
        children = []
        for key, plan in self._plans.items():
            builder = EntryBuilder(plan.problem, plan.spec.run)
            children += reruns(parent, " ".join(key), builder, measured[key].winners + measured[key].fixed)
        recording.record(self._session.recorder, night, children, folder)
