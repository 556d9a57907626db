"""Planning a study that begins with the best hyperparameters of the stored study that `search.warm_start` names.

The new study's key has the source's name, and not its values. Those are saved when they are first read, so that the
same command finds the same study and the same trials after the source has been extended or deleted.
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

_SAVED_PREFIX = "warm_start."  # in PostgreSQL, of the Optuna study without trials that holds the values


def warm_started(session: Session, plans: Sequence[StudyPlan]) -> list[StudyPlan]:
    """Return the plans with the source's best hyperparameters as first trials, after those of `search.initial`.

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
    """Return one plan with the source's values in its space, and with a note on what became of them."""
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
    """Return the source's best hyperparameters as they were when this study was first planned."""
    key = plan.identity.key
    if not session.options.storage:
        path = session.study_folder(key) / "warm_start.json"
        return cached_json(path, "trials", lambda: _read_source(session, source))
    name = _SAVED_PREFIX + key
    with database_storage(session.options.storage, name) as storage:
        return warm_start.remembered(storage, name, lambda: _read_source(session, source))


def _read_source(session: Session, source: str) -> list[Params]:
    """Return the best hyperparameters of a study in PostgreSQL, if that is in use, or else in the store."""
    journals = {path.parent.name: path for path in session.store.glob("studies/*/journal.log")}
    names = set(journals)
    if session.options.storage:
        with database_storage(session.options.storage) as storage:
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
