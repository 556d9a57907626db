"""Finding the stored study that a command can continue, or else starting a new one.

Studies with the same key are named KEY, KEY-2, KEY-3 and so on. A further one is started when the code behaves
differently in a way that the key does not see, so that no study mixes the trials of two behaviours.

Beside its journal, each study has a study.json with these fields:

    format          the version of the stored formats
    definition      what was hashed into its key
    is_main         false for an optimizer's further tunings in a comparison
    computation     the random ID of the journal to which the saved runs in this folder belong
    code            the hashes of the user's code
    checked with    the hash of this package's source when the study was last begun or checked
    same code as    the `computation` of another study whose check also holds for this one, if there is one
"""

import contextlib
import functools
import itertools
import json
import math
import re
import shutil
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from pipeline.analysis.outcomes import RunResult, Study
from pipeline.engines.derived import once_per_object
from pipeline.releases.keys import FormerStudies
from pipeline.search.journal import (
    JOURNAL_FILE,
    Journal,
    database_storage,
    file_storage,
    searched_hyperparameters,
    study_names,
)
from pipeline.storage import provenance
from pipeline.storage.store import FORMAT, locked, write_json
from pipeline.tracking import models
from pipeline.workflows import checking
from pipeline.workflows.checking import CheckResult
from pipeline.workflows.identity import Json, describe_changes
from pipeline.workflows.planning import StudyPlan
from pipeline.workflows.session import Session

_STUDY_JSON = "study.json"


@contextlib.contextmanager
def open_study(session: Session, plan: StudyPlan) -> Iterator[tuple[Journal, list[RunResult]]]:
    """Lock the newest stored study that is still valid for this plan, or a new one, and yield its journal and trials.

    The study stays locked until the block ends. The first time that a command opens a stored study, it checks that the
    trials are still valid. A stored study without trials is used only if none with trials is valid, and is preferred to
    a new one because it may hold the files of an interrupted first trial.

    `journal.computation` is a random ID that tells these trials from any that were once stored under the same name.
    """
    key = plan.identity.key
    is_first_opening = key not in session.opened_studies
    empty_names: list[str] = []  # studies skipped for having no trials, which `_candidates` offers again later
    outdated_message = None  # why the first outdated study was skipped
    for name, may_be_empty in _candidates(session, plan, empty_names):
        with _open_journal(session, plan, name) as journal:
            trials = journal.trials()
            if not trials and not may_be_empty:
                empty_names.append(name)
                continue
            folder = session.study_folder(name)
            if not trials or _read_study_json(folder).get("computation", "") != journal.computation:
                shutil.rmtree(folder / "runs", ignore_errors=True)  # saved runs of a deleted journal

            is_checked = not trials
            if trials and is_first_opening:
                if session.options.recompute:
                    continue
                state, message = _check(session, plan, journal, trials)
                if state == "changed":
                    outdated_message = outdated_message or f"Study {name} is out of date: {message}"
                    continue
                # Once something is known to have changed, an older study must show that it is valid again.
                if state == "unknown" and outdated_message:
                    continue
                if message:
                    session.progress.say(message)
                is_checked = state == "agrees"

            if not trials:
                # `begin` draws a new ID. Keeping the old one lets an interrupted first trial resume in its folder and
                # its MLflow run.
                if session.options.recompute or not journal.computation or not journal.has_same_environment:
                    journal.begin()
                _say_why_new(session, plan, name, outdated_message)
            elif plan.is_main and key not in session.opened_studies:
                reused = min(len(trials), plan.trials)
                session.progress.say(f"Study {name} has {reused} of its {plan.trials} trials already")
            _say_if_results_alter_files(session, plan)
            session.opened_studies[key] = name
            _update_study_json(folder, plan, journal, is_checked)
            session.current_computations.add(journal.computation)
            yield journal, trials
            return


def mark_same_code(session: Session, main: Study, others: Iterable[Study]) -> None:
    """Record in the study.json of each of the `others` that it was computed with the same code as `main`.

    The caller has run or checked all of these studies in one command. A later command then needs to check only `main`,
    and applies the outcome to the others.
    """
    for study in others:
        folder = session.study_folder(study.key)
        with locked(folder):
            study_json = _read_study_json(folder)
            if study_json and study_json.get("same code as") != main.computation:
                write_json(folder / _STUDY_JSON, study_json | {"same code as": main.computation})


