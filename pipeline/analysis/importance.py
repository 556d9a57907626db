"""How much each hyperparameter matters, judged from the trials of a search.

First, a Gaussian process on the trials' ranks decides which hyperparameters have an effect at all. One enters the model
only if it clearly raises the marginal likelihood, given the others. That matters because TPE crowds its good trials
into a small part of every range, even the range of a hyperparameter that has no effect.

The same model is then fitted to the trials' scores, with outliers pulled in so that a few huge values cannot decide the
result. A hyperparameter's importance is its total effect, as in Sobol's indices: the variance of the prediction when it
alone is varied over the values that were tried.
"""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from pipeline.analysis.gaps import CEILING
from pipeline.analysis.metrics import Metric
from pipeline.analysis.outcomes import RunResult
from pipeline.analysis.search_ranges import are_numbers
from tasks.user_code.threads import one_blas_thread

_LEAST_TRIALS = 12
_LEAST_TRIALS_PER_HYPERPARAMETER = 3
_MOST_TRIALS = 200  # a longer study is thinned evenly, since the cost grows with the cube of this
_LENGTH_SCALES = (4.0, 1.5, 0.6, 0.25)  # in quantiles of the tried values, so that 1 spans all of them
_NOISE_RATIOS = (3.0, 1.0, 0.3, 0.1, 0.03, 0.01, 0.003)  # the noise's variance over the signal's
_FIRST_LENGTH_SCALE = 0.6
_FIRST_NOISE_RATIO = 0.3
_LEAST_LOG_LIKELIHOOD_GAIN = 4.0  # that a hyperparameter must bring to enter the model
_LEAST_SHARE = 0.02  # a smaller effect on the ranks is within the error of the model
_MOST_SWEEPS = 5
_EXPLOSION_RATIO = 1e4  # a score has exploded if it is this many times the size of the best and the median
_FENCE = 1.5  # a score is an outlier if it is this many interquartile ranges beyond the quartiles


@dataclass(frozen=True)
class Importances:
    """The importance of each searched hyperparameter."""

    trials: int  # how many distinct trials completed or were pruned
    trials_needed: int
    # By name, largest first. They add up to 1, or are all 0 if no effect stands out from the noise. There are none if
    # the trials are too few, or if fewer than two hyperparameters were searched.
    shares: dict[str, float] = field(default_factory=dict)
    explained: float = 0.0  # the share of the ranks' variance that the model predicts for trials that it has not seen

    @property
    def clear(self) -> list[str]:
        """The hyperparameters that have a clear effect, the most important first."""
        return [name for name, share in self.shares.items() if share]


def estimate_importances(trials: Iterable[RunResult], searched: Sequence[str], score: Metric) -> Importances:
    """Return how much each of the `searched` hyperparameters affects the trials' `score`.

    Trials that diverged or failed are left out, as they have no score. Pruned trials rank below the complete ones.
    A hyperparameter gets credit only for differences among the trials in which it was active.
    """
    usable = [trial for trial in trials if not trial.trajectory.is_unsuccessful]
    distinct = list({(trial.seed, repr(trial.params)): trial for trial in usable}.values())
    needed = max(_LEAST_TRIALS, _LEAST_TRIALS_PER_HYPERPARAMETER * len(searched))
    if len(distinct) < needed or len(searched) < 2:
        return Importances(len(distinct), needed)

    sample = [distinct[index] for index in np.unique(np.linspace(0, len(distinct) - 1, _MOST_TRIALS).astype(int))]
    ranks = _quantiles([_sort_key(trial, score) for trial in sample])
    inputs = {name: _Input.of([trial.params for trial in sample], name) for name in searched}
    if not ranks.std():
        return Importances(len(distinct), needed, dict.fromkeys(searched, 0.0))
    with one_blas_thread():  # more threads are slower on matrices this small, and round differently
        model = _best_model(inputs, _standardized(ranks))
        on_ranks = model.total_effects(_standardized(ranks))
        on_scores = model.total_effects(_standardized(_robust_scores(sample, score, ranks)))
        explained = model.explained_variance()
    least = _LEAST_SHARE * sum(on_ranks.values())
    effects = {name: on_scores[name] if on_ranks.get(name, 0) > least else 0.0 for name in searched}
    total = sum(effects.values()) or 1.0
    shares = {name: effects[name] / total for name in sorted(effects, key=lambda name: -effects[name])}
    return Importances(len(distinct), needed, shares, explained)


