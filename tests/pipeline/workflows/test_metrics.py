"""Tuning and comparing on a named metric, through the commands and the Python API."""

import json
import shlex

import numpy as np
import optuna
import pandas as pd
import pytest
from mlflow.utils.validation import _validate_metric_name
from sklearn import metrics as oracle
from sklearn.datasets import make_classification

from pipeline import api
from pipeline.config.composition import compose
from pipeline.config.specs import parse_study
from pipeline.engines.trajectories import run
from pipeline.tracking.entries import mlflow_name
from tasks.load import load
from tasks.models.prediction import compute_scores
from tests.support.commands import command, query
from tests.support.metric_loops import PEAK_EPOCH, overfitting

RECALL = ("search.metric=val_recall@10", "search.direction=maximize", "search.reduce=best")
SPACE = {"x": {"low": 0.0, "high": 1.0}}


@pytest.fixture
def user_folder(tmp_path):
    """Write a task whose loop reports recall@10 and no loss, and two optimizers. Return the words that select it."""
    loop = {
        "_target_": "tests.support.metric_loops.overfitting",
        "validation": "val_recall@10",
        "test": "test_recall@10",
    }
    files = {"task/ranker": {"name": "ranker", "loop": loop}}
    files |= {f"optimizer/{name}": {"name": name, "space": SPACE} for name in ("plain", "better")}
    for name, content in files.items():
        path = tmp_path / "conf" / f"{name}.yaml"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(content))
    return ("task=ranker", "workers=1", "--config-dir", str(tmp_path / "conf"))


def printed_command(stdout, heading):
    (line,) = [line for line in stdout.splitlines() if line.startswith(heading)]
    words = shlex.split(line)
    return words[next(index for index, word in enumerate(words) if "=" in word) :]


def test_every_reported_name_has_its_own_name_that_mlflow_accepts():
    names = ["val/acc", "recall@10", "mAP@[.5:.95]", "a+", "a*", "#params", "..x", "@" * 200]
    for name in names:
        _validate_metric_name(f"at_best/{mlflow_name(name)}")
        _validate_metric_name(mlflow_name(name))
    assert len(set(map(mlflow_name, names))) == len(names)
    assert list(map(mlflow_name, names[:2])) == ["val/acc", "recall_at_10"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "task",
    [
        ["task=digits1", "task.loss=logistic"],
        ["task=digits1", "task.loss=logistic", "engine=torch"],
        ["task=digits"],
        ["task=digits", "task.model=mlp", "task.width=8"],
    ],
    ids=["linear", "autograd", "blocks", "mlp"],
)
@pytest.mark.parametrize("metric", ["auc", "balanced_accuracy"])
def test_the_model_of_the_best_point_has_the_metrics_that_scikit_learn_computes(task, metric):
    words = ["optimizer=sgd", "passes=6", f"search.metric=validation_{metric}", "search.reduce=best"]
    spec = parse_study(compose("tune", [*task, *words])).run
    problem = load(spec.task, None)
    params = {"alpha": 1.0, "beta": 0.0, "batch_size": 32, "l2": 1e-4}
    (detailed,) = run(problem, spec.job([params], detailed=True))
    trial, _ = run(problem, spec.job([params, params | {"alpha": 0.1}]))
    curve = detailed.curves[f"validation_{metric}"]
    assert detailed.final(f"validation_{metric}") == trial.final(f"validation_{metric}") == curve[1:].max()
    for name, split in (("validation", problem.data.validation), ("test", problem.data.test)):
        scores = np.asarray(compute_scores(problem, split.features, detailed.weights), float)
        if scores.size == len(split):
            auc = oracle.roc_auc_score(split.classes, scores.ravel())
            predicted = scores.ravel() > 0
        else:
            probabilities = np.exp(scores - np.logaddexp.reduce(scores, axis=1, keepdims=True))
            auc = oracle.roc_auc_score(split.classes, probabilities, multi_class="ovr")
            predicted = scores.argmax(axis=1)
        expected = auc if metric == "auc" else oracle.balanced_accuracy_score(split.classes, predicted)
        assert detailed.final(f"{name}_{metric}") == pytest.approx(expected, abs=1e-9)
        assert detailed.final(f"{name}_accuracy") == pytest.approx(oracle.accuracy_score(split.classes, predicted))


