"""Compare a loop's optimizer with its twin on a maximized metric at its best point, and count the winners.

python -m tests.long.twins_at_best [SEEDS] [MODE]

The loop's score is noisy, and falls after a peak. Without MODE, each comparison runs in full, with Optuna's search, the
confirmation rounds and a worker process, but without a report. `simulated` runs the loop, the ranking and the verdict
alone, and so can take many more seeds.
"""

import functools
import sys

from pipeline.analysis.judging import judge
from tests.long.twins import verdicts_in_one_session
from tests.support.metric_loops import overfitting, simulated_comparison

LEVEL = 0.05
NOISE = 0.05  # enough to move the best point from seed to seed
TWINS = ("a", "twin")
SEARCH = ("search.metric=val_score", "search.direction=maximize", "search.reduce=best", "search.trials=3")
# Four tunings are the fewest that can name a winner. One seed is enough for the runs that the verdict does not use.
SIZE = ("tunings=4", "seeds=1", "workers=1")


def verdicts_in_full(seeds):
    """Yield the verdict of a whole comparison for each root seed."""
    loop = {"_target_": "tests.support.metric_loops.overfitting", "noise": NOISE}
    return verdicts_in_one_session(loop, [*SEARCH, *SIZE], seeds)


def simulated_verdicts(seeds):
    """Yield the verdict of a simulated comparison for each seed."""
    loop = functools.partial(overfitting, noise=NOISE)
    for seed in range(seeds):
        yield judge(simulated_comparison(TWINS, seed, loop=loop))


def count_winners(verdicts):
    """Return how many of the verdicts name a winner, after checking that each of them could have."""
    winners = 0
    for verdict in verdicts:
        assert (verdict.measure, verdict.has_enough_samples, verdict.has_error_rate) == ("test_score", True, True)
        winners += verdict.best is not None
    return winners


def main(seeds=200, mode=None):
    seeds = int(seeds)
    winners = count_winners(simulated_verdicts(seeds) if mode == "simulated" else verdicts_in_full(seeds))
    print(f"A false winner was named in {winners} of {seeds} comparisons ({winners / seeds:.1%})")
    return winners / seeds > LEVEL


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
