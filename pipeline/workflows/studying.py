"""Running one study: run its missing trials, confirm the best on further seeds, and record it all."""

import contextlib
import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from pipeline.analysis.outcomes import RunResult, Selection, Study, Tuning
from pipeline.analysis.search_ranges import SearchRange
from pipeline.search import confirmation
from pipeline.search.axes import Axis
from pipeline.search.coordinator import failure_error, missing_trials
from pipeline.search.journal import Journal
from pipeline.search.proposals import params_key
from pipeline.search.ranking import rank
from pipeline.tracking.studies import StudyNames, StudyWriter
from pipeline.workflows.planning import SEEDS_PER_CONFIRMATION_ROUND, StudyPlan
from pipeline.workflows.presenting import distinguishing_phrases, study_tags
from pipeline.workflows.run_folders import delete_unselected
from pipeline.workflows.saved_runs import detailed_runs, trial_like_runs
from pipeline.workflows.seeds import seed_stream, seeds_for
from pipeline.workflows.session import Session
from pipeline.workflows.stored_studies import open_study
from tasks.messages import counted


def run_study(session: Session, plan: StudyPlan) -> Tuning:
    """Run a study from its first trial to its fresh seeds, reusing whatever the store already has.

    It is safe to call from several threads and processes, and again after any crash.
    """
    with _open_and_record(session, plan) as opened:  # the study is locked until this block ends
        study, fresh_runs = _run_all(session, plan, opened)
        # A study that a time limit cut short keeps all files, as the next command may select another trial.
        if session.options.keep_files == "selected" and not plan.is_cut_short:
            delete_unselected(session.homes[study.key], study)
        return _finish_record(plan, study, fresh_runs, opened)


def advance_study(session: Session, plan: StudyPlan) -> Study:
    """Compute and record the runs that `run_study` would, but do not mark the study as finished, as more may follow."""
    with _open_and_record(session, plan) as opened:
        study, _ = _run_all(session, plan, opened)
        return study


def run_trials_until(session: Session, plan: StudyPlan, goal: int, deadline: float) -> list[RunResult]:
    """Run a study's trials until it has `goal` of them or the monotonic clock passes `deadline`, and return all."""
    with _open_and_record(session, plan) as opened:
        return _run_missing_trials(session, plan, opened, deadline, goal if goal < plan.trials else None)


def check_study(session: Session, plan: StudyPlan) -> None:
    """Check now whether a stored study is still valid, which a command does only once."""
    with open_study(session, plan):
        pass


def finalists_of(plan: StudyPlan, study: Study) -> list[int]:
    """Return the numbers of the study's finalists: the good trials that are run again on further seeds."""
    risen_count = sum(trial.trajectory.has_risen for trial in study.trials)  # ended above their first objective
    return confirmation.finalists(study.ranking, len(study.trials), plan.spec.search, risen_count)


class _OpenStudy(NamedTuple):
    """A study that this thread has locked."""

    journal: Journal
    stored_trials: list[RunResult]
    record: StudyWriter


@contextlib.contextmanager
def _open_and_record(session: Session, plan: StudyPlan) -> Iterator[_OpenStudy]:
    """Lock a study, and begin its record in MLflow."""
    _say_space_notes(session, plan)
    with open_study(session, plan) as (journal, stored_trials):
        yield _OpenStudy(journal, stored_trials, _begin_record(session, plan, journal))


def _run_all(session: Session, plan: StudyPlan, opened: _OpenStudy) -> tuple[Study, list[RunResult]]:
    """Run a study's missing trials, select its hyperparameters, and return the study and their runs on fresh seeds."""
    trials = _run_missing_trials(session, plan, opened)
    study = _rank_trials(plan, opened.journal, trials)
    study = _confirm_best_trials(session, plan, study, opened.record)
    return study, _run_on_fresh_seeds(session, plan, study, opened.record)


def _begin_record(session: Session, plan: StudyPlan, journal: Journal) -> StudyWriter:
    """Return the writer of the study's runs in MLflow."""
    phrases = distinguishing_phrases(plan.identity.definition, session.overrides)
    about = ", ".join(dict.fromkeys([plan.variant, *phrases]) if plan.variant else phrases)
    names = StudyNames(journal.name, journal.computation, about)
    return session.begin_study(plan.problem, plan.spec, names, plan.space.on_log_scales)


