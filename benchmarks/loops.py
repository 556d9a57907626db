"""Our cost for a trial of a loop that only reports, against plain Optuna with mlflow.log_metric."""

import functools
from typing import Any

from benchmarks.harness import Bench, Table, versus

_POINTS = 100
_SCRIPT = f"""
import sys, mlflow, optuna
mlflow.set_tracking_uri("sqlite:///mlflow.db")
def trial(trial):
    x = trial.suggest_float("alpha", 1e-4, 10, log=True)
    with mlflow.start_run():
        mlflow.log_params(trial.params)
        for step in range(1, {_POINTS} + 1):
            mlflow.log_metric("objective", x + 1 / step, step)
    return x
optuna.create_study().optimize(trial, n_trials=int(sys.argv[1]))
"""


def idle(run: Any) -> None:
    for step in range(1, _POINTS + 1):
        run.report(step, objective=run.settings["alpha"] + 1 / step)


def measure(bench: Bench) -> Table:
    """Whole commands of two lengths. The difference leaves out the start-up."""
    words = [
        "-m",
        "pipeline.tune",
        "task.loop=benchmarks.loops.idle",
        "optimizer=sgd",
        "search.finalists=0",
        "workers=1",
    ]
    words += ["optimizer.beta=0", "optimizer.batch_size=1", "report=false"]  # the script draws nothing either

    def per_trial(few: int, many: int, *command: str) -> float:
        short, long = (bench.in_new_folder(*command[:-1], command[-1].format(count)).seconds for count in (few, many))
        return (long - short) / (many - few)

    contestants = {
        "ours": functools.partial(per_trial, 10, 510, *words, "search.trials={}"),
        "Optuna with mlflow.log_metric": functools.partial(per_trial, 10, 60, "-c", _SCRIPT, "{}"),
    }
    return versus(f"a trial of a loop that reports {_POINTS} points", bench.medians(contestants, warm_up=False))