def _candidates(session: Session, plan: StudyPlan, empty_names: Sequence[str]) -> Iterator[tuple[str, bool]]:
    """Yield the names under which to look for a study, each with whether to accept a study that has no trials.

    The order is: the stored studies with the plan's key, newest first; those that earlier releases stored under other
    keys; any of these that had no trials; and unused names. The caller adds to `empty_names` while it iterates. A study
    that this command has already opened is the only candidate.
    """
    key = plan.identity.key
    if key in session.opened_studies:
        yield session.opened_studies[key], True
        return
    stored_names = _stored_names(session, plan)
    numbers = _stored_numbers(key, stored_names)
    if session.options.recompute:
        # The new study needs the highest number, so that later commands try it first. It may therefore reuse only the
        # newest stored name, which the caller accepts if that study has no trials.
        first_number = max(numbers, default=1)
    else:
        first_number = max(numbers, default=0) + 1
        yield from ((_numbered_name(key, number), False) for number in numbers)
        yield from ((name, False) for name in _former_names(session, plan, stored_names))
        yield from ((name, True) for name in empty_names)
    yield from ((_numbered_name(key, number), True) for number in itertools.count(first_number))


def _former_names(session: Session, plan: StudyPlan, stored_names: set[str]) -> Iterator[str]:
    """Yield the names under which earlier releases stored this study.

    If such a study ran on autograd, and this one would be compiled, the user is told how to continue it.
    """
    if not stored_names:
        return
    former = FormerStudies(
        plan.spec,
        plan.identity.definition,
        read_study_json=lambda name: _read_study_json(session.study_folder(name)) if name in stored_names else None,
        read_searched=functools.partial(_searched_in_database, session),
        read_predictor_hash=lambda name: session.recorder.call(models.logged_predictor_hash, name).result(),
    )
    for variant in former.on_each_device(stored_names):
        former_key = variant.key_with_device()
        if former_key != plan.identity.key:
            yield from (_numbered_name(former_key, number) for number in _stored_numbers(former_key, stored_names))
        yield from variant.matching_names()
    yield from former.names_with_library_code(stored_names)
    if plan.is_main and (hint := former.engine_hint()):
        session.progress.say(hint)


def _stored_numbers(key: str, stored_names: Iterable[str]) -> list[int]:
    """Return the numbers of the stored studies with this key, newest first: 1 for KEY, 2 for KEY-2, and so on."""
    matches = (re.fullmatch(rf"{key}(?:-(\d+))?", name) for name in stored_names)
    return sorted((int(match[1] or 1) for match in matches if match), reverse=True)


def _numbered_name(key: str, number: int) -> str:
    return key if number == 1 else f"{key}-{number}"


def _name_prefix(plan: StudyPlan) -> str:
    """Return "TASK-OPTIMIZER-", with which the name of every study of this task and optimizer begins."""
    return plan.identity.key.rpartition("-")[0] + "-"


def _stored_names(session: Session, plan: StudyPlan) -> set[str]:
    """Return the names of all stored studies of the plan's task and optimizer, in the store or in PostgreSQL."""
    prefix = _name_prefix(plan)
    if not session.options.storage:
        return {path.parent.name for path in session.store.glob(f"studies/{prefix}*/{JOURNAL_FILE}")}
    with database_storage(session.options.storage) as storage:
        return {name for name in study_names(storage) if name.startswith(prefix)}


def _searched_in_database(session: Session, name: str) -> list[str] | None:
    """Return the hyperparameters that a study in PostgreSQL searches, or None without that database or any trial."""
    if not session.options.storage:
        return None
    with database_storage(session.options.storage) as storage:
        return searched_hyperparameters(storage, name)


@contextlib.contextmanager
def _open_journal(session: Session, plan: StudyPlan, name: str) -> Iterator[Journal]:
    """Lock the study `name`, waiting for any other command that has it, and open or create its journal."""
    folder = session.study_folder(name)
    url = session.options.storage
    waiting = functools.partial(session.waiting, f"Another command is working on the study {name}; waiting for it")
    with locked(folder, waiting), contextlib.ExitStack() as stack:
        if url:
            storage = stack.enter_context(database_storage(url, name, waiting))
        else:
            storage = file_storage(folder / JOURNAL_FILE, session.progress.say)
        yield Journal(storage, name, plan.spec, plan.space)


@once_per_object
def _changed_computations(session: Session) -> set[str]:
    """Return the session's set of the journal IDs of studies that it has found to be out of date.

    The set starts empty. The decorator returns the same set on every call, so callers can add to it.
    """
    return set()


