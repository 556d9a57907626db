"""One study: compute the trials that are missing, store them, pick the winner and complete the record."""

import contextlib
import dataclasses
from collections.abc import Iterator

from pipeline.analysis.outcomes import Run, Study
from pipeline.config.specs import StudySpec
from pipeline.search.coordinator import missing_trials
from pipeline.search.journal import Journal, database_storage, file_storage
from pipeline.search.proposals import total_trials
from pipeline.search.ranking import rank
from pipeline.search.space import Space, space_for
from pipeline.storage.store import locked
from pipeline.tracking.studies import StudyRecord
from pipeline.workflows import identity
from pipeline.workflows.saved_runs import detailed_runs
from pipeline.workflows.session import Session
from tasks.problem import Problem


def tune(session: Session, problem: Problem, spec: StudySpec) -> Study:
    """Safe to call from several threads and processes, and again after any crash."""
    space = space_for(problem, spec.run, spec.search)
    for note in space.notes:
        session.progress.say(note)
    identified = identity.identify(session, problem, spec, space)
    key = identified.key
    folder, total = session.study_folder(key), total_trials(spec, space)
    with _open_journal(session, key, spec, space) as journal:
        if difference := identity.register(folder, identified):
            session.progress.say(difference)
        trials = journal.trials()[:total]
        if trials:
            session.progress.say(f"Study {key} has {len(trials)} of its {total} trials already")
        record = StudyRecord(session.tracking, problem, spec, key)
        record.add(trials)
        session.progress.expect(total - len(trials))
        for trial in missing_trials(problem, spec, space, list(trials), session.submit):
            journal.append(trial)
            trials.append(trial)
            session.progress.advance()
            record.add([trial])

        order = rank(trials, spec.search, problem.resolution)
        ranking = tuple(number for number in order if trials[number].trajectory.state == "complete")
        best: Run | None = None
        if ranking:
            (best,) = detailed_runs(session, problem, spec.run, trials[ranking[0]].params, [spec.run.seed], folder)
        searched = tuple(axis.name for axis in space.axes)
        edges = space.edges(best.params) if best else ()
        study = Study(key, spec.run.optimizer.name, searched, tuple(trials), ranking, best, edges)
        study_id, run_ids = record.finish(study)
    return dataclasses.replace(
        study,
        run_id=study_id,
        trials=tuple(dataclasses.replace(t, run_id=run_id) for t, run_id in zip(trials, run_ids, strict=True)),
        best=dataclasses.replace(best, run_id=run_ids[ranking[0]]) if best else None,
    )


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
