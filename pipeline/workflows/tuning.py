"""Tuning one optimizer: run a study's missing trials, confirm the best on further seeds, and record it all."""

import dataclasses
import functools
import itertools
import math
import operator
import time
from collections.abc import Callable
from typing import Any

from pipeline.analysis.outcomes import RunResult, Selection, Study, Tuning
from pipeline.config.hints import config_hints
from pipeline.config.specs import StudySpec
from pipeline.search import confirmation
from pipeline.search.coordinator import failure_error, missing_trials
from pipeline.search.journal import Journal
from pipeline.search.proposals import params_key
from pipeline.search.ranking import rank
from pipeline.tracking.studies import StudyNames, StudyWriter
from pipeline.workflows.planning import StudyPlan, plan_study
from pipeline.workflows.presenting import distinguishing_phrases, present_selection, study_tags
from pipeline.workflows.run_folders import delete_unselected
from pipeline.workflows.saved_runs import detailed_runs, trial_like_runs
from pipeline.workflows.seeds import seed_stream, seeds_for
from pipeline.workflows.session import Session
from pipeline.workflows.stored_studies import open_study
from tasks.messages import counted
from tasks.problem import Problem

_SEEDS_PER_CONFIRMATION_ROUND = 4


def tune(session: Session, problem: Problem, spec: StudySpec) -> Tuning:
    """Do the work of the `tune` command: plan one study, run it, and log the model of its selected hyperparameters."""
    for message in config_hints(spec.run, spec.search):
        session.progress.say(message)
    plan = plan_study(problem, spec)
    session.progress.expect(plan.runs + plan.model_runs if plan.runs else 0)
    tuning = run_study(session, plan)
    return present_selection(session, plan, tuning, list_best_trial=True)


def run_study(session: Session, plan: StudyPlan) -> Tuning:
    """Run a study from its first trial to its fresh seeds, reusing whatever the store already has.

    It is safe to call from several threads and processes, and again after any crash.
    """
    deadline = time.monotonic() + (plan.spec.search.timeout or math.inf)
    _say_space_notes(session, plan)
    with open_study(session, plan) as (journal, stored_trials):  # the study is locked until this block ends
        record = _begin_record(session, plan, journal)
        trials = _run_missing_trials(session, plan, journal, record, stored_trials, deadline)
        _say_if_cut_short(session, plan, trials)
        study = _rank_trials(plan, journal, trials)
        study = _confirm_best_trials(session, plan, study, record)
        fresh_runs = _run_on_fresh_seeds(session, plan, study, record)
        if session.options.keep_files == "selected":
            delete_unselected(session.homes[study.key], study)
        return _finish_record(plan, study, fresh_runs, record)


def run_trials_until(session: Session, plan: StudyPlan, deadline: float) -> int:
    """Run a study's trials until `deadline` on the monotonic clock, select nothing, and return how many it has."""
    _say_space_notes(session, plan)
    with open_study(session, plan) as (journal, stored_trials):
        record = _begin_record(session, plan, journal)
        trials = _run_missing_trials(session, plan, journal, record, stored_trials, deadline)
        record.flush().result()
        return len(trials)


def _begin_record(session: Session, plan: StudyPlan, journal: Journal) -> StudyWriter:
    """Return the writer of the study's runs in MLflow."""
    about = ", ".join(distinguishing_phrases(plan.identity.definition, session.overrides))
    names = StudyNames(journal.name, journal.computation, about)
    return session.begin_study(plan.problem, plan.spec, names, plan.space.on_log_scales)


def _run_missing_trials(
    session: Session,
    plan: StudyPlan,
    journal: Journal,
    record: StudyWriter,
    stored_trials: list[RunResult],
    deadline: float,
) -> list[RunResult]:
    """Run the trials that follow the stored ones, write each to Optuna and to MLflow, and return all trials.

    No trial starts after `deadline`, on the monotonic clock, but a study's very first.
    """
    spec = plan.spec
    trials = stored_trials[: plan.allowed_trials]  # an earlier command may have asked for more
    _say_if_foreign_trials(session, journal)
    record.add(trials)  # MLflow may lack some after a crash
    if not spec.search.timeout:
        session.progress.advise(_ways_to_shorten(plan))
    session.progress.skip_runs(len(trials))
    run_job = functools.partial(session.submit_trials, journal.name)
    for new_trials in missing_trials(plan.problem, spec, plan.space, list(trials), run_job, deadline):
        journal.extend(len(trials), new_trials)
        _say_first_failure(session, spec, new_trials, first_number=len(trials))
        trials += new_trials
        record.add(new_trials)
    record.flush()
    return trials


def _rank_trials(plan: StudyPlan, journal: Journal, trials: list[RunResult]) -> Study:
    """Return the study with its complete trials ranked. Of trials with the same hyperparameters, only one is ranked."""
    ranking = []
    seen = set()
    for number in rank(trials, plan.spec.search, plan.problem.resolution):
        key = params_key(trials[number].params)
        if trials[number].trajectory.state == "complete" and key not in seen:
            ranking.append(number)
        seen.add(key)
    return Study(
        key=journal.name,
        optimizer=plan.spec.run.optimizer.name,
        searched=tuple(axis.name for axis in plan.space.axes),
        trials=tuple(trials),
        ranking=tuple(ranking),
        best=None,
        computation=journal.computation,
    )


def _confirm_best_trials(session: Session, plan: StudyPlan, study: Study, record: StudyWriter) -> Study:
    """Return the study with its best trial and its selected hyperparameters, or as it is if no trial completed."""
    if not study.ranking:
        return study
    # Neither needs the other, so they share the workers.
    steps: list[Callable[[], Any]] = [
        functools.partial(_best_trial_in_detail, session, plan, study),
        functools.partial(_select_among_finalists, session, plan, study, record),
    ]
    best, selection = session.map_concurrently(operator.call, steps)
    selection = dataclasses.replace(selection, edges=plan.space.edges(selection.params))
    return dataclasses.replace(study, best=best, edges=plan.space.edges(best.params), selection=selection)


