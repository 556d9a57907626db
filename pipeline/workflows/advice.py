"""Warnings and suggestions for a tuning that cannot be trusted, above all for a classifier that has learned nothing.

On a linear task, each change is tried on the training rows before it is suggested.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from pipeline.analysis.metrics import learned_nothing, mostly_learned_nothing
from pipeline.analysis.outcomes import RunResult, Tuning
from pipeline.analysis.seeding import self_seeded_generators
from pipeline.report.classifiers import describe_missed_classes, describe_no_learning
from pipeline.report.failures import why_tuning_failed
from pipeline.report.seeding import USE_RUN_SEED, describe_self_seeding
from pipeline.report.wording import capitalized
from tasks.csr import with_intercept
from tasks.losses import LOSSES
from tasks.preprocessing.class_weights import balanced_class_weights
from tasks.preprocessing.prepare import IMBALANCED_SHARE
from tasks.preprocessing.splits import draw_stratified_mask
from tasks.problem import Problem, Split

# The limits of the quick fit by which a change is tried.
_MOST_ROWS = 50_000
_MOST_FULL_GRADIENTS = 40
_HELD_OUT_SHARE = 0.25
_USUAL_L2 = 1e-4
_SMALL_L2 = 1e-6
_INFORMATIVE_AUC = 0.6  # above this, a classifier ranks the rare class clearly better than chance
_UNINFORMATIVE_FEATURES = (
    "The logistic loss with an intercept did no better in a short trial on the training rows, "
    "so the features may say too little about the label."
)


def tuning_warning(problem: Problem, tuning: Tuning) -> str | None:
    """Return what a user must know before trusting a tuning's result, or None if all is well."""
    if failure := why_tuning_failed(tuning):
        return capitalized(failure)
    warnings = [_self_seeding_warning(tuning), _tuned_classifier_warning(problem, tuning)]
    return " ".join(filter(None, warnings)) or None


def _self_seeding_warning(tuning: Tuning) -> str | None:
    """Return a warning if a user's loop sets its own seed, else None."""
    generators = self_seeded_generators([tuning])
    if not generators:
        return None
    consequence = "so the further and fresh seeds do not show that the selected hyperparameters hold on other seeds"
    return f"{capitalized(describe_self_seeding(generators))}, {consequence}. {USE_RUN_SEED}"


def _tuned_classifier_warning(problem: Problem, tuning: Tuning) -> str | None:
    """Return the most important warning about a tuning's classifiers, or None if all is well.

    Both the best trial and the selected hyperparameters are examined, because the best trial is logged as a model, and
    the selected hyperparameters are what the user will train with.
    """
    fresh_runs = tuning.reruns
    best = [tuning.study.best] if tuning.study.best else []
    useless = [run for run in fresh_runs if learned_nothing(run, problem.data.largest_class_share)]
    return (
        classifier_warning(problem, "On most fresh seeds, the selected configuration", fresh_runs)
        or classifier_warning(problem, "The best trial", best)
        or classifier_warning(
            problem, f"On {len(useless)} of {len(fresh_runs)} fresh seeds, the selected configuration", useless
        )
    )


def classifier_warning(problem: Problem, subject: str, runs: Sequence[RunResult]) -> str | None:
    """Return a warning with a suggestion if the runs mostly learned nothing or never predict some class, else None.

    `subject` begins the warning's sentence, as "The best trial" does.
    """
    share = problem.data.largest_class_share
    if mostly_learned_nothing(runs, share):
        return f"{subject} {describe_no_learning(runs, share)}. {suggest_fix(problem, runs)}"
    return rare_class_warning(problem, subject, runs)


def rare_class_warning(problem: Problem, subject: str, runs: Sequence[RunResult]) -> str | None:
    """Return a warning that begins with `subject` if the runs misclassify every test row of some class, else None."""
    complaint = describe_missed_classes(runs, problem.data.classes)
    if not complaint:
        return None
    if problem.spec.class_weight:
        return f"{subject} {complaint}."
    fix = "Weights in the loss give" if problem.spec.has_user_code else "task.class_weight=balanced gives"
    return f"{subject} {complaint}. {fix} rare classes more say, at some cost in accuracy."


def suggest_fix(problem: Problem, runs: Sequence[RunResult]) -> str:
    """Return a sentence or two on what to change, for runs that learned nothing. Nothing is tried on the test rows."""
    task = problem.spec
    if all(_never_moved(run) for run in runs):
        return "The weights never moved. Raise the budget, so that it pays for a step."
    if not task.is_linear or problem.loss.targets != "two classes":
        return "Try more passes, another step length, or a smaller task.l2."
    l2 = _USUAL_L2 if task.l2 is None else task.l2
    lacks_intercept = not problem.data.encoding.get("intercept")
    if suggestion := _suggest_logistic_fit(problem, l2, lacks_intercept):
        return suggestion
    if task.class_weight or problem.data.train.largest_class_share < IMBALANCED_SHARE:
        return _UNINFORMATIVE_FEATURES
    return _suggest_class_weights(problem, runs, l2, lacks_intercept)


