"""A scikit-learn classifier on the compiled linear engine."""

import warnings
from numbers import Integral, Real
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse
from scipy.special import expit, log_expit, log_softmax
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, check_random_state
from sklearn.utils._param_validation import Interval, StrOptions
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data

from pipeline.engines.linear.untuned import Solution, solve
from tasks.csr import csr, to_csr, with_intercept
from tasks.losses import LOSSES
from tasks.messages import listed
from tasks.models.prediction import scores_to_classes
from tasks.preprocessing import class_weights
from tasks.preprocessing.scaling import scale_columns
from tasks.problem import Dataset, Problem, Split
from tasks.spec import TaskSpec

_SHORT_FIT_EPOCHS = 10  # for the auxiliary logistic fits
_MIN_RECALL = 0.1  # a class with a lower recall on the training rows gets a warning


class SVRGClassifier(ClassifierMixin, BaseEstimator):
    """A linear classifier that minimises mean φ(y⟨a, x⟩) + l2/2·‖x‖² with SVRG, and picks its step length itself.

    More than two classes are fitted one against the rest. Dense and sparse rows give the same model.

    Parameters
    ----------
    loss : {"sigmoid", "logistic", "squared", "hinge"}, default="sigmoid"
        The loss φ. The sigmoid loss is bounded, so wrong labels cannot pull hard on it. It is not convex, and its
        fit starts from a short logistic one. With more than two classes, each one's scores are then rescaled
        to log-odds, so that they can be compared.
    l2 : float, default=1e-4
        The weight λ of the L2 penalty. It applies to the intercept too.
    smoothing : float, default=1.0
        The width of the hinge's rounded corner.
    fit_intercept : bool, default=True
        Whether to add a feature that is always 1.
    scale : bool, default=True
        Fit on scaled features: standardised where they are mostly non-zero and take more than one non-zero
        value, and else divided by their largest size. λ applies to the weights of the scaled features;
        `coef_` is in the original units.
    max_iter : int, default=1000
        The maximum number of epochs. One costs about three passes over the rows.
    tol : float, default=1e-4
        Stop once the gradient's norm is this small. With a convex loss, the objective is then within
        tol²/(2·l2) of its minimum.
    random_state : int, RandomState or None, default=0
        Seeds the order of the samples.
    class_weight : dict, "balanced" or None, default=None
        Each class's weight in the loss. "balanced" makes all classes weigh the same, which keeps the model from
        ignoring a rare one.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels, sorted.
    coef_ : ndarray of shape (1, n_features), or (n_classes, n_features) for more than two classes
        The weights of the features.
    intercept_ : ndarray of shape (1,) or (n_classes,)
        The intercepts, which are 0 without `fit_intercept`.
    n_iter_ : int
        The number of epochs, for the class that took the most.

    Examples
    --------
    >>> from sklearn.datasets import load_breast_cancer
    >>> X, y = load_breast_cancer(return_X_y=True)
    >>> SVRGClassifier().fit(X, y).score(X, y) > 0.98
    True
    """

    _parameter_constraints: ClassVar[dict[str, list[Any]]] = {
        "loss": [StrOptions({name for name, loss in LOSSES.items() if loss.targets == "two classes"})],
        "l2": [Interval(Real, 0, None, closed="left")],
        "smoothing": [Interval(Real, 0, None, closed="neither")],
        "fit_intercept": ["boolean"],
        "scale": ["boolean"],
        "max_iter": [Interval(Integral, 1, None, closed="left")],
        "tol": [Interval(Real, 0, None, closed="left")],
        "random_state": ["random_state"],
        "class_weight": [dict, StrOptions({"balanced"}), None],
    }
    class_weight: Any = None  # for a pickle that lacks it

    def __init__(
        self,
        loss: str = "sigmoid",
        *,
        l2: float = 1e-4,
        smoothing: float = 1.0,
        fit_intercept: bool = True,
        scale: bool = True,
        max_iter: int = 1000,
        tol: float = 1e-4,
        random_state: Any = 0,
        class_weight: Any = None,
    ) -> None:
        self.loss = loss
        self.l2 = l2
        self.smoothing = smoothing
        self.fit_intercept = fit_intercept
        self.scale = scale
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.class_weight = class_weight

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model to the rows of X, which is an array or a sparse matrix, and return it.

        `y` has a label of any type for each row. A row whose `sample_weight` is 2 counts as two rows, and those
        weights multiply the class weights.
        """
        self._validate_params()
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=np.float64)
        check_classification_targets(y)
        rows, y, row_weights = self._weighted_rows(_as_canonical_csr(X), y, sample_weight)
        self.classes_ = np.unique(y)
        feature_count = X.shape[1]
        if len(self.classes_) < 2:
            raise ValueError("y has only one class with any weight, and a classifier needs two or more")
        shift = np.zeros(feature_count)
        divisor = np.ones(feature_count)
        if self.scale:
            rows, shift, divisor = scale_columns(rows, self.fit_intercept, row_weights)
        if self.fit_intercept:
            rows = with_intercept(rows)

        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        # One binary problem, with labels ±1, for each class against the rest. Two classes need only one.
        positives = self.classes_[1:] if len(self.classes_) == 2 else self.classes_
        splits = [Split(rows, 2.0 * (y == label) - 1, weights=row_weights) for label in positives]
        solutions = [self._fit_binary(split, seed) for split in splits]
        weights = np.array([solution.weights for solution in solutions])
        if len(splits) > 1 and not LOSSES[self.loss].is_convex:
            pairs = zip(splits, weights, strict=True)
            weights = np.array([self._rescale_to_log_odds(split, fitted, seed) for split, fitted in pairs])

        # Undo the scaling, so that the model applies to the features in their original units.
        self.coef_ = weights[:, :feature_count] / divisor
        # The intercept is the column after the features. Without that column, the sum is 0.
        self.intercept_ = weights[:, feature_count:].sum(axis=1) - self.coef_ @ shift
        self.n_iter_ = max(1, *(solution.epochs for solution in solutions))
        if not all(solution.converged for solution in solutions):
            message = f"the gradient is still above tol after {self.max_iter} epochs; raise max_iter or l2"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        self._warn_of_classes_given_up(scores_to_classes(rows @ weights.T, 0.0), y)
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """Return the scores of the rows of X.

        With two classes each row has one score, and above 0 means `classes_[1]`. With more, it has one for each class.
        """
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", dtype=np.float64, reset=False)
        scores = X @ self.coef_.T + self.intercept_
        return scores.ravel() if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> np.ndarray:
        """Return the label of each row of X, which is an array or sparse matrix with the features that `fit` saw."""
        scores = self.decision_function(X)
        class_indices = (scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)
        return self.classes_[class_indices]

    @available_if(lambda self: self.loss in LOSSES and LOSSES[self.loss].gives_log_odds)
    def predict_proba(self, X: Any) -> np.ndarray:
        """Return the probability of each of `classes_` for each row of X. Only the logistic loss has this method."""
        scores = self.decision_function(X)
        if scores.ndim == 1:
            return expit(np.column_stack([-scores, scores]))
        probabilities = expit(scores) + np.finfo(float).tiny
        return probabilities / probabilities.sum(axis=1, keepdims=True)

    @available_if(lambda self: hasattr(self, "predict_proba"))
    def predict_log_proba(self, X: Any) -> np.ndarray:
        """Return the logarithm of `predict_proba`. It stays finite where the probability rounds to 0."""
        scores = self.decision_function(X)
        if scores.ndim == 1:
            return log_expit(np.column_stack([-scores, scores]))
        return log_softmax(log_expit(scores), axis=1)

    def __sklearn_tags__(self) -> Tags:
        """Tell scikit-learn that sparse input is accepted."""
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _weighted_rows(
        self, rows: sparse.csr_array, y: np.ndarray, sample_weight: Any
    ) -> tuple[sparse.csr_array, np.ndarray, np.ndarray | None]:
        """Return the rows to fit, their labels, and their weights with mean 1, or None if all weigh the same.

        Equal rows are merged into one with their summed weight, so that repeating a row and weighting it give the
        same model.
        """
        weights = _check_sample_weight(sample_weight, rows, dtype=np.float64, ensure_non_negative=True)
        classes, codes = np.unique(y, return_inverse=True)
        if self.class_weight is not None:
            weights = (
                weights
                * class_weights.resolve_class_weights(self.class_weight, classes.tolist(), codes, weights)[codes]
            )
        if not weights.any():
            raise ValueError("all weights are zero, so no class is left")
        if weights.min() == weights.max() and not class_weights.is_mostly_repeats(rows):
            return rows, y, None
        used = np.flatnonzero(weights)
        kept, weights = class_weights.merge_duplicate_rows(rows[used], codes[used], weights[used])
        return _as_canonical_csr(rows[used[kept]]), y[used[kept]], weights / weights.mean()

    def _warn_of_classes_given_up(self, predicted: np.ndarray, y: np.ndarray) -> None:
        """Warn if the model recognises almost none of a class's training rows. `predicted` holds class indices."""
        codes = np.searchsorted(self.classes_, y)
        recall = np.bincount(codes, predicted == codes) / np.bincount(codes)
        given_up = self.classes_[recall < _MIN_RECALL]
        if len(given_up) and self.class_weight is None:
            message = f"the fit has all but given up the class {listed(given_up.tolist())}, even on the training rows"
            warnings.warn(f'{message}; try class_weight="balanced", with loss="logistic"', stacklevel=3)

    def _fit_binary(self, train: Split, seed: int) -> Solution:
        """Fit one class against the rest. A loss that is not convex starts from a short logistic fit."""
        start = np.zeros(train.features.shape[1])
        if not LOSSES[self.loss].is_convex:
            # Starting from 0, a rare class can get stuck where the loss is flat, with all of its rows misclassified.
            start = self._solve(train, "logistic", self.l2, start, _SHORT_FIT_EPOCHS, seed).weights
        return self._solve(train, self.loss, self.l2, start, self.max_iter, seed)

    def _rescale_to_log_odds(self, train: Split, weights: np.ndarray, seed: int) -> np.ndarray:
        """Return one class's weights, rescaled by Platt's method so that its scores are log-odds.

        The sigmoid loss hardly depends on how large a score is, so the classes' scores could not be compared otherwise.
        """
        scores = train.features @ weights
        spread = scores.std() or 1.0
        columns = [scores / spread, np.full(len(scores), float(self.fit_intercept))]
        calibration = Split(to_csr(np.column_stack(columns)), train.labels, weights=train.weights)
        slope, offset = self._solve(calibration, "logistic", 1e-4, np.zeros(2), _SHORT_FIT_EPOCHS, seed).weights
        weights = weights * slope / spread
        weights[-1] += offset  # the last weight is the intercept; without an intercept, the offset is 0
        return weights

    def _solve(self, train: Split, loss: Any, l2: float, start: np.ndarray, epochs: int, seed: int) -> Solution:
        """Minimise a loss on labels ±1 with the compiled SVRG, from the weights `start`, for at most `epochs`."""
        spec = TaskSpec(name="estimator", data="arrays", loss=loss, smoothing=float(self.smoothing))
        problem = Problem(spec, Dataset(train, None, None, "", "arrays", (-1, 1)))
        with np.errstate(all="ignore"):
            return solve(problem, float(l2), start, int(epochs), float(self.tol), seed)


def _as_canonical_csr(X: Any) -> sparse.csr_array:
    """Return X in CSR form, sorted and without duplicates or stored zeros. Copy only if necessary."""
    if not sparse.issparse(X):
        return to_csr(X)
    if not (X.has_canonical_format and X.data.all()):
        X = X.copy()
        X.sum_duplicates()
        X.eliminate_zeros()
    return csr(X.data, X.indices, X.indptr, X.shape[1])
