"""Past results are found again and opened, and the selected hyperparameters have a model."""

import mlflow
import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import make_classification

from pipeline import api
from tests.support.commands import command, query
from tests.support.stores import client_of, files_in, unpack_release

pytestmark = pytest.mark.slow

X, y = make_classification(400, 8, flip_y=0.2, random_state=0)
SMALL = {"task": {"loss": "logistic"}, "passes": 3, "quiet": True}


def marked(store):
    return query(store, "SELECT run_uuid FROM runs WHERE name LIKE 'Setting to use:%'")


def test_the_selected_hyperparameters_have_a_model_and_the_mark_follows_a_longer_study(tmp_path):
    store, chosen, is_not_the_best = tmp_path / "store", set(), []
    for trials in (8, 24, 64):
        tuned = api.tune(X, y, X, y, optimizer="sgd", search={"trials": trials}, store=store, **SMALL)
        run_id = tuned.confirmed["model_run_id"]
        assert marked(store) == [(run_id,)]
        trial = tuned.trials.set_index("run_id").loc[run_id]
        assert {name: trial[name] for name in tuned.confirmed["params"]} == tuned.confirmed["params"]
        model = mlflow.pyfunc.load_model(client_of(store).download_artifacts(run_id, "model", str(tmp_path)))
        assert np.array_equal(model.predict(X), tuned.predict_confirmed(X))
        assert np.mean(tuned.predict_confirmed(X) == y) == pytest.approx(api.load(run_id, store).test_accuracy)
        assert np.mean(tuned.predict(X) == y) == pytest.approx(tuned.test_accuracy)
        chosen.add(run_id)
        is_not_the_best.append(run_id != tuned.run_id)
    assert len(chosen) > 1
    assert any(is_not_the_best)


def test_load_gives_what_tune_and_compare_returned_and_writes_nothing(tmp_path):
    store, common = tmp_path / "mlruns", SMALL | {"search": {"trials": 8}}
    compared = api.compare(X, y, optimizers=["sgd", "gd"], seeds=2, store=store, **common)
    tuned = api.tune(X, y, optimizer="sgd", seed=7, store=store, **common)
    before = files_in(store)

    past = api.history(store)
    assert past.kind.iloc[-1] == "study"
    assert "seed=7" in past.about.iloc[-1]
    study, comparison = (api.load(past[past.kind == kind].name.iloc[-1], store) for kind in ("study", "comparison"))
    for name in ("params", "objective", "test_accuracy", "run_id", "confirmed"):
        assert getattr(study, name) == getattr(tuned, name)
    for name in ("verdict", "best", "params", "run_id", "model_run_ids"):
        assert getattr(comparison, name) == getattr(compared, name)
    for loaded, returned in ((study, tuned), (comparison, compared)):
        pd.testing.assert_frame_equal(loaded.trials, returned.trials, check_like=True)
        assert np.array_equal(loaded.curves.objective, returned.curves.objective, equal_nan=True)
        assert np.array_equal(loaded.predict(X), returned.predict(X))
    printed = command("history", cwd=tmp_path, with_out=False).stdout
    assert all(name in printed for name in past[~past.is_part].name)
    with pytest.raises(api.InputError, match="nowhere"):
        api.load("nowhere", store)
    assert files_in(store) == before


@pytest.mark.parametrize("release", ["72bfd2d", "d3cd7ff"])
def test_what_a_release_stored_is_listed_and_opened_unchanged(release, tmp_path):
    unpack_release(release, tmp_path)
    store = next(tmp_path.rglob("mlflow.db")).parent
    before = files_in(tmp_path)
    past = api.history(store).query("kind != 'night'")
    assert {"study", "comparison"} <= set(past.kind)
    for name in past.name:
        loaded = api.load(name, store)
        assert len(loaded.trials)
        assert np.isfinite(loaded.curves.objective).any()
    assert files_in(tmp_path) == before


def test_a_deleted_comparison_loses_its_view_and_its_place_in_the_list(tmp_path):
    store, common = tmp_path / "store", SMALL | {"search": {"trials": 4}}
    run_id = api.compare(X, y, optimizers=["sgd", "gd"], seeds=2, store=store, **common).run_id
    views = ("SELECT count(*) FROM experiment_tags WHERE key LIKE ?", f"%{run_id}")
    assert query(store, *views) == [(1,)]
    client_of(store).delete_run(run_id)
    assert run_id not in set(api.history(store).run_id)
    api.tune(X, y, optimizer="sgd", seed=3, store=store, **common)
    assert query(store, *views) == [(0,)]
