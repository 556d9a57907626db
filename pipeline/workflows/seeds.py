"""The seeds that follow from the user's seed, the root. Each purpose has a separate range, so no seed serves two."""

import itertools
from collections.abc import Iterator
from typing import Literal, get_args

import numpy as np

from tasks.spec import TaskSpec

# fresh         for the runs of the hyperparameters that a comparison recommends
# tuning        for a comparison's further tunings of an optimizer
# confirmation  for the confirmation rounds among a study's finalists
# check         the fresh seeds for the hyperparameters that one study selects
# final         for the confirmation rounds among the selections of several tunings
# Their order sets their ranges, and so must not change.
Purpose = Literal["fresh", "tuning", "confirmation", "check", "final"]

# A purpose's first seed lies within this distance of its range's start. The others count up from it, so ranges start
# twice as far apart.
_FIRST_SEED_SPAN = 10**9
_RANGE_STARTS = {purpose: index * 2 * _FIRST_SEED_SPAN for index, purpose in enumerate(get_args(Purpose))}
# This keeps the seeds of a user's loop under 2³¹, as the loop may pass them to libraries that accept no larger ones.
_DIVISOR_FOR_LOOPS = 5


def seeds_for(purpose: Purpose, root: int, count: int, task: TaskSpec | None = None) -> list[int]:
    """Return the first `count` seeds for a purpose, derived from the user's seed `root`.

    Asking for more seeds later only appends to the list, so stored runs on the earlier ones can be reused.
    """
    return list(itertools.islice(seed_stream(purpose, root, task), count))


def seed_stream(purpose: Purpose, root: int, task: TaskSpec | None = None) -> Iterator[int]:
    """Return the endless sequence of seeds for a purpose, derived from the user's seed `root`.

    Each purpose has its own range of integers, so that no seed serves two purposes. The seeds count up from an offset
    in that range, which is a hash of `root`, and skip `root` itself.

    For a user's training loop, the ranges are scaled down so that every seed is below 2³¹. The loop may pass its seed
    to a library that accepts no larger one.
    """
    divisor = _DIVISOR_FOR_LOOPS if task and task.loop else 1
    offset = int(np.random.SeedSequence(root).generate_state(1)[0]) % (_FIRST_SEED_SPAN // divisor)
    first = _RANGE_STARTS[purpose] // divisor + offset
    return (seed for seed in itertools.count(first) if seed != root)
