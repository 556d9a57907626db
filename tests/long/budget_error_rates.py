"""How often a comparison at five budgets names a false winner, and how often a speed-up's interval holds the truth.

python -m tests.long.budget_error_rates [REPEATS]     (for each case; each repeat gives five intervals)

Verdicts on two optimizers are cheap and come closest to the level, so they are repeated ten times as often.
"""

import itertools
import sys
from concurrent.futures import ProcessPoolExecutor

from scipy.stats import binom

from tests.support.simulated_budgets import CURVES, SPREADS, coverage, false_winner_rate
from tests.support.simulated_verdicts import LEVEL, SHAPES

TRUE_RATIOS = (0.5, 1.0, 1.5)  # the last lies between the measured budgets
DIVERGING = 0.1


def main(repeats="200"):
    count = int(repeats)
    winner_cases = [
        (shape, optimizers, is_auto, count * factor)
        for shape in SHAPES
        for optimizers, factor in ((2, 10), (6, 1))
        for is_auto in (False, True)
    ]
    interval_cases = [(*case, False, count, 0.0) for case in itertools.product(CURVES, SPREADS, TRUE_RATIOS)]
    # The stopping of tunings=auto matters most where the two are equal.
    interval_cases += [(curve, "noisy baseline", 1.0, True, count, 0.0) for curve in CURVES]
    interval_cases += [(curve, "much noise", 1.0, False, count, DIVERGING) for curve in CURVES]

    def is_too_often(rate, tries):
        """Return whether chance cannot explain an error rate, if the true one is exactly the level."""
        return rate > binom.ppf(1 - 0.01 / (len(winner_cases) + len(interval_cases)), tries, LEVEL) / tries

    errors = []
    with ProcessPoolExecutor() as processes:
        rates = processes.map(false_winner_rate, *zip(*winner_cases, strict=True))
        for (shape, optimizers, is_auto, verdicts), rate in zip(winner_cases, rates, strict=True):
            print(f"false winners, {shape}, {optimizers} optimizers{', auto' * is_auto}: {rate:.1%}", flush=True)
            errors.append(is_too_often(rate, verdicts))
        shares = processes.map(coverage, *zip(*interval_cases, strict=True))
        for (curve, spread, ratio, is_auto, _, diverging), share in zip(interval_cases, shares, strict=True):
            case = f"{curve}, {spread}, speed-up {ratio:g}{', auto' * is_auto}{', some diverge' * bool(diverging)}"
            print(f"coverage, {case}: {share:.1%}", flush=True)
            errors.append(is_too_often(1 - share, count))
    return any(errors)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
