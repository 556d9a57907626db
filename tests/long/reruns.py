"""Count how often a study with 2% noise is set aside without a change, and how often a change of 30% is missed.

python -m tests.long.reruns [RERUNS] [KINDS]    by the whole command, for so many of the 24 kinds of noise
python -m tests.long.reruns simulate [COUNT] [REPEATS]    by the decision on one check run, with so many repeats at most
"""

import collections
import shutil
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from pipeline.analysis.noise import MOST_REPEATS
from tests.support.changing_loops import tune_noisy
from tests.support.simulated_checks import KINDS, findings

FACTORS = (0.7, 1.3)
_SPREAD_KINDS = [KINDS[7 * index % len(KINDS)] for index in range(len(KINDS))]  # so that the first few differ much


def errors_of_commands(reruns, noise):
    """Return how many reruns lost the study, and how many reruns after a change kept it."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        study = tune_noisy(folder, noise, 1.0).result["study"]
        lost = sum(tune_noisy(folder, noise, 1.0).result["study"] != study for _ in range(reruns))
        missed = 0
        for index in range(reruns):
            for later_study in folder.glob(f"mlruns/studies/{study}-*"):
                shutil.rmtree(later_study)
            missed += tune_noisy(folder, noise, FACTORS[index % 2]).result["study"] == study
    print(f"{noise}: lost in {lost} of {reruns} reruns, and kept after {missed} of {reruns} changes", flush=True)
    return lost + missed


def by_commands(reruns=20, kinds=4):
    with ProcessPoolExecutor() as processes:
        return any(list(processes.map(partial(errors_of_commands, int(reruns)), _SPREAD_KINDS[: int(kinds)])))


def simulate(count=2000, repeats=MOST_REPEATS):
    unchanged = collections.Counter()
    changed = collections.Counter()
    for seed, noise in enumerate(KINDS):
        unchanged += findings(noise, 1.0, int(count), int(repeats), seed)
        for factor in FACTORS:
            changed += findings(noise, factor, int(count) // 8, int(repeats), seed)
    print(f"Unchanged: {dict(unchanged)}. Changed by 30%: {dict(changed)}")
    return unchanged["changed"] + changed["noise"] > 1e-3 * unchanged.total()


if __name__ == "__main__":
    sys.exit(simulate(*sys.argv[2:]) if sys.argv[1:2] == ["simulate"] else by_commands(*sys.argv[1:]))