def _best_trial_in_detail(session: Session, plan: StudyPlan, study: Study) -> RunResult:
    """Return the best trial, run again for all of its curves and its weights if the plan needs those."""
    best = study.trials[study.ranking[0]]
    if not (plan.is_main and plan.model_runs):
        return best
    folder = session.study_folder(study.key)
    (detailed,) = detailed_runs(session, plan.problem, plan.spec.run, best.params, [best.seed], folder)
    return detailed


def _select_among_finalists(session: Session, plan: StudyPlan, study: Study, record: StudyWriter) -> Selection:
    """Run a few of the best trials on further seeds, and select the one that holds up best."""
    problem = plan.problem
    spec = plan.spec
    risen_count = sum(trial.trajectory.has_risen for trial in study.trials)
    finalists = confirmation.finalists(study.ranking, len(study.trials), spec.search, risen_count)
    if len(finalists) < 2:
        session.progress.skip_runs(plan.finalist_runs)
        return Selection(study.ranking[0], study.trials[study.ranking[0]], ())
    session.progress.skip_runs(plan.finalist_runs - len(finalists))

    folder = session.study_folder(study.key)
    round_numbers = itertools.count()

    def run_round(requests: list[tuple[int, int]]) -> list[RunResult]:
        """Compute and record a run for each pair of a trial's number and a seed."""
        is_first_round = next(round_numbers) == 0  # only the first is certain to happen, and so is in the plan
        params_and_seeds = [(study.trials[number].params, seed) for number, seed in requests]
        runs = trial_like_runs(session, problem, spec.run, params_and_seeds, folder, was_planned=is_first_round)
        record.add_repeats("confirmation", [(number, run) for (number, _), run in zip(requests, runs, strict=True)])
        return runs

    first_runs = {number: study.trials[number] for number in finalists}
    seeds = seed_stream("confirmation", spec.run.seed, spec.run.task)
    rounds = confirmation.Confirmation(first_runs, seeds, run_round, spec.search, problem.resolution)
    return rounds.select(_SEEDS_PER_CONFIRMATION_ROUND)


def _run_on_fresh_seeds(session: Session, plan: StudyPlan, study: Study, record: StudyWriter) -> list[RunResult]:
    """Run the selected hyperparameters, if there are any, on seeds that had no part in selecting them."""
    selection = study.selection
    if selection is None:
        return []
    spec = plan.spec.run
    seeds = seeds_for("check", spec.seed, plan.fresh_seeds_after(len(study.trials)), spec.task)
    runs = detailed_runs(session, plan.problem, spec, selection.params, seeds, session.study_folder(study.key))
    record.add_repeats("check", [(selection.number, run) for run in runs])
    return runs


def _finish_record(plan: StudyPlan, study: Study, fresh_runs: list[RunResult], record: StudyWriter) -> Tuning:
    """Mark the study as finished in MLflow, and return the tuning with the ID of each of its runs."""
    tuning = record.with_ids(Tuning(plan.spec.run.seed, study, tuple(fresh_runs)))
    record.finish(tuning, study_tags(tuning, plan))
    return tuning


def _say_space_notes(session: Session, plan: StudyPlan) -> None:
    """Show the user the warnings about the search ranges and the budget."""
    for note in plan.space.notes:
        session.progress.say(note)


def _say_if_foreign_trials(session: Session, journal: Journal) -> None:
    """Tell the user that the trials which they added with Optuna are ignored."""
    if count := journal.count_foreign_trials():
        session.progress.say(
            f"Study {journal.name} holds {counted(count, 'trial')} from elsewhere, which this command leaves "
            "out; use search.initial to try hyperparameters of your own"
        )


def _say_if_cut_short(session: Session, plan: StudyPlan, trials: list[RunResult]) -> None:
    """Tell the user if the timeout left the study with fewer trials than planned."""
    if len(trials) < plan.trials:
        session.progress.say(
            f"search.timeout ended the study after {len(trials)} of {plan.trials} trials; run it again to go on"
        )


def _say_first_failure(session: Session, spec: StudySpec, trials: list[RunResult], first_number: int) -> None:
    """Show the traceback of a failed trial, unless this command has already shown one for the same optimizer."""
    name = spec.run.optimizer.name
    for number, trial in enumerate(trials, first_number):
        if trial.trajectory.failure and name not in session.optimizers_with_shown_failure:
            session.optimizers_with_shown_failure.add(name)
            error = failure_error(f"Trial {number} of {name} failed", trial)
            traceback = getattr(error, "__notes__", ())
            outlook = "The study goes on. MLflow has the traceback of each trial that fails."
            session.progress.say("\n".join([str(error), *traceback, outlook]))


def _ways_to_shorten(plan: StudyPlan) -> str:
    """Return a sentence on the config keys that would make this study faster."""
    budget = plan.spec.run.budget(plan.problem)
    ways = f"lower search.trials (now {plan.trials})"
    if budget.is_reported:  # a user's loop sets its budget itself
        return f"To shorten it, {ways}, or set search.pruner=median or search.timeout=SECONDS."
    ways += f" or {budget.axis} (now {budget.positions[-1]:g})"
    if not plan.spec.run.is_compiled and any(axis.name == "batch_size" for axis in plan.space.axes):
        ways += ", pin a large optimizer.batch_size"
    return f"To shorten it, {ways}, or set search.timeout=SECONDS."
