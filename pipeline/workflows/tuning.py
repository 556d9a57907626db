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

from pipeline.analysis.outcomes import RunResult, Selection, Study, Tuning
from pipeline.config.idle_keys import idle_keys
from pipeline.config.specs import StudySpec
from pipeline.search import confirmation
from pipeline.search.coordinator import failure_error, missing_trials
from pipeline.search.proposals import setting_key
from pipeline.search.ranking import rank
from pipeline.tracking.studies import StudyNames, StudyRecord
from pipeline.workflows.planning import StudyPlan, plan_study
from pipeline.workflows.presenting import distinctions, present, study_tags
from pipeline.workflows.saved_runs import detailed_runs, race_runs
from pipeline.workflows.seeds import seeds_for, stream_of
from pipeline.workflows.session import Session
from pipeline.workflows.stored_studies import open_study
from tasks.messages import counted
from tasks.problem import Problem

_SEEDS_PER_ROUND = 4


def tune(session: Session, problem: Problem, spec: StudySpec) -> Tuning:
    for sentence in idle_keys(spec.run, spec.search):
        session.progress.say(sentence)
    plan = plan_study(problem, spec)
    session.progress.expect(plan.runs and plan.runs + plan.model_runs)
    return present(session, plan, run_study(session, plan), with_best=True)


def run_study(session: Session, plan: StudyPlan) -> Tuning:
    """Safe to call from several threads and processes, and again after any crash."""
    run = plan.spec.run
    deadline = time.monotonic() + (plan.spec.search.timeout or math.inf)
    with _searched(session, plan, deadline) as (study, record):
        if len(study.trials) < plan.trials:
            session.progress.say(
                f"search.timeout ended the study after {len(study.trials)} of {plan.trials} trials; "
                "run it again to go on"
            )
        reruns: list[RunResult] = []
        if study.ranking:
            steps: list[Callable[[], Any]] = [
                functools.partial(_best_trial, session, plan, study),
                functools.partial(_confirm, session, plan, study, record),
            ]
            best, choice = session.together(operator.call, steps)
            choice = dataclasses.replace(choice, edges=plan.space.edges(choice.params))
            study = dataclasses.replace(study, best=best, edges=plan.space.edges(best.params), selection=choice)
            seeds = seeds_for("check", run.seed, plan.checks_after(len(study.trials)), run.task)
            reruns = detailed_runs(session, plan.problem, run, choice.params, seeds, session.study_folder(study.key))
            record.add_repeats("check", [(choice.number, each) for each in reruns])
        tuning = record.with_ids(Tuning(run.seed, study, tuple(reruns)))
        record.finish(tuning, study_tags(tuning, plan))
        return tuning


def trials_by(session: Session, plan: StudyPlan, deadline: float) -> int:
    """Carry a study on until the deadline, on the monotonic clock, and count its trials. Nothing is chosen yet."""
    with _searched(session, plan, deadline) as (study, record):
        record.flush().result()
        return len(study.trials)


def _ways_to_shorten(plan: StudyPlan) -> str:
    budget = plan.spec.run.budget(plan.problem)
    keys = f"lower search.trials (now {plan.trials})"
    if budget.is_own:
        return f"To shorten it, {keys}, or set search.pruner=median or search.timeout=SECONDS."
    keys += f" or {budget.axis} (now {budget.positions[-1]:g})"
    if not plan.spec.run.is_compiled and any(axis.name == "batch_size" for axis in plan.space.axes):
        keys += ", pin a large optimizer.batch_size"
    return f"To shorten it, {keys}, or set search.timeout=SECONDS."


@contextlib.contextmanager
def _searched(session: Session, plan: StudyPlan, deadline: float) -> Iterator[tuple[Study, StudyRecord]]:
    """The study with its trials ranked. It stays locked for as long as this is open."""
    problem = plan.problem
    spec = plan.spec
    space = plan.space
    for note in space.notes:
        session.progress.say(note)
    with open_study(session, plan) as (journal, stored):
        trials = stored[: plan.allowed_trials]
        if foreign := journal.foreign_trials():
            session.progress.say(
                f"Study {journal.name} holds {counted(foreign, 'trial')} from elsewhere, which this command leaves "
                "out; search.initial tries settings of your own"
            )
        about = ", ".join(distinctions(plan.identity.definition, session.overrides))
        names = StudyNames(journal.name, journal.computation, about)
        record = StudyRecord(session.recorder, problem, spec, names, space.on_log_scales)
        record.add(trials)
        if not spec.search.timeout:
            session.progress.advise(_ways_to_shorten(plan))
        session.progress.spare(len(trials))
        for ready in missing_trials(problem, spec, space, list(trials), session.submit, deadline):
            journal.extend(len(trials), ready)
            _tell_of_failure(session, spec, ready, len(trials))
            trials += ready
            record.add(ready)
        record.flush()

        order = rank(trials, spec.search, problem.resolution)
        firsts = set({setting_key(trials[number].params): number for number in reversed(order)}.values())
        ranking = tuple(n for n in order if trials[n].trajectory.state == "complete" and n in firsts)
        name = spec.run.optimizer.name
        searched = tuple(axis.name for axis in space.axes)
        yield Study(journal.name, name, searched, tuple(trials), ranking, None, computation=journal.computation), record


def _tell_of_failure(session: Session, spec: StudySpec, trials: list[RunResult], first_number: int) -> None:
    name = spec.run.optimizer.name
    for number, trial in enumerate(trials, first_number):
        if trial.trajectory.failure and name not in session.has_told_of_failure:
            session.has_told_of_failure.add(name)
            error = failure_error(f"Trial {number} of {name} failed", trial)
            goes_on = "The study goes on. MLflow has the traceback of each trial that fails."
            session.progress.say("\n".join([str(error), *getattr(error, "__notes__", ()), goes_on]))


def _best_trial(session: Session, plan: StudyPlan, study: Study) -> RunResult:
    best = study.trials[study.ranking[0]]
    folder = session.study_folder(study.key)
    if plan.is_main and plan.model_runs:
        (best,) = detailed_runs(session, plan.problem, plan.spec.run, best.params, [best.seed], folder)
    return best


def _confirm(session: Session, plan: StudyPlan, study: Study, record: StudyRecord) -> Selection:
    problem = plan.problem
    spec = plan.spec
    risen = sum(trial.trajectory.has_risen for trial in study.trials)
    numbers = confirmation.finalists(study.ranking, len(study.trials), spec.search, risen)
    session.progress.spare(plan.finalist_runs - (len(numbers) if len(numbers) > 1 else 0))
    if len(numbers) < 2:
        return Selection(study.ranking[0], study.trials[study.ranking[0]], ())

    folder = session.study_folder(study.key)
    rounds = itertools.count()

    def run_each(wanted: list[tuple[int, int]]) -> list[RunResult]:
        settings = [(study.trials[number].params, seed) for number, seed in wanted]
        runs = race_runs(session, problem, spec.run, settings, folder, was_planned=next(rounds) == 0)
        record.add_repeats("confirmation", [(number, run) for (number, _), run in zip(wanted, runs, strict=True)])
        return runs

    entrants = {number: study.trials[number] for number in numbers}
    seeds = stream_of("confirmation", spec.run.seed, spec.run.task)
    return confirmation.Contest(entrants, seeds, run_each, spec.search, problem.resolution).confirm(_SEEDS_PER_ROUND)