@pytest.mark.slow
def test_the_api_returns_and_loads_the_model_of_the_best_point(tmp_path):
    X, y = make_classification(400, 60, n_informative=4, n_clusters_per_class=1, flip_y=0.2, random_state=0)
    search = {"metric": "validation_auc", "reduce": "best", "trials": 8}
    keys = {"optimizer": "sgd", "task": {"loss": "logistic"}, "passes": 12, "store": str(tmp_path), "quiet": True}
    tuned = api.tune(X[:300], y[:300], X[300:], y[300:], search=search, **keys)
    curves = tuned.curves[tuned.curves.trial == tuned.trials.trial[tuned.trials.run_id == tuned.run_id].item()]
    best = curves.loc[curves.validation_auc[1:].idxmax()]
    complete = tuned.trials[tuned.trials.state == "complete"]
    assert best.passes < 12
    assert (tuned.metric, tuned.direction) == ("validation_auc", "maximize")
    assert tuned.metrics["validation_auc"] == complete.validation_auc.max() == best.validation_auc
    assert (tuned.test_auc, tuned.test_loss) == pytest.approx((best.test_auc, best.test_loss))
    predicted = tuned.predict(X[300:])
    assert best.test_accuracy == pytest.approx(oracle.accuracy_score(y[300:], predicted))
    assert tuned.trials.seconds.notna().all()

    loaded = api.load(api.history(tmp_path).name.iloc[-1], tmp_path)
    assert (loaded.metric, loaded.direction, loaded.metrics) == (tuned.metric, tuned.direction, tuned.metrics)
    pd.testing.assert_frame_equal(loaded.trials, tuned.trials)
    assert (loaded.predict(X[300:]) == predicted).all()


@pytest.mark.slow
def test_the_trials_of_a_loop_have_their_seconds_and_every_reported_metric(tmp_path, warm_workers):
    search = {"metric": "val_score", "direction": "maximize", "trials": 4}
    optimizer = api.Optimizer("plain", space=SPACE)
    tuned = api.tune(loop=overfitting, optimizer=optimizer, search=search, store=str(tmp_path), workers=1, quiet=True)
    assert tuned.trials[["seconds", "val_score", "test_score", "latency"]].notna().all(axis=None)
    assert tuned.params["x"] == tuned.trials.x[tuned.trials.val_score.idxmax()]
    assert len(tuned.confirmed["metrics"]["test_score"]) == len(tuned.confirmed["seeds"])
    assert "ranked by val_score, and higher is better" in tuned._repr_html_()