def _never_moved(run: RunResult) -> bool:
    """Return whether a run completed with the same objective at every evaluation point."""
    return len(set(run.trajectory.measured_values())) == 1 and run.trajectory.state == "complete"


def _suggest_logistic_fit(problem: Problem, l2: float, lacks_intercept: bool) -> str | None:
    """Return a suggestion from the first quick logistic regression that learns something, or None if none does.

    The fits try the task's own features and λ, then an added intercept, and then both again with a smaller λ.
    """
    penalties = [l2, _SMALL_L2] if l2 > _SMALL_L2 else [l2]
    intercept_options = [False, True] if lacks_intercept else [False]
    for penalty in penalties:
        for add_intercept in intercept_options:
            if not _logistic_fit_learns(problem, add_intercept, penalty):
                continue
            overrides = []
            if problem.spec.loss != "logistic":
                overrides.append("task.loss=logistic")
            if add_intercept:
                overrides.append("task.intercept=true")
            if penalty != l2:
                overrides.append(f"task.l2={penalty:g}")
            if overrides:
                return f"Add {' '.join(overrides)}, which did better than that in a short trial on the training rows."
            return "A longer fit did better on the training rows, so raise passes or tune optimizer.alpha."
    return None


def _suggest_class_weights(problem: Problem, runs: Sequence[RunResult], l2: float, lacks_intercept: bool) -> str:
    """Suggest balanced class weights for uneven classes, with whatever evidence there is that they will help."""
    keys = "task.loss=logistic task.class_weight=balanced" + (" task.intercept=true" if lacks_intercept else "")
    if _logistic_fit_learns(problem, lacks_intercept, l2, balance_classes=True):
        return f"Add {keys}, which found the rare class in a short trial on the training rows, at a cost in accuracy."
    aucs = [run.trajectory.final("test_auc") for run in runs]
    known_aucs = [auc for auc in aucs if auc is not None]
    auc = float(np.median(known_aucs)) if known_aucs else 0.0
    # A high AUC means that the model already ranks the rare class well above chance.
    if auc > _INFORMATIVE_AUC:
        return f"It does rank the rare class higher (AUC {auc:.3f}). Add {keys}, so that it predicts that class too."
    return (
        f"Add {keys}, which makes it predict the rare class too, and see whether its AUC rises. "
        f"{_UNINFORMATIVE_FEATURES}"
    )


def _logistic_fit_learns(problem: Problem, add_intercept: bool, l2: float, balance_classes: bool = False) -> bool:
    """Fit a logistic regression to most of the training rows, and return whether it does well on the others.

    Its accuracy must beat that of always predicting the largest class. If the rows are weighted, by the task or by
    `balance_classes`, its balanced accuracy must instead be two standard errors above chance.
    """
    train = problem.data.train
    random = np.random.default_rng(0)
    sample = np.sort(random.permutation(len(train))[:_MOST_ROWS])
    rows = train.features[sample]
    labels = train.labels[sample]
    if add_intercept:
        rows = with_intercept(rows)
    is_held_out = draw_stratified_mask((labels > 0).astype(np.int64), _HELD_OUT_SHARE, random)
    if not is_held_out.any():
        return False
    fitted = Split(rows[np.flatnonzero(~is_held_out)], labels[~is_held_out])
    held_out = Split(rows[np.flatnonzero(is_held_out)], labels[is_held_out])
    balance_classes = balance_classes or train.weights is not None
    if balance_classes:
        fitted = dataclasses.replace(fitted, weights=balanced_class_weights(fitted.classes, 2)[fitted.classes])

    weights = _fit_logistic(fitted, l2)
    is_right = (held_out.features @ weights > 0) == (held_out.labels > 0)
    if not balance_classes:
        return bool(is_right.mean() > held_out.largest_class_share)
    class_sizes = np.bincount(held_out.classes, minlength=2)
    if not class_sizes.all():
        return False
    balanced_accuracy = (np.bincount(held_out.classes, is_right) / class_sizes).mean()
    standard_error = np.sqrt((1 / class_sizes).sum()) / 4  # of the balanced accuracy of random guesses
    return bool(balanced_accuracy > 0.5 + 2 * standard_error)


def _fit_logistic(split: Split, l2: float) -> np.ndarray:
    """Return the weights of a logistic regression after a few steps of SciPy's L-BFGS.

    SciPy is used because it finishes before this package's own kernels would have been compiled for this loss.
    """
    from scipy.optimize import minimize

    loss = LOSSES["logistic"]
    rows = split.features
    labels = split.labels
    row_weights = (np.ones(len(split)) if split.weights is None else split.weights) / len(split)

    def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        margins = labels * (rows @ x)
        value = row_weights @ loss.value(margins, 0) + l2 / 2 * (x @ x)
        gradient = (row_weights * labels * loss.slope(margins, 0)) @ rows + l2 * x
        return value, gradient

    start = np.zeros(rows.shape[1])
    with np.errstate(all="ignore"):
        fit = minimize(value_and_gradient, start, jac=True, method="L-BFGS-B", options={"maxfun": _MOST_FULL_GRADIENTS})
    return fit.x
