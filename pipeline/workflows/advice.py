"""What to change when a classifier has learned nothing. On a linear task, each change is tried before it is named."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from pipeline.analysis.failures import learned_nothing, mostly_learned_nothing
from pipeline.analysis.outcomes import RunResult, Tuning
from pipeline.report.classifiers import given_up, shortcoming
from tasks.csr import with_intercept
from tasks.losses import LOSSES
from tasks.preprocessing.class_weights import balanced
from tasks.preprocessing.prepare import UNEVEN
from tasks.preprocessing.splits import stratified_share
from tasks.problem import Problem, Split

_MOST_ROWS = 50_000
_MOST_SWEEPS = 40
_USUAL_L2 = 1e-4
_SMALL_L2 = 1e-6
_HELD_OUT = 0.25
_TELLING_AUC = 0.6


def advice_for(problem: Problem, runs: Sequence[RunResult]) -> str:
    """A sentence, for runs that learned nothing. Nothing is tried on the test rows."""
    task = problem.spec
    if all(len(set(run.trajectory.known())) == 1 and run.trajectory.state == "complete" for run in runs):
        return "The weights never moved. Raise the budget, so that it pays for a step."
    if not task.is_linear or problem.loss.targets != "two classes":
        return "Try more passes, another step length, or a smaller task.l2."
    l2 = _USUAL_L2 if task.l2 is None else task.l2
    intercepts = (False,) if problem.data.encoding.get("intercept") else (False, True)
    for penalty in dict.fromkeys((l2, min(l2, _SMALL_L2))):
        for intercept in intercepts:
            if _logistic_fit_learns(problem, intercept, penalty):
                changes = {
                    "task.loss=logistic": task.loss != "logistic",
                    "task.intercept=true": intercept,
                    f"task.l2={penalty:g}": penalty != l2,
                }
                if keys := " ".join(key for key, is_change in changes.items() if is_change):
                    return f"Add {keys}, which did better than that in a short trial on the training rows."
                return "A longer fit did better on the training rows, so raise passes or tune optimizer.alpha."
    too_little = (
        "The logistic loss with an intercept did no better in a short trial on the training rows, "
        "so the features may say too little about the label."
    )
    if task.class_weight or problem.data.train.largest_class_share < UNEVEN:
        return too_little
    keys = "task.loss=logistic task.class_weight=balanced" + (" task.intercept=true" if intercepts[-1] else "")
    if _logistic_fit_learns(problem, intercepts[-1], l2, is_balanced=True):
        return f"Add {keys}, which found the rare class in a short trial on the training rows, at a cost in accuracy."
    areas = [area for run in runs if (area := run.trajectory.final("test_auc")) is not None]
    if areas and (area := float(np.median(areas))) > _TELLING_AUC:
        return f"It does rank the rare class higher (AUC {area:.3f}). Add {keys}, so that it predicts that class too."
    return f"Add {keys}, which makes it predict the rare class too, and see whether its AUC rises. {too_little}"


def _logistic_fit_learns(problem: Problem, intercept: bool, l2: float, is_balanced: bool = False) -> bool:
    """Whether it beats the largest class on training rows that it did not see, or with balanced classes chance."""
    train = problem.data.train
    random = np.random.default_rng(0)
    chosen = np.sort(random.permutation(len(train))[:_MOST_ROWS])
    rows = train.features[chosen]
    labels = train.labels[chosen]
    if intercept:
        rows = with_intercept(rows)
    is_aside = stratified_share((labels > 0).astype(np.int64), _HELD_OUT, random)
    if not is_aside.any():
        return False
    fitted, aside = (Split(rows[np.flatnonzero(mask)], labels[mask]) for mask in (~is_aside, is_aside))
    if is_balanced := is_balanced or train.weights is not None:
        fitted = dataclasses.replace(fitted, weights=balanced(fitted.classes, 2)[fitted.classes])
    weights = _logistic_fit(fitted, l2)
    is_right = (aside.features @ weights > 0) == (aside.labels > 0)
    if not is_balanced:
        return bool(is_right.mean() > aside.largest_class_share)
    sizes = np.bincount(aside.classes, minlength=2)
    if not sizes.all():
        return False
    noise = np.sqrt((1 / sizes).sum()) / 4  # of a balanced accuracy, by chance
    return bool((np.bincount(aside.classes, is_right) / sizes).mean() > 0.5 + 2 * noise)


def _logistic_fit(split: Split, l2: float) -> np.ndarray:
    """By SciPy. Our kernels would take longer to compile for this loss than it takes to run."""
    from scipy.optimize import minimize

    loss = LOSSES["logistic"]
    rows = split.features
    labels = split.labels
    shares = (np.ones(len(split)) if split.weights is None else split.weights) / len(split)

    def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        margins = labels * (rows @ x)
        value = shares @ loss.value(margins, 0) + l2 / 2 * (x @ x)
        return value, (shares * labels * loss.slope(margins, 0)) @ rows + l2 * x

    with np.errstate(all="ignore"):
        start = np.zeros(rows.shape[1])
        return minimize(value_and_gradient, start, jac=True, method="L-BFGS-B", options={"maxfun": _MOST_SWEEPS}).x


def warning(problem: Problem, subject: str, runs: Sequence[RunResult]) -> str | None:
    """What must be said first, with what to change, if the runs mostly learned nothing."""
    share = problem.data.largest_class_share
    if mostly_learned_nothing(runs, share):
        return f"{subject} {shortcoming(runs, share)}. {advice_for(problem, runs)}"
    return rare_class_warning(problem, subject, runs)


def rare_class_warning(problem: Problem, subject: str, runs: Sequence[RunResult]) -> str | None:
    if not (lost := given_up(runs, problem.data.classes)):
        return None
    if problem.spec.class_weight:
        return f"{subject} {lost}."
    how = "Weights in the loss give" if problem.spec.has_own_code else "task.class_weight=balanced gives"
    return f"{subject} {lost}. {how} rare classes more say, at some cost in accuracy."


def warning_of(problem: Problem, tuning: Tuning) -> str | None:
    """The best trial is what gets logged as a model, and the setting to use is what gets trained again."""
    best = [tuning.study.best] if tuning.study.best else []
    useless = [run for run in tuning.reruns if learned_nothing(run, problem.data.largest_class_share)]
    return (
        warning(problem, "On most fresh seeds, the setting to use", tuning.reruns)
        or warning(problem, "The best trial", best)
        or warning(problem, f"On {len(useless)} of {len(tuning.reruns)} fresh seeds, the setting to use", useless)
    )