def _check(session: Session, plan: StudyPlan, journal: Journal, trials: list[RunResult]) -> CheckResult:
    """Look for evidence that a stored study's trials are out of date. This may compute some of them again.

    A study needs no runs of its own if its study.json names another under "same code as", and this command already
    knows whether that one is up to date. Both are identified by the random IDs of their journals.
    """
    failures = [trial.trajectory.failure for trial in trials]
    timeouts = [failure.timeout for failure in failures if failure and failure.timeout]
    if timeouts and min(timeouts) < (plan.spec.search.trial_timeout or math.inf):
        reason = f"some of its trials were stopped after {min(timeouts):g} seconds, and may now take longer"
        return CheckResult("changed", reason)
    folder = session.study_folder(journal.name)
    study_json = _read_study_json(folder)
    if same_code_as := study_json.get("same code as"):
        if same_code_as in session.current_computations:
            return CheckResult("agrees")
        if same_code_as in _changed_computations(session):
            return CheckResult("changed", "it ran the same code as a study that has been set aside")
    package_has_changed = study_json.get("checked with") != provenance.source_hash()
    check_runs = checking.choose_check_runs(plan, trials, folder, is_thorough=package_has_changed)
    is_sole_study = plan.fresh_seeds is None  # only the studies of a comparison have a fixed number of fresh seeds
    result = checking.check(session, plan.problem, check_runs, journal.has_same_environment, is_sole_study)
    if result.state == "changed":
        _changed_computations(session).add(journal.computation)
    return result


def _say_if_results_alter_files(session: Session, plan: StudyPlan) -> None:
    """Warn the user if the command writes its results inside one of `task.files`.

    The content of those files is hashed into the study's key, so the next command would not find this study.
    """
    if not session.options.out:
        return
    out = Path(session.options.out).expanduser().resolve()
    for listed in plan.spec.run.task.files:
        if out.is_relative_to(Path(listed).expanduser().resolve()):
            session.progress.say(
                f"out= lies inside {listed} of task.files, so each new result makes the next command start a separate "
                "study; move it, or list only what your code reads"
            )


def _say_why_new(session: Session, plan: StudyPlan, name: str, outdated_message: str | None) -> None:
    """Tell the user why the study `name` starts from scratch, if they may have expected a stored one to continue.

    `plan.is_main` is false for an optimizer's second and later tunings in a comparison.
    """
    if outdated_message and plan.is_main:
        session.progress.say(f"{outdated_message}. Starting the separate study {name}")
    elif outdated_message:
        session.progress.say(f"Further tunings of {plan.contestant} are out of date")
    elif session.options.recompute:
        session.progress.say("Computing anew. If this is interrupted once it has trials, go on without recompute=true")
    elif name == plan.identity.key and plan.is_main and not (plan.spec.label or plan.variant):
        _say_what_differs(session, plan)


def _say_what_differs(session: Session, plan: StudyPlan) -> None:
    """Tell the user how a new study differs from the latest one of the same task and optimizer.

    A comparison's further tunings do not count, as the user never chose their seeds. Nothing is said if the latest is
    a study of this command, such as one at another budget.
    """
    paths = session.store.glob(f"studies/{_name_prefix(plan)}*/{_STUDY_JSON}")
    for path in sorted(paths, key=lambda path: -path.stat().st_mtime):
        other = _read_study_json(path.parent)
        if other and other.get("is_main", True):
            if path.parent.name in session.opened_studies.values():
                return
            if changes := describe_changes(other["definition"], plan.identity.definition):
                session.progress.say(f"Starting a separate study, as it differs from {path.parent.name}: {changes}")
            return


def _read_study_json(folder: Path) -> Json:
    """Return the contents of a study's study.json, or {} if it is missing or damaged."""
    with contextlib.suppress(OSError, ValueError):
        content = json.loads((folder / _STUDY_JSON).read_bytes())
        if isinstance(content, dict) and "definition" in content:
            return content
    return {}


def _update_study_json(folder: Path, plan: StudyPlan, journal: Journal, is_checked: bool) -> None:
    """Write the journal's ID and the current hashes of the user's code into study.json, keeping any stored definition.

    If the study `is_checked`, meaning new or found to be still valid, the hash of this package's source is stored too.
    """
    existing = _read_study_json(folder)
    definition = plan.identity.definition
    updated = {"format": FORMAT, "definition": definition, "is_main": plan.is_main} | existing
    if existing.get("computation") != journal.computation:
        updated.pop("same code as", None)  # that was true of a journal that has been deleted
    updated["computation"] = journal.computation
    updated["code"] = definition["code"]
    if is_checked:
        updated["checked with"] = provenance.source_hash()
    if updated != existing:
        write_json(folder / _STUDY_JSON, updated)
