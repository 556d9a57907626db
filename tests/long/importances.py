"""How much importance goes to hyperparameters that have no effect, in searches by TPE. Ours, and Optuna's PED-ANOVA.

python -m tests.long.importances [SEARCHES [TRIALS]]     (for each problem; 40 searches of 48 trials by default)
"""

import sys
import warnings

import numpy as np
import optuna

from pipeline.analysis.importance import estimate_importances
from pipeline.analysis.metrics import OBJECTIVE
from tests.support.made_up_studies import trial as made_up_trial

MOST_FALSE_SHARE = 0.05


def _conditional(trial, a, _b, noise):
    is_poly = trial.suggest_categorical("kernel", ["poly", "rbf"]) == "poly"
    if is_poly:
        trial.suggest_int("idle_degree", 1, 5)
    return (a - 0.3) ** 2 + 0.3 * (not is_poly) + 0.01 * noise


# Each gives a trial's value from two numbers between 0 and 1, and a standard normal one.
PROBLEMS = {
    "bowl": lambda _, a, b, _noise: 10 * (a - 0.3) ** 2 + 2 * (b - 0.6) ** 2,
    "noisy bowl": lambda _, a, b, noise: 10 * (a - 0.3) ** 2 + 2 * (b - 0.6) ** 2 + 0.2 * noise,
    "ridge": lambda _, a, b, _noise: (a - b) ** 2,
    "conditional": _conditional,
    "noise": lambda _, _a, _b, noise: noise,
}


def search_with_tpe(problem, trials, seed):
    """Return Optuna's study of a problem, which also searches a number and a choice that have no effect."""
    random = np.random.default_rng(seed)

    def objective(trial):
        trial.suggest_float("idle_number", 0, 1)
        trial.suggest_categorical("idle_choice", ["p", "q", "r"])
        return problem(trial, trial.suggest_float("a", 0, 1), trial.suggest_float("b", 0, 1), random.normal())

    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    study.optimize(objective, trials)
    return study


def shares_of(study):
    names = list(dict.fromkeys(name for trial in study.trials for name in trial.params))
    runs = [made_up_trial(trial.params, trial.value) for trial in study.trials]
    return estimate_importances(runs, names, OBJECTIVE).shares


def _false_share(shares):
    return sum(share for name, share in shares.items() if name.startswith("idle"))


def main(searches="40", trials="48"):
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    warnings.simplefilter("ignore")
    means = []
    for name, problem in PROBLEMS.items():
        studies = [search_with_tpe(problem, int(trials), seed) for seed in range(100, 100 + int(searches))]
        ours = [shares_of(study) for study in studies]
        evaluator = optuna.importance.PedAnovaImportanceEvaluator()
        theirs = [optuna.importance.get_param_importances(study, evaluator=evaluator) for study in studies]
        means.append(np.mean([_false_share(shares) for shares in ours]))
        print(
            f"{name}: the mean false share is {means[-1]:.1%}, "
            f"against {np.mean([_false_share(shares) for shares in theirs]):.1%} for PED-ANOVA. "
            f"Of {searches} searches, {sum(_false_share(shares) > 0 for shares in ours)} have any, "
            f"and {sum(not any(shares.values()) for shares in ours)} find no effect at all.",
            flush=True,
        )
    return bool(max(means) > MOST_FALSE_SHARE)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