def _run_missing_trials(
    session: Session, plan: StudyPlan, opened: _OpenStudy, deadline: float = math.inf, goal: int | None = None
) -> list[RunResult]:
    """Run the trials that follow the stored ones, write each to Optuna and to MLflow, and return all trials.

    No trial starts once the study has `goal` trials. None starts after `deadline` on the monotonic clock either, except
    for a new study's very first.
    """
    journal, stored_trials, record = opened
    spec = plan.spec
    trials = stored_trials[: plan.allowed_trials]  # an earlier command may have asked for more
    _say_if_foreign_trials(session, journal)
    record.add(trials)  # MLflow may lack some after a crash
    session.progress.advise(_ways_to_shorten(plan))
    session.progress.skip_runs(len(trials))
    run_job = functools.partial(session.submit_trials, journal.name)
    for new_trials in missing_trials(plan.problem, spec, plan.space, list(trials), run_job, deadline, goal):
        journal.extend(len(trials), new_trials)
        _say_first_failure(session, plan.contestant, new_trials, first_number=len(trials))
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
        optimizer=plan.contestant,
        searched=tuple(axis.name for axis in plan.space.axes),
        trials=tuple(trials),
        ranking=tuple(ranking),
        best=None,
        computation=journal.computation,
        ranges={axis.name: _search_range(axis) for axis in plan.space.axes},
    )


def _search_range(axis: Axis) -> SearchRange:
    """Return what a report needs to know of a searched hyperparameter's range."""
    return SearchRange(axis.low, axis.high, axis.is_log, axis.is_integer, tuple(axis.range.choices))


def _confirm_best_trials(session: Session, plan: StudyPlan, study: Study, record: StudyWriter) -> Study:
    """Return the study with its best trial and its selected hyperparameters, or as it is if no trial completed."""
    if not study.ranking:
        return study
    # The two steps are independent, so they run at the same time.
    steps: list[Callable[[], Any]] = [
        functools.partial(_best_trial_in_detail, session, plan, study),
        functools.partial(_select_among_finalists, session, plan, study, record),
    ]
    best, selection = session.map_concurrently(operator.call, steps)
    selection = dataclasses.replace(selection, edges=plan.space.edges(selection.params))
    return dataclasses.replace(study, best=best, edges=plan.space.edges(best.params), selection=selection)


def _best_trial_in_detail(session: Session, plan: StudyPlan, study: Study) -> RunResult:
    """Return the best trial, run again for all of its curves and its weights if the plan needs those.

    A trial has only a few metrics and no weights. The plan needs more for an optimizer's first tuning, unless it runs a
    user's loop.
    """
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
    finalists = finalists_of(plan, study)
    if len(finalists) < 2 or plan.most_rounds == 0:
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
    rounds = confirmation.Confirmation(first_runs, seeds, run_round, spec.search, problem.resolution, plan.most_rounds)
    return rounds.select(SEEDS_PER_CONFIRMATION_ROUND)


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


def _finish_record(plan: StudyPlan, study: Study, fresh_runs: list[RunResult], opened: _OpenStudy) -> Tuning:
    """Mark the study as finished in MLflow, and return the tuning with the ID of each of its runs."""
    tuning = opened.record.with_ids(Tuning(plan.spec.run.seed, study, tuple(fresh_runs)))
    opened.journal.store_run_ids([trial.run_id for trial in tuning.study.trials])
    opened.record.finish(tuning, study_tags(tuning, plan))
    return tuning


def _say_space_notes(session: Session, plan: StudyPlan) -> None:
    """Show the user the warnings about the search ranges and the budget."""
    for note in plan.space.notes:
        session.progress.say(note)


def _say_if_foreign_trials(session: Session, journal: Journal) -> None:
    """Tell the user that any trials that they added to the study through Optuna itself are ignored."""
    if count := journal.count_foreign_trials():
        session.progress.say(
            f"Study {journal.name} holds {counted(count, 'trial')} from elsewhere, which this command leaves "
            "out; use search.initial to try hyperparameters of your own"
        )


def _say_first_failure(session: Session, name: str, trials: list[RunResult], first_number: int) -> None:
    """Show the traceback of a failed trial, unless this command has already shown one for the same contestant."""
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
        return f"To shorten it, {ways}, or set search.pruner=median or time_limit=SECONDS."
    ways += f" or {budget.axis} (now {budget.positions[-1]:g})"
    if not plan.spec.run.is_compiled and any(axis.name == "batch_size" for axis in plan.space.axes):
        ways += ", pin a large optimizer.batch_size"
    return f"To shorten it, {ways}, or set time_limit=SECONDS."
