"""One study: compute the trials that are missing, confirm the best on further seeds, and complete the record."""

import contextlib
import dataclasses
import functools
import itertools
import math
import operator
import time
from collections.abc import Callable, Iterator
from typing import Any

from pipeline.analysis.outcomes import Choice, Run, Study, Tuning
from pipeline.cli.progress import Work
from pipeline.config.specs import RunSpec, SearchSpec, StudySpec
from pipeline.engines import trajectories
from pipeline.search import confirmation
from pipeline.search.coordinator import missing_trials
from pipeline.search.journal import Journal, database_storage, file_storage
from pipeline.search.proposals import Proposer, total_trials
from pipeline.search.ranking import rank
from pipeline.search.space import Space, space_for
from pipeline.storage.store import locked
from pipeline.tracking.studies import StudyRecord
from pipeline.workflows import identity
from pipeline.workflows.saved_runs import detailed_runs, race_runs
from pipeline.workflows.seeds import seeds_for, stream_of
from pipeline.workflows.session import Session
from tasks.messages import counted
from tasks.problem import Problem

_SEEDS_PER_ROUND = 4
_TRIALS_PER_CHECK, _MOST_CHECKS = 4, 10


def tune(
    session: Session, problem: Problem, spec: StudySpec, checks: int | None = None, is_main: bool = True
) -> Tuning:
    """Safe to call from several threads and processes, and again after any crash.

    The chosen setting is run on `checks` fresh seeds, by default in proportion to the trials. Only a main
    study's best trial is run again for its model and its other curves; a comparison's further tunings need neither.
    """
    deadline = time.monotonic() + (spec.search.timeout or math.inf)
    spec = identity.as_begun(session, problem, spec)
    if checks is None:  # a comparison foresees all of its tunings
        foresee(session, problem, spec)
    with _searched(session, problem, spec, deadline, is_main=is_main) as (study, space, record):
        if len(study.trials) < (total := total_trials(spec, space)):
            session.progress.say(
                f"search.timeout ended the study after {len(study.trials)} of {total} trials; run it again to go on"
            )
        reruns: list[Run] = []
        if study.ranking:
            folder = session.study_folder(study.key)
            steps: list[Callable[[], Any]] = [
                functools.partial(_best_trial, session, problem, spec, study, record, is_main),
                functools.partial(_confirm, session, problem, spec, study, record),
            ]
            best, choice = session.together(operator.call, steps)
            choice = dataclasses.replace(choice, edges=space.edges(choice.params))
            study = dataclasses.replace(study, best=best, edges=space.edges(best.params), choice=choice)
            if checks is None:
                checks = _usual_checks(spec, len(study.trials))
            seeds = seeds_for("check", spec.run.seed, checks)
            reruns = detailed_runs(session, problem, spec.run, choice.params, seeds, folder)
            record.add_repeats("check", [(choice.number, run) for run in reruns])
        study = record.finish(study, with_model=is_main)
        if study.choice:
            reruns = record.with_ids("check", study.choice.number, reruns)
    return Tuning(spec.run.seed, study, tuple(reruns))


def foresee(
    session: Session, problem: Problem, spec: StudySpec, tunings: int = 1, checks: int | None = None, reruns: int = 0
) -> None:
    """Before any of it starts: the work of these tunings, short of races, and of further lone runs."""
    if spec.run.is_compiled:
        session.rehearse(_run_alone, problem, spec.run)
    if spec.search.timeout:  # then it is not known
        return
    space = space_for(problem, spec.run, spec.search)
    trials = total_trials(spec, space)
    finalists = len(confirmation.finalists(range(trials), trials, spec.search))
    lone = (finalists if finalists > 1 else 0) + (_usual_checks(spec, trials) if checks is None else checks)
    each = work_of_trials(trials, problem, spec, space) + Work.of(lone)
    session.progress.foresee(each * tunings + Work.of(1 + reruns))  # the best trial is run again too


def work_of_trials(trials: int, problem: Problem, spec: StudySpec, space: Space) -> Work:
    """The engine could say whether a bundle's trials run side by side, but importing it takes time."""
    has_lanes = spec.run.is_compiled and problem.spec.is_linear and problem.scores_per_row == 1
    return Work.of(trials, Proposer(spec, space).bundle_size if has_lanes else 1)


def _run_alone(problem: Problem, spec: RunSpec) -> None:
    """Lone runs come after the bundles, and have kernels of their own."""
    params = space_for(problem, spec, SearchSpec()).complete({"l2": 0.0})
    trajectories.run(problem, spec.job([params], passes=1, detailed=True))


