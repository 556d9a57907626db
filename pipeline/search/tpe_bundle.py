"""A bundle from Optuna's TPE estimators, without the study around them.

`TPESampler` reads and sorts all trials again for each proposal. This draws the same numbers from the same private
class. `asking.py` goes back to the sampler if that class changes, and the tests hold the two to the same answers.
"""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from optuna.distributions import BaseDistribution

_CANDIDATES, _STARTUP_TRIALS = 24, 10  # TPESampler's defaults


def propose(
    ranked: Sequence[dict[str, Any]],
    distributions: dict[str, BaseDistribution],
    shared: Collection[str],
    count: int,
    seed: int,
) -> list[dict[str, Any]] | None:
    """None where the sampler would do anything unusual."""
    from optuna.samplers._tpe.parzen_estimator import _ParzenEstimator, _ParzenEstimatorParameters
    from optuna.samplers._tpe.sampler import default_gamma, default_weights

    everything, free = sorted(distributions), sorted(distributions.keys() - set(shared))
    if len(ranked) < _STARTUP_TRIALS or (count > 1 and not free) or any(d.single() for d in distributions.values()):
        return None
    settings = _ParzenEstimatorParameters(1.0, True, False, default_weights, True)
    seen = {name: [each.to_internal_repr(point[name]) for point in ranked] for name, each in distributions.items()}
    random, good = np.random.RandomState(seed), default_gamma(len(ranked))
    points: list[dict[str, Any]] = []

    def estimator(names: list[str], trials: slice) -> Any:
        observed = {name: np.array(seen[name][trials]) for name in names}
        return _ParzenEstimator(observed, {name: distributions[name] for name in names}, settings)

    for names, wanted in ((everything, 1), (free, count - 1))[: min(count, 2)]:
        of_good = estimator(names, slice(good))
        draws = [of_good.sample(random, _CANDIDATES) for _ in range(wanted)]
        together = {name: np.concatenate([each[name] for each in draws]) for name in names}
        for drawn, likelihood in zip(draws, np.split(of_good.log_pdf(together), wanted), strict=True):
            best = np.argmax(likelihood - estimator(names, slice(good, None)).log_pdf(drawn))
            point = {name: distributions[name].to_external_repr(drawn[name][best].item()) for name in names}
            for name in names:  # a proposal counts as bad until its result is known, which spreads a bundle out
                seen[name].append(distributions[name].to_internal_repr(point[name]))
                if not distributions[name]._contains(seen[name][-1]):
                    return None
            points.append((points[0] if points else {}) | point)
    return points
