"""What Optuna itself reads of the trials in a journal."""

import json

import numpy as np
import optuna
import pytest
from optuna.storages import JournalStorage, RDBStorage
from optuna.storages.journal import JournalFileBackend

from pipeline.analysis.outcomes import RunResult
from pipeline.config.composition import compose
from pipeline.config.specs import parse_study
from pipeline.engines.jobs import Timing, Trajectory
from pipeline.search.journal import Journal, file_storage, read_journal
from pipeline.search.space import space_for
from tasks.load import load

RUN_IDS = ["a" * 32, "b" * 32]


@pytest.fixture(scope="module")
def searched():
    """The spec and the space of a study that searches only alpha, and so has the shortest lines."""
    words = ["task=synthetic", "task.rows=50", "optimizer=sgd", "optimizer.beta=0", "optimizer.batch_size=1"]
    spec = parse_study(compose("tune", words))
    return spec, space_for(load(spec.run.task), spec.run, spec.search)


def filled(storage, searched, points=4, **other_curves):
    """Return a journal of two trials, and their curve."""
    spec, space = searched
    curve = 1 / np.sqrt(np.arange(3.0, points + 3))
    trajectory = Trajectory("complete", {"objective": curve, **other_curves}, timing=Timing(1.7e9, 1.7e9 + 2.5))
    journal = Journal(storage, "study", spec, space)
    journal.begin()
    journal.extend(0, 2 * [RunResult(space.complete({}), 0, trajectory)])
    return journal, curve


def in_optuna(path):
    return optuna.load_study(study_name=None, storage=JournalStorage(JournalFileBackend(str(path))))


@pytest.mark.parametrize(
    ("axes", "steps"),
    [
        ({}, [0, 1, 2, 3]),
        ({"passes": np.array([0.0, 5, 10, 15])}, [0, 5, 10, 15]),
        ({"passes": np.array([0, 0.5, 1, 1.5])}, [0, 1, 2, 3]),
        ({"passes": np.array([0, 0.5, 1, 1.5]), "steps": np.array([0.0, 25, 50, 75])}, [0, 25, 50, 75]),
    ],
)
def test_a_trial_has_its_curve_and_its_times(tmp_path, searched, axes, steps):
    _, curve = filled(file_storage(tmp_path / "journal.log", print), searched, **axes)
    stored = in_optuna(tmp_path / "journal.log").trials[1]
    assert stored.intermediate_values == dict(zip(steps, curve, strict=True))
    assert (stored.datetime_start.timestamp(), stored.duration.total_seconds()) == (1.7e9, 2.5)


@pytest.mark.parametrize("points", [2, 11, 21, 31, 101, 2000])
def test_a_line_grows_by_at_most_a_half_and_keeps_the_exact_result(tmp_path, searched, points):
    journal, curve = filled(file_storage(tmp_path / "journal.log", print), searched, points)
    line = (tmp_path / "journal.log").read_text().splitlines()[-1]
    bare = json.loads(line) | {"intermediate_values": {}}
    del bare["user_attrs"]["mlflow_run_id"], bare["user_attrs"]["timing"]
    assert len(line) <= 1.5 * len(json.dumps(bare, separators=(",", ":")))
    values = in_optuna(tmp_path / "journal.log").trials[1].intermediate_values
    assert len(values) >= points / 3
    assert values == pytest.approx({step: curve[step] for step in values}, rel=1e-6)
    assert values[points - 1] == curve[-1]
    assert journal.trials()[1].trajectory.curves["objective"].tolist() == curve.tolist()


def test_run_ids_are_stored_without_disturbing_a_reader(tmp_path, searched):
    path = tmp_path / "journal.log"
    journal, _ = filled(file_storage(path, print), searched)
    open_in_dashboard = in_optuna(path)
    journal.store_run_ids(RUN_IDS)
    journal.extend(2, journal.trials()[:1])
    assert len(open_in_dashboard.trials) == 3
    assert [trial.user_attrs["mlflow_run_id"].strip() for trial in in_optuna(path).trials] == [*RUN_IDS, "pending"]
    Journal(file_storage(path, print), "study", *searched).store_run_ids(RUN_IDS[::-1])  # as after MLflow was rebuilt
    assert [trial.user_attrs["mlflow_run_id"] for trial in in_optuna(path).trials[:2]] == RUN_IDS[::-1]


@pytest.mark.slow
def test_run_ids_are_stored_in_a_database(tmp_path, searched):
    storage = RDBStorage(f"sqlite:///{tmp_path}/optuna.db")
    other = optuna.create_study(storage=storage, study_name="other")
    other.add_trial(optuna.trial.create_trial(value=1, user_attrs={"mlflow_run_id": "theirs"}))
    journal, _ = filled(storage, searched)
    journal.store_run_ids(RUN_IDS)
    ours = optuna.load_study(study_name="study", storage=f"sqlite:///{tmp_path}/optuna.db")
    assert [trial.user_attrs["mlflow_run_id"] for trial in ours.trials] == RUN_IDS
    assert storage.get_all_trials(storage.get_study_id_from_name("other"))[0].user_attrs == {"mlflow_run_id": "theirs"}


def test_only_the_journal_of_the_same_computation_is_read(tmp_path, searched):
    journal, _ = filled(file_storage(tmp_path / "journal.log", print), searched)
    trials, distributions = read_journal(tmp_path / "journal.log", journal.computation, seed=0)
    assert (len(trials), list(distributions)) == (2, ["alpha"])
    assert read_journal(tmp_path / "journal.log", "another", seed=0) == ([], {})
    assert read_journal(tmp_path / "missing.log", "", seed=0) == ([], {})
    assert not (tmp_path / "missing.log").exists()