def _sort_key(trial: RunResult, score: Metric) -> tuple[bool, float]:
    """Return what orders a trial, best first: its score, or for a pruned trial how far it got."""
    if trial.trajectory.state == "pruned":
        return True, -len(trial.trajectory.positions())
    return False, score.sign * float(score.values([trial])[0])


def _robust_scores(trials: Sequence[RunResult], score: Metric, ranks: np.ndarray) -> np.ndarray:
    """Return the scores, signed so that lower is better, and clipped to Tukey's fences.

    A trial that was pruned, or whose score exploded, gets the worst of the others' scores. If most scores are equal, so
    that there are no fences, the result is the `ranks`.
    """
    values = (score.sign * score.values(trials)).clip(-CEILING, CEILING)
    has_score = (values < CEILING) & [trial.trajectory.state == "complete" for trial in trials]
    if not has_score.any():
        return ranks
    typical_size = np.abs(np.quantile(values[has_score], [0, 0.5], method="lower")).max()
    if typical_size:
        has_score &= values <= _EXPLOSION_RATIO * typical_size
    low, high = np.quantile(values[has_score], [0.25, 0.75])
    if low == high:
        return ranks
    clipped = values.clip(low - _FENCE * (high - low), high + _FENCE * (high - low))
    return np.where(has_score, clipped, clipped[has_score].max())