def trials_by(session: Session, problem: Problem, spec: StudySpec, deadline: float) -> int:
    """Carry a study on until the deadline, on the monotonic clock, and count its trials. Nothing is chosen yet."""
    with _searched(session, problem, spec, deadline, is_main=False) as (study, _, record):
        record.wait()
        return len(study.trials)


def _ways_to_shorten(spec: StudySpec, space: Space, trials: int) -> str:
    keys = f"lower search.trials (now {trials}) or passes (now {spec.run.passes})"
    if not spec.run.is_compiled and any(axis.name == "batch_size" for axis in space.axes):
        keys += ", pin a large optimizer.batch_size"
    return f"To shorten it, {keys}, or set search.timeout=SECONDS."


def _usual_checks(spec: StudySpec, trials: int) -> int:
    return 0 if spec.search.finalists == 0 else min(max(2, trials // _TRIALS_PER_CHECK), _MOST_CHECKS)


@contextlib.contextmanager
def _searched(
    session: Session, problem: Problem, spec: StudySpec, deadline: float, is_main: bool
) -> Iterator[tuple[Study, Space, StudyRecord]]:
    """The study with its trials ranked. It stays locked for as long as this is open."""
    space = space_for(problem, spec.run, spec.search)
    for note in space.notes:
        session.progress.say(note)
    identified = identity.identify(session, problem, spec, space)
    key, total = identified.key, total_trials(spec, space)
    with _open_journal(session, key, spec, space) as journal:
        difference = identity.register(session.study_folder(key), identified, is_main)
        trials = journal.trials()[:total]
        if is_main and trials:
            session.progress.say(f"Study {key} has {len(trials)} of its {total} trials already")
        elif difference:
            session.progress.say(difference)
        if foreign := journal.foreign_trials():
            session.progress.say(
                f"Study {key} holds {counted(foreign, 'trial')} from elsewhere, which this command leaves out; "
                "search.initial tries settings of your own"
            )
        record = StudyRecord(session.tracking, problem, spec, key, space.on_log_scales)
        record.add(trials)
        if not spec.search.timeout:
            session.progress.advise(_ways_to_shorten(spec, space, total))
        session.progress.spare(work_of_trials(len(trials), problem, spec, space))
        for ready in missing_trials(problem, spec, space, list(trials), session.submit, deadline, session.proposing):
            journal.extend(len(trials), ready)
            trials += ready
            record.add(ready)

        order = rank(trials, spec.search, problem.resolution)
        ranking = tuple(number for number in order if trials[number].trajectory.state == "complete")
        searched = tuple(axis.name for axis in space.axes)
        yield Study(key, spec.run.optimizer.name, searched, tuple(trials), ranking, None), space, record


def _best_trial(
    session: Session, problem: Problem, spec: StudySpec, study: Study, record: StudyRecord, is_main: bool
) -> Run:
    best = study.trials[study.ranking[0]]
    if is_main:
        (best,) = detailed_runs(session, problem, spec.run, best.params, [best.seed], session.study_folder(study.key))
        record.add_model(study.ranking[0], best)
    return best


def _confirm(session: Session, problem: Problem, spec: StudySpec, study: Study, record: StudyRecord) -> Choice:
    numbers = confirmation.finalists(study.ranking, len(study.trials), spec.search)
    if len(numbers) < 2:
        return Choice(study.ranking[0], study.trials[study.ranking[0]], ())

    folder, rounds = session.study_folder(study.key), itertools.count()

    def run_each(wanted: list[tuple[int, int]]) -> list[Run]:
        settings = [(study.trials[number].params, seed) for number, seed in wanted]
        runs = race_runs(session, problem, spec.run, settings, folder, was_foreseen=next(rounds) == 0)
        record.add_repeats("confirmation", [(number, run) for (number, _), run in zip(wanted, runs, strict=True)])
        return runs

    entrants, seeds = {number: study.trials[number] for number in numbers}, stream_of("confirmation", spec.run.seed)
    return confirmation.Contest(entrants, seeds, run_each, spec.search, problem.resolution).confirm(_SEEDS_PER_ROUND)


@contextlib.contextmanager
def _open_journal(session: Session, key: str, spec: StudySpec, space: Space) -> Iterator[Journal]:
    def waiting() -> None:
        session.progress.say(f"Another command is working on the study {key}; waiting for it")

    folder = session.study_folder(key)
    with locked(folder, waiting):
        if session.options.storage:
            with database_storage(session.options.storage, key, waiting) as storage:
                yield Journal(storage, key, spec, space)
        else:
            yield Journal(file_storage(folder / "journal.log"), key, spec, space)
