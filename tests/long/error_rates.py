"""How often the judge is wrong on drawn scores, with `tunings=auto` and across tasks.

python -m tests.long.error_rates [VERDICTS]     (for each kind of error, shape of scores and number of optimizers)
"""

import itertools
import sys
from concurrent.futures import ProcessPoolExecutor

from scipy.stats import binom

from tests.support.simulated_verdicts import ERRORS, LEVEL, SHAPES, rate


def main(verdicts="10000"):
    cases, count = list(itertools.product(ERRORS, SHAPES, (2, 3, 6))), int(verdicts)
    most = binom.ppf(1 - 0.01 / len(cases), count, LEVEL) / count  # what chance allows at exactly the level
    rates = []
    with ProcessPoolExecutor() as processes:
        for (error, shape, optimizers), found in zip(
            cases, processes.map(rate, *zip(*cases, strict=True), itertools.repeat(count)), strict=True
        ):
            print(f"{error.__name__.replace('_', ' ')}, {shape}, {optimizers} optimizers: {found:.2%}", flush=True)
            rates.append(found)
    return bool(max(rates) > most)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
