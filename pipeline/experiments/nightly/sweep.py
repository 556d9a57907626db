"""One nightly sweep from start to end: begin or resume it, measure, check, report and record."""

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
from pipeline.experiments.nightly.baseline import CaseResults, SuiteResults
from pipeline.experiments.nightly.checks import Check
from pipeline.experiments.nightly.quality import MeasuredQuality
from pipeline.experiments.nightly.reports import NightlySweep
from pipeline.experiments.nightly.suite import NightlyOptions
from pipeline.storage import provenance
from pipeline.storage.store import FORMAT, digest, locked, slug, write_json
from pipeline.tracking.entries import EntryBuilder, rerun_entries
from pipeline.workflows.planning import plan_study
from pipeline.workflows.session import Session
from tasks.atomic_write import write_atomically

_RESUMABLE_SECONDS = 12 * 3600  # after that, an unfinished sweep is yesterday's
_CaseAndOptimizer = tuple[str, str]  # their names
_Measurements = dict[_CaseAndOptimizer, MeasuredQuality]


def run_sweep(session: Session, options: NightlyOptions) -> tuple[NightlySweep, Path]:
    """Run a nightly sweep, and return its outcome and the path of its report.

    The sweep is compared with the baseline, a file of earlier results. With `options.update`, it writes that file
    instead.
    """
    if options.update:
        _check_baseline_can_be_written(options)
        baseline_results = None
    else:
        baseline_results = _read_baseline(options)
    return _SweepRunner(session, options, baseline_results).run()


def _check_baseline_can_be_written(options: NightlyOptions) -> None:
    """Raise now, and not after the sweep, if the new baseline would be useless or its path cannot be used."""
    path = options.baseline_path
    checks.check_power(options.suite, options.suite.repeats)
    if path.exists() and path.stat().st_size:
        baseline.read(path)  # never write over some other file
    probe = path.with_name(f".{path.name}.probe")
    write_atomically(probe, b"")
    probe.unlink()


def _read_baseline(options: NightlyOptions) -> SuiteResults:
    """Read the baseline, and check that it has enough repeats to show a regression."""
    baseline_results = baseline.read(options.baseline_path)
    repeats = [
        len(results.objective) for case in baseline_results.cases.values() for results in case.optimizers.values()
    ]
    checks.check_power(options.suite, min(repeats, default=options.suite.repeats))
    return baseline_results


