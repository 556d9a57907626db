"""Studies run in this process, and all that a store holds about one."""

from pathlib import Path

from pipeline.config.composition import compose
from pipeline.config.specs import parse_study
from pipeline.workflows.session import Session, SessionOptions
from pipeline.workflows.tuning import tune
from tests.support.commands import query

SMALL = ("task=synthetic", "task.rows=400", "passes=6", "search.trials=48")


def study(store, *overrides, progress=None, **options):
    """Run `tune` with these Hydra overrides and session options, and return its study."""
    spec = parse_study(compose("tune", overrides))
    with Session(SessionOptions(store=str(store), **options), progress) as session:
        return tune(session, session.load(spec.run.task), spec).study


def contents(outcome):
    """Return the parts of a study that must not depend on how it was run."""
    trials = [(t.params, t.trajectory.state, t.trajectory.curves["objective"].tolist()) for t in outcome.trials]
    return trials, outcome.ranking, outcome.best.trajectory.weights.tolist()


def answer(result):
    """Return the findings in a result.json of `tune`, without run IDs and seconds."""
    keys = ("number", "state", "params", "objective")
    confirmed = [result["confirmed"][key] for key in ("params", "seeds", "objectives")]
    return [confirmed, *([run[key] for key in keys] for run in (result["best"], *result["trials"]))]


def recorded(store):
    """Return every live run's status and every reproducible point in MLflow, duplicates included."""
    join = "FROM runs JOIN tags USING (run_uuid)"
    live = "tags.key = 'pipeline.key' AND lifecycle_stage = 'active'"
    runs = query(store, f"SELECT tags.value, status {join} WHERE {live}")
    points = query(
        store,
        f"SELECT tags.value, metrics.key, step, metrics.value {join} JOIN metrics USING (run_uuid) "
        f"WHERE {live} AND metrics.key != 'seconds'",
    )
    return sorted(runs), sorted(points)


def in_optuna(store):
    """Return the trials of the store's only study, as Optuna itself reads them from the journal."""
    import optuna
    from optuna.storages.journal import JournalFileBackend

    (path,) = Path(store).glob("studies/*/journal.log")
    storage = optuna.storages.JournalStorage(JournalFileBackend(str(path)))
    trials = optuna.load_study(study_name=None, storage=storage).trials
    return [(trial.number, trial.state.name, trial.params, trial.value, _results_in(trial)) for trial in trials]


def _results_in(trial):
    """Return a trial's user attributes without those that depend on the clock or are random."""
    varying = ("timing", "live_key", "mlflow_run_id")
    return {name: value for name, value in trial.user_attrs.items() if name not in varying}