@pytest.mark.slow
def test_a_loop_without_a_loss_is_tuned_recorded_replayed_and_checked(tmp_path, user_folder):
    words = ("optimizer=plain", "search.trials=8", *RECALL, *user_folder)
    done = command("tune", *words, cwd=tmp_path)
    result = done.result
    best = result["best"]
    assert result["tuned_for"] == {"metric": "val_recall@10", "direction": "maximize", "reduce": "best"}
    value = best["metrics"]["val_recall@10"]
    assert value == max(trial["metrics"]["val_recall@10"] for trial in result["trials"])
    assert best["best_step"] == PEAK_EPOCH
    assert f"val_recall@10 {value:.6g}" in done.stdout
    assert "changed nothing" not in done.stdout

    (journal,) = tmp_path.glob("mlruns/**/*journal*")
    storage = optuna.storages.JournalStorage(optuna.storages.journal.JournalFileBackend(str(journal)))
    assert optuna.load_study(study_name=result["study"], storage=storage).best_value == value
    store = tmp_path / "mlruns"
    logged = dict(query(store, "SELECT key, value FROM latest_metrics WHERE run_uuid = ?", best["run_id"]))
    assert logged["at_best/val_recall_at_10"] == value > logged["val_recall_at_10"]
    ((view,),) = query(store, "SELECT value FROM experiment_tags WHERE value LIKE '%at_best%'")
    assert "metrics.`at_best/val_recall_at_10` >=" in view
    assert api.load(result["study"], store).metrics == best["metrics"]

    assert command("train", *printed_command(done.stdout, "Rerun:"), cwd=tmp_path).result["metrics"] == best["metrics"]
    replay = ("replay", f"run={best['run_id']}", "trust_code=true")
    assert command(*replay, cwd=tmp_path).result["points"] == 12
    changed = {"SCORE_SHIFT": "0.1"}
    assert "recall" in command(*replay, cwd=tmp_path, env=changed, expect=1).result["problems"][0]
    again = command("tune", *words, cwd=tmp_path, env=changed).result
    assert again["best"]["metrics"]["val_recall@10"] == pytest.approx(value + 0.1)


@pytest.mark.slow
@pytest.mark.figures
def test_a_comparison_of_loops_is_judged_by_the_test_metric(tmp_path, user_folder, warm_workers):
    words = ("optimizers=[plain,better]", "search.trials=6", "search.finalists=0", "seeds=6", *RECALL, *user_folder)
    result = command("compare", *words, cwd=tmp_path).result
    assert (result["verdict"]["best"], result["verdict"]["measure"]) == ("better", "test_recall@10")
    assert "test_recall@10" in pd.read_csv(tmp_path / "out" / "table.csv")
    assert (tmp_path / "out" / "figures" / "deciding.png").exists()


@pytest.mark.slow
def test_judge_by_reuses_the_studies_and_measures_what_it_needs(tmp_path):
    words = ("task=digits1", "task.loss=logistic", "optimizers=[sgd,svrg2]", "passes=4", "search.trials=4")
    words += ("tunings=1", "seeds=2", "search.metric=grad_norm_sq")
    first = command("compare", *words, cwd=tmp_path).result
    second = command("compare", *words, "judge_by=validation_auc", cwd=tmp_path, expect=2)
    assert "set task.validation=0.2" in second.stderr
    judged = command("compare", *words, "judge_by=test_auc", cwd=tmp_path).result
    assert (first["verdict"]["measure"], judged["verdict"]["measure"]) == ("grad_norm_sq", "test_auc")
    assert judged["optimizers"]["sgd"]["study_run_id"] == first["optimizers"]["sgd"]["study_run_id"]
    assert judged["run_id"] != first["run_id"]
    for result, name, best_of in ((first, "grad_norm_sq", min), (judged, "test_auc", max)):
        medians = {key: np.median(entry["metrics"][name]) for key, entry in result["optimizers"].items()}
        assert medians[result["verdict"]["ranking"][0]] == best_of(medians.values())


@pytest.mark.slow
def test_a_nightly_sweep_reports_a_fall_in_a_maximized_metric(tmp_path, user_folder):
    overrides = ["task=ranker", "search.trials=2", *RECALL]
    suite = {"name": "mine", "repeats": 7, "cases": {"ranker": {"optimizers": ["plain"], "overrides": overrides}}}
    (tmp_path / "conf" / "suite").mkdir()
    (tmp_path / "conf" / "suite" / "mine.yaml").write_text(json.dumps(suite))
    words = ("suite=mine", "baseline=baseline.json", *user_folder[1:])
    command("nightly", "update=true", *words, cwd=tmp_path)
    checks = command("nightly", *words, cwd=tmp_path, env={"SCORE_SHIFT": "-0.7"}, expect=1).result["checks"]
    assert {check["measure"]: check["outcome"] for check in checks}["tuned val_recall@10"] == "regression"