class _SweepRunner:
    """The plans and folders of one nightly sweep, and the steps that carry it out."""

    def __init__(self, session: Session, options: NightlyOptions, baseline_results: SuiteResults | None) -> None:
        """Load the data, and plan a study for each case (task) and optimizer of the suite.

        `baseline_results` are the earlier results to compare with, or None if this sweep is to write the baseline.
        """
        self._session = session
        self._options = options
        self._baseline = baseline_results
        self._specs = {name: case.specs() for name, case in options.suite.cases.items()}
        if baseline_results and self._specs.keys() & baseline_results.cases.keys():
            # A suite can grow, as the shipped ones do with new methods, and an older baseline still holds for the rest.
            self._specs = {name: specs for name, specs in self._specs.items() if name in baseline_results.cases}

        self._problems = {}
        for name, specs in self._specs.items():
            any_spec = next(iter(specs.values()))  # a case's optimizers share its task
            self._problems[name] = session.load(any_spec.run.task)
        if baseline_results:
            for name, problem in self._problems.items():
                baseline.check_fits(options.baseline_path, baseline_results, name, problem, self._specs[name])

        self._plans = {
            (case, optimizer): plan_study(self._problems[case], spec)
            for case, specs in self._specs.items()
            for optimizer, spec in specs.items()
        }
        self._suite_folder = session.store / "nightly" / slug(options.suite.name)
        self._work_folder = self._suite_folder / "unfinished"
        self._resume_file = self._work_folder / "night.json"  # names the unfinished sweep in the work folder

    def run(self) -> tuple[NightlySweep, Path]:
        """Run the nightly sweep, and return its outcome and the path of its report.

        It measures each optimizer's quality and the speed of training on every case (task) of the suite. The results
        are checked against the baseline's, or are written as the new baseline if `self._baseline` is None. A lock keeps
        two commands from running one suite at once.
        """
        session = self._session
        options = self._options
        all_cases = options.suite.cases
        suite = dataclasses.replace(options.suite, cases={name: all_cases[name] for name in self._specs})
        with locked(
            self._suite_folder, lambda: session.waiting("Another command is running this suite; waiting for it")
        ):
            name = self._resume_or_begin()
            # Each repeat has its trials, a run of its winner, and a run at the baseline's hyperparameters.
            session.progress.expect(sum((plan.trials + 2) * suite.repeats for plan in self._plans.values()))
            measured = dict(zip(self._plans, session.map_concurrently(self._measure_quality, self._plans), strict=True))
            timings = {case: self._time_operations(case) for case in self._problems}
            speed_doubts = {case: timing.doubt for case, timing in timings.items() if timing.doubt}
            results = self._as_suite_results(measured, timings)
            if self._baseline is None:
                baseline.write(options.baseline_path, results)
                all_checks = []
            else:
                all_checks = checks.compare_with_baseline(suite, self._baseline, results, badly_calibrated=speed_doubts)
            sweep = NightlySweep(
                name=name,
                now=results,
                before=self._baseline or results,
                checks=tuple(self._with_reproducing_command(check, measured) for check in all_checks),
                baseline_path=options.baseline_path,
                is_update=options.update,
                unchecked=tuple(case for case in all_cases if case not in self._specs),
                speed_doubts=speed_doubts,
            )
            folder = self._suite_folder / "nights" / name
            reports.write(folder, sweep, suite)
            self._record(sweep, measured, folder)
            # The sweep is complete, so nothing is left to resume.
            self._resume_file.unlink()
            shutil.rmtree(self._work_folder)
        # `deliver` copies the report to the user's `out=` folder, if there is one, and returns where to find it.
        return sweep, session.deliver(folder) / "report.md"

    def _resume_or_begin(self) -> str:
        """Return the name of an interrupted sweep to resume, or clear the work folder and name a new sweep.

        A sweep is resumed only if it is recent, if its options, baseline and code (its fingerprint) are unchanged, and
        if computing its saved runs again gives the same results.
        """
        session = self._session
        fingerprint = self._fingerprint()
        with contextlib.suppress(FileNotFoundError, ValueError, KeyError, TypeError):
            earlier = json.loads(self._resume_file.read_bytes())
            is_same = earlier["fingerprint"] == fingerprint and time.time() - earlier["started"] < _RESUMABLE_SECONDS
            if is_same and not session.options.recompute and not self._has_outdated_work():
                session.progress.say(f"Resuming the nightly sweep {earlier['name']}")
                return earlier["name"]
        self._resume_file.unlink(missing_ok=True)
        shutil.rmtree(self._work_folder, ignore_errors=True)
        name = f"{datetime.now(UTC):%Y-%m-%dT%H%M%SZ}-{uuid.uuid4().hex[:4]}"
        write_json(
            self._resume_file, {"format": FORMAT, "name": name, "fingerprint": fingerprint, "started": time.time()}
        )
        return name

    def _fingerprint(self) -> str:
        """Return a hash of the options, the baseline, the studies' keys, the environment and this project's code."""
        plain_baseline = as_plain(self._baseline) if self._baseline else None
        studies = [plan.identity.key for plan in self._plans.values()]
        return digest(
            [as_plain(self._options), plain_baseline, studies, provenance.environment(), provenance.source_hash()]
        )

    def _has_outdated_work(self) -> bool:
        """Return whether any run that an interrupted sweep saved comes out differently now."""
        return any(
            quality.why_not_resumable(self._session, plan, self._work_folder_for(key))
            for key, plan in self._plans.items()
        )

    def _work_folder_for(self, key: _CaseAndOptimizer) -> Path:
        """Return the folder in which one optimizer's work on one case is saved until the sweep is complete."""
        return self._work_folder / digest(key)[:12]

    def _measure_quality(self, key: _CaseAndOptimizer) -> MeasuredQuality:
        """Tune one optimizer repeatedly on one case (task) of the suite, and return its results."""
        case, optimizer = key
        baseline_results = self._baseline.cases[case].optimizers[optimizer] if self._baseline else None
        folder = self._work_folder_for(key)
        return quality.measure_quality(self._session, self._plans[key], self._options, baseline_results, folder)

    def _time_operations(self, case: str) -> speed.Timings:
        """Time the basic training operations, such as steps and gradients, on one case (task) of the suite.

        No trials may be running, since they would disturb the timing. An operation that seems to have regressed against
        the baseline is timed again.
        """
        baseline_seconds = self._baseline.cases[case].relative_seconds if self._baseline else {}
        slowdown = self._options.suite.effects.slowdown
        limits = {operation: seconds * slowdown for operation, seconds in baseline_seconds.items()}
        return speed.time_operations(self._problems[case], self._specs[case], limits)

    def _as_suite_results(self, measured: _Measurements, timings: dict[str, speed.Timings]) -> SuiteResults:
        """Return all that the sweep measured, in the form of a baseline."""
        suite = self._options.suite
        cases = {}
        for name, problem in self._problems.items():
            cases[name] = CaseResults(
                overrides=suite.cases[name].overrides,
                data=problem.data.source,
                data_hash=baseline.data_hash(problem),
                optimizers={optimizer: measured[name, optimizer].results for optimizer in self._specs[name]},
                relative_seconds=timings[name].relative_seconds,
            )
        return SuiteResults(
            suite=suite.name,
            commit=provenance.commit(),
            processor=provenance.environment()["processor"],
            seed=self._options.seed,
            cases=cases,
        )

    def _with_reproducing_command(self, check: Check, measured: _Measurements) -> Check:
        """Return the check with a command line that reproduces its regression, or unchanged if it found none.

        A regression at the baseline's fixed hyperparameters needs only a single run, and another regression in quality
        needs one tuning. For speed or the gradient budget, the command is the whole sweep.
        """
        if check.outcome != "regression":
            return check
        runs = measured.get((check.case, check.subject))  # None if the subject is a timed operation
        overrides = [*self._options.suite.cases[check.case].overrides, f"optimizer={check.subject}"]
        if runs is None or check.measure == checks.BUDGET_LABEL:
            command = summary.current_command("nightly")
        elif check.measure.endswith(checks.AT_FIXED_HYPERPARAMETERS):
            spec = self._specs[check.case][check.subject].run
            run = runs.fixed_runs[0]
            command = summary.train_command(spec, run.params, [*overrides, f"seed={run.seed}"])
        else:
            command = summary.command_line("tune", [*overrides, f"seed={runs.tuning_seeds[0]}"])
        return dataclasses.replace(check, command=command)

    def _record(self, sweep: NightlySweep, measured: _Measurements, folder: Path) -> None:
        """Log the sweep to MLflow, with its runs on fresh seeds as children and the files in `folder` as artifacts."""
        parent = recording.sweep_entry(sweep)
        children = []
        for key, plan in self._plans.items():
            builder = EntryBuilder(plan.problem, plan.spec.run)
            children += rerun_entries(
                parent, " ".join(key), builder, measured[key].winner_runs + measured[key].fixed_runs
            )
        recording.record_sweep(self._session.recorder, sweep, children, folder)
