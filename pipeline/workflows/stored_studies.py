"""From a study's identity to the stored study that is still its result, or else to a new one.

Studies of one key are named KEY, KEY-2, KEY-3 and so on. Each holds the trials of one behaviour of the code.
"""

import contextlib
import functools
import itertools
import json
import math
import re
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path

from pipeline.analysis.outcomes import RunResult, Study
from pipeline.releases.keys import FormerStudies
from pipeline.search.journal import Journal, database_storage, file_storage, searched_in, study_names
from pipeline.storage import provenance
from pipeline.storage.store import FORMAT, locked, write_json
from pipeline.tracking import models
from pipeline.workflows import checking
from pipeline.workflows.identity import Json, changes
from pipeline.workflows.planning import StudyPlan
from pipeline.workflows.session import Session

_NOTE = "study.json"
_JOURNAL = "journal.log"


@contextlib.contextmanager
def open_study(session: Session, plan: StudyPlan) -> Iterator[tuple[Journal, list[RunResult]]]:
    """With its trials. It stays locked for as long as this is open."""
    key = plan.identity.key
    optimizer = plan.spec.run.optimizer.name
    say = session.progress.say
    outdated = None
    for name in [session.studies[key]] if key in session.studies else _candidates(session, plan):
        with _open_journal(session, plan, name) as journal:
            trials = journal.trials()
            folder = session.study_folder(name)
            if not trials or _read(folder).get("computation", "") != journal.computation:
                shutil.rmtree(folder / "runs", ignore_errors=True)  # they belong to a journal that was deleted
            if trials and key not in session.studies:
                if session.options.recompute:
                    continue
                if why := _why_outdated(session, plan, journal, trials):
                    outdated = outdated or f"Study {name} is out of date: {why}. Starting the separate study"
                    continue
            if not trials:
                journal.begin()
                if outdated:
                    say(f"{outdated} {name}" if plan.is_main else f"Further tunings of {optimizer} are out of date")
                elif session.options.recompute:
                    say("Computing anew. If this is interrupted, go on without recompute=true")
                elif name == key and plan.is_main and not plan.spec.label:
                    _say_what_differs(session, plan)
            elif plan.is_main:
                say(f"Study {name} has {min(len(trials), plan.trials)} of its {plan.trials} trials already")
            _note(folder, plan, journal)
            session.studies[key] = name
            session.current_computations.add(journal.computation)
            yield journal, trials
            return


def tie_to(session: Session, main: Study, others: Iterable[Study]) -> None:
    """One command has had them all, so from now on a check of the first holds for the others."""
    for folder in (session.study_folder(study.key) for study in others):
        with locked(folder):
            if (noted := _read(folder)) and noted.get("same code as") != main.computation:
                write_json(folder / _NOTE, noted | {"same code as": main.computation})


def _candidates(session: Session, plan: StudyPlan) -> Iterator[str]:
    """The stored ones, newest first, and then names that were free."""
    key = plan.identity.key
    stored = _stored_names(session, plan)
    numbers = [int(found[1] or 1) for name in stored if (found := re.fullmatch(rf"{key}(?:-(\d+))?", name))]

    def numbered(number: int) -> str:
        return key if number == 1 else f"{key}-{number}"

    yield from map(numbered, sorted(numbers, reverse=True))
    if stored:
        former = FormerStudies(
            plan.spec,
            plan.identity.definition,
            noted=lambda name: _read(session.study_folder(name)) if name in stored else None,
            searched=functools.partial(_searched, session),
            predictor=lambda name: session.recorder.call(models.logged_predictor_hash, name).result(),
        )
        yield from former.found()
        if advice := plan.is_main and former.advice():
            session.progress.say(advice)
    yield from map(numbered, itertools.count(max(numbers, default=0) + 1))


def _stored_names(session: Session, plan: StudyPlan) -> set[str]:
    """Of this task and optimizer."""
    start = plan.identity.key.rpartition("-")[0]
    if not session.options.storage:
        return {path.parent.name for path in session.store.glob(f"studies/{start}-*/{_JOURNAL}")}
    with database_storage(session.options.storage) as storage:
        return {name for name in study_names(storage) if name.startswith(f"{start}-")}


def _searched(session: Session, name: str) -> list[str] | None:
    if not session.options.storage:
        return None
    with database_storage(session.options.storage) as storage:
        return searched_in(storage, name)


def _why_outdated(session: Session, plan: StudyPlan, journal: Journal, trials: list[RunResult]) -> str | None:
    folder = session.study_folder(journal.name)
    limits = [failure.timeout for trial in trials if (failure := trial.trajectory.failure) and failure.timeout]
    if limits and min(limits) < (plan.spec.search.trial_timeout or math.inf):
        return f"some of its trials were stopped after {min(limits):g} seconds, and may now take longer"
    if (beside := _read(folder).get("same code as")) and beside in session.current_computations:
        return None
    has_changed = _read(folder).get("checked with") != provenance.source_hash()
    witnesses = checking.witnesses_of(plan, trials, folder, is_thorough=has_changed)
    return checking.why_outdated(session, plan.problem, witnesses, journal.was_computed_alike)


def _note(folder: Path, plan: StudyPlan, journal: Journal) -> None:
    """What an earlier release noted stays as it is."""
    noted = _read(folder)
    definition = plan.identity.definition
    new = {"format": FORMAT, "definition": definition, "is_main": plan.is_main}
    if noted.get("computation") != journal.computation:
        noted.pop("same code as", None)
    new |= noted | {"computation": journal.computation, "code": definition["code"]}
    new["checked with"] = provenance.source_hash()
    if new != _read(folder):
        write_json(folder / _NOTE, new)


def _say_what_differs(session: Session, plan: StudyPlan) -> None:
    """From the latest of its task and optimizer. Further tunings do not count, as the user never chose their seeds."""
    files = session.store.glob(f"studies/{plan.identity.key.rpartition('-')[0]}-*/{_NOTE}")
    for folder in (path.parent for path in sorted(files, key=lambda path: -path.stat().st_mtime)):
        if (other := _read(folder)) and other.get("is_main", True):
            if changed := changes(other["definition"], plan.identity.definition):
                session.progress.say(f"Starting a separate study, as it differs from {folder.name}: {changed}")
            return


def _read(folder: Path) -> Json:
    with contextlib.suppress(OSError, ValueError):
        content = json.loads((folder / _NOTE).read_bytes())
        if isinstance(content, dict) and "definition" in content:
            return content
    return {}


@contextlib.contextmanager
def _open_journal(session: Session, plan: StudyPlan, name: str) -> Iterator[Journal]:
    folder = session.study_folder(name)
    url = session.options.storage
    waiting = functools.partial(session.waiting, f"Another command is working on the study {name}; waiting for it")
    with locked(folder, waiting), contextlib.ExitStack() as stack:
        if url:
            storage = stack.enter_context(database_storage(url, name, waiting))
        else:
            storage = file_storage(folder / _JOURNAL, session.progress.say)
        yield Journal(storage, name, plan.spec, plan.space)