def _standardized(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / (values.std() or 1.0)


def _quantiles(values: Sequence[Any]) -> np.ndarray:
    """Return each value's rank as a share of their number. Equal values get the mean of their ranks."""
    level_of = {value: level for level, value in enumerate(sorted(set(values)))}
    levels = np.array([level_of[value] for value in values], dtype=int)
    counts = np.bincount(levels)
    return (np.cumsum(counts) - counts / 2)[levels] / len(values)


class _Input(NamedTuple):
    """One hyperparameter, as an input of the Gaussian process."""

    is_active: np.ndarray  # for each trial
    kernels: dict[float, np.ndarray]  # by length scale, how alike each pair of trials is in this hyperparameter

    @classmethod
    def of(cls, trials: Sequence[Mapping[str, Any]], name: str) -> "_Input":
        """Return the input for the hyperparameter `name`. It has no kernels if it never varies."""
        is_active = np.array([name in params for params in trials])
        values = [params[name] for params in trials if name in params]
        if are_numbers(values):
            positions = _quantiles(values)
            distances = np.abs(positions[:, None] - positions)
        else:
            categories = _quantiles([repr(value) for value in values])
            distances = 0.5 * (categories[:, None] != categories)
        if not distances.any():
            return cls(is_active, {})
        # A trial in which it is inactive counts as the average of the others. The hyperparameter then cannot stand in
        # for the choice that switches it on.
        mixture = np.full((len(trials), len(values)), 1 / len(values))
        mixture[is_active] = np.eye(len(values))
        return cls(is_active, {scale: mixture @ _matern(distances / scale) @ mixture.T for scale in _LENGTH_SCALES})


def _matern(distances: np.ndarray) -> np.ndarray:
    """Return the Matérn kernel with ν = 3/2, which suits a function that has a kink at its optimum."""
    scaled = math.sqrt(3) * distances
    return (1 + scaled) * np.exp(-scaled)


class _Model:
    """A Gaussian process whose kernel is the product of the kernels of some hyperparameters.

    Args:
        inputs: all hyperparameters, by name.
        targets: the trials' ranks, with mean 0 and variance 1.
        scales: the length scale of each hyperparameter that the model uses.
        noise: the variance of the noise, as a share of the signal's.
    """

    def __init__(
        self, inputs: Mapping[str, _Input], targets: np.ndarray, scales: Mapping[str, float], noise: float
    ) -> None:
        self._inputs = inputs
        self._targets = targets
        self.scales = scales
        self.noise = noise
        self.evidence = self._log_likelihood() - _LEAST_LOG_LIKELIHOOD_GAIN * len(scales)

    def changed(self, scales: Mapping[str, float], noise: float) -> "_Model":
        """Return the model of the same trials with these length scales and this noise."""
        if (scales, noise) == (self.scales, self.noise):
            return self
        return _Model(self._inputs, self._targets, scales, noise)

    def total_effects(self, results: np.ndarray) -> dict[str, float]:
        """Return how much a prediction of the trials' `results` varies as each hyperparameter alone is varied."""
        weights = np.linalg.solve(self._covariance(), results)
        effects = {}
        for name, scale in self.scales.items():
            is_active, kernels = self._inputs[name]
            others = self._kernel(self.scales.keys() - {name})
            # At [i, j] is the prediction for trial i, if it had trial j's value of this hyperparameter.
            predictions = (others[is_active] * weights) @ kernels[scale][is_active].T
            effects[name] = float(predictions.var(axis=1).sum()) / len(weights)
        return effects

    def explained_variance(self) -> float:
        """Return the R² of leave-one-out cross-validation, or 0 if that is negative."""
        precision = np.linalg.inv(self._covariance())
        errors = precision @ self._targets / precision.diagonal()
        return max(0.0, 1 - float(np.mean(errors**2)))

    def _log_likelihood(self) -> float:
        """Return the log marginal likelihood, up to a constant, at the signal's most likely variance."""
        factor = cholesky(self._covariance(), lower=True, check_finite=False)
        whitened = solve_triangular(factor, self._targets, lower=True, check_finite=False)
        return -len(whitened) / 2 * math.log(whitened @ whitened) - float(np.log(factor.diagonal()).sum())

    def _covariance(self) -> np.ndarray:
        return self._kernel(self.scales) + self.noise * np.eye(len(self._targets))

    def _kernel(self, names: Iterable[str]) -> np.ndarray:
        """Return the product of these hyperparameters' kernels."""
        product = np.ones((len(self._targets), len(self._targets)))
        for name in sorted(names):
            product *= self._inputs[name].kernels[self.scales[name]]
        return product


def _best_model(inputs: Mapping[str, _Input], targets: np.ndarray) -> _Model:
    """Return the model with the most evidence that coordinate ascent finds from three starts.

    The starts have no hyperparameter, the best pair, and all. The last two find those that matter only together. The
    first two avoid the local optima in which some irrelevant ones stand in for one that matters.
    """

    def start_with(names: Iterable[str]) -> _Model:
        return _Model(inputs, targets, dict.fromkeys(names, _FIRST_LENGTH_SCALE), _FIRST_NOISE_RATIO)

    varied = [name for name in inputs if inputs[name].kernels]
    starts = [start_with([]), start_with(varied)]
    if len(varied) > 2:
        starts.append(_most_evident(map(start_with, itertools.combinations(varied, 2))))
    return _most_evident(_ascend(start, varied) for start in starts)


def _ascend(model: _Model, names: Sequence[str]) -> _Model:
    """Improve a model by adding, dropping or rescaling one of these hyperparameters at a time, while that helps."""
    for _ in range(_MOST_SWEEPS):
        before = model
        for name in names:
            without = {other: scale for other, scale in model.scales.items() if other != name}
            options = [without, *(without | {name: scale} for scale in _LENGTH_SCALES)]
            model = _most_evident([model, *(model.changed(scales, model.noise) for scales in options)])
        if model.scales:
            model = _most_evident([model, *(model.changed(model.scales, noise) for noise in _NOISE_RATIOS)])
        if model is before:
            break
    return model


def _most_evident(models: Iterable[_Model]) -> _Model:
    """Return the model with the most evidence, or the first of those that tie."""
    return max(models, key=lambda model: model.evidence)
