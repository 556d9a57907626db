"""The script that people write: Optuna, SGDClassifier.partial_fit, and mlflow.log_metric after each pass.

It runs the grid of `tune task=web optimizer=sgd search=paper`. Arguments: the w8a file, n_jobs, passes, trials.
"""

import sys

import mlflow
import numpy as np
import optuna
from sklearn.datasets import load_svmlight_file
from sklearn.linear_model import SGDClassifier

L2 = 1e-4


def main(path: str, n_jobs: int, passes: int, trials: int) -> None:
    X, y = load_svmlight_file(path)
    X.indices, X.indptr = X.indices.astype(np.int32), X.indptr.astype(np.int32)
    smoothness = X.multiply(X).sum() / len(y) / 4
    grid = {"alpha": list(np.geomspace(1e-2, 1e3, 10) / smoothness), "beta": list(np.linspace(0, 1, 11))}
    mlflow.set_tracking_uri("sqlite:///mlflow.db")
    experiment = mlflow.set_experiment("web").experiment_id

    def objective(trial: optuna.Trial) -> float:
        alpha, beta = (trial.suggest_categorical(name, values) for name, values in grid.items())
        model = SGDClassifier("log_loss", alpha=L2, fit_intercept=False, learning_rate="constant")
        with mlflow.start_run(experiment_id=experiment):
            mlflow.log_params(trial.params)
            for step in range(passes):
                model.set_params(eta0=alpha * (1 + step) ** -beta).partial_fit(X, y, classes=[-1, 1])
                x = model.coef_[0]
                value = float(np.logaddexp(0, -y * (X @ x)).mean() + L2 / 2 * x @ x)
                mlflow.log_metric("objective", value, step=step + 1)
        return value

    study = optuna.create_study(sampler=optuna.samplers.GridSampler(grid, seed=0))
    study.optimize(objective, trials, n_jobs=n_jobs)


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
