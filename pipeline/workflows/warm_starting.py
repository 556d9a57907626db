"""Planning a study that begins with the best hyperparameters of the stored study that `search.warm_start` names.

That stored study is the source. The new study's key includes the source's name, but not its hyperparameters. These are
saved when they are first read, so that the same command finds the same study and the same trials even after the source
has been extended or deleted.
"""

import dataclasses
from collections.abc import Sequence

from pipeline.config.optimizer import Params
from pipeline.config.suggestions import did_you_mean, nearest_names
from pipeline.search import warm_start
from pipeline.search.journal import database_storage, study_names
from pipeline.search.space import space_for
from pipeline.storage.store import cached_json
from pipeline.workflows.planning import StudyPlan
from pipeline.workflows.session import Session
from tasks.errors import InputError
from tasks.messages import counted, listed

_SAVED_PREFIX = "warm_start."  # names the empty Optuna study in which PostgreSQL keeps the saved hyperparameters


def warm_started(session: Session, plans: Sequence[StudyPlan]) -> list[StudyPlan]:
    """Return the plans with the best hyperparameters of an earlier study added as first trials.

    That study, the source, is the one that `search.warm_start` names. Its trials follow those of `search.initial`.

    Raises:
        InputError: if the source is unknown, has no complete trial, or has nothing that any of the plans searches.
    """
    source = plans[0].spec.search.warm_start
    if not source:
        return list(plans)
    started = [_with_first_trials(session, plan, source) if plan.space.axes else plan for plan in plans]
    searching = [(plan, new) for plan, new in zip(plans, started, strict=True) if plan.space.axes]
    if searching and all(new.space.initial == plan.space.initial for plan, new in searching):
        searched = dict.fromkeys(axis.name for plan in plans for axis in plan.space.axes)
        raise InputError(f"search.warm_start={source} has no value that fits what is searched here: {listed(searched)}")
    return started


def _with_first_trials(session: Session, plan: StudyPlan, source: str) -> StudyPlan:
    """Return the plan with the best hyperparameters of the study `source` as first trials.

    Its space gets a note for the user, which says how the values had to be changed to fit the ranges.
    """
    optimizer = plan.spec.run.optimizer.name
    entries, changes = warm_start.carried_over(_source_values(session, plan, source), plan.space)
    search = dataclasses.replace(plan.spec.search, initial=(*plan.spec.search.initial, *entries))
    space = space_for(plan.problem, plan.spec.run, search)
    if entries:
        headline = f"{optimizer} begins with {counted(len(entries), 'trial')} from the best of {source}"
        note = "; ".join([headline, *changes])
    else:
        note = f"{optimizer} gets no warm start, as no value of {source} fits what it searches"
    return dataclasses.replace(plan, space=dataclasses.replace(space, notes=(*space.notes, note)))


def _source_values(session: Session, plan: StudyPlan, source: str) -> list[Params]:
    """Return the best hyperparameters that the study `source` had when the study of `plan` was first planned.

    They are saved on first use, so that the new study's trials stay the same if the source is extended or deleted.
    """
    key = plan.identity.key
    if not session.options.storage:
        path = session.study_folder(key) / "warm_start.json"
        return cached_json(path, "trials", lambda: _read_source(session, source))
    name = _SAVED_PREFIX + key
    with database_storage(session.options.storage, name) as storage:
        return warm_start.remembered(storage, name, lambda: _read_source(session, source))


def _read_source(session: Session, source: str) -> list[Params]:
    """Return the best hyperparameters of the study `source`, looking in any PostgreSQL database and then the store."""
    journals = {path.parent.name: path for path in session.store.glob("studies/*/journal.log")}
    names = set(journals)
    if session.options.storage:
        with database_storage(session.options.storage) as storage:
            # Studies with this prefix have no trials. They only hold the hyperparameters saved for a warm start.
            in_database = {name for name in study_names(storage) if not name.startswith(_SAVED_PREFIX)}
            if source in in_database:
                return warm_start.best_hyperparameters(storage, source)
        names |= in_database
    if source in journals:
        return warm_start.best_hyperparameters(warm_start.read_journal(journals[source]), source)
    nearest = [name for name in sorted(names) if source in name] or nearest_names(source, sorted(names))
    advice = did_you_mean(nearest[:3]) or "a study's name is the field `study` of its result.json"
    place = f"{session.store} or the database" if session.options.storage else session.store
    raise InputError(f"search.warm_start={source} is not a study in {place}; {advice}")
