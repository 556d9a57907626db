"""The seeds that follow from a root seed. Each purpose has a range of its own, so no seed serves two."""

import itertools
from collections.abc import Iterator
from typing import Literal, get_args

import numpy as np

from tasks.spec import TaskSpec

# tuning        of a comparison's further tunings
# confirmation  on which a study's finalists race
# check         fresh ones for the setting that wins that race
# final         on which the settings of several tunings race
# fresh         for the setting that a comparison recommends
Purpose = Literal["fresh", "tuning", "confirmation", "check", "final"]
_RANGE = 10**9  # of the first seed of a purpose; a list runs on from it
_SMALLER_FOR_LOOPS = 5
_STARTS = dict(zip(get_args(Purpose), range(0, 10 * _RANGE, 2 * _RANGE), strict=True))


def seeds_for(purpose: Purpose, root: int, count: int, task: TaskSpec | None = None) -> list[int]:
    """The root is never among them. A longer list begins with the shorter one."""
    return list(itertools.islice(stream_of(purpose, root, task), count))


def stream_of(purpose: Purpose, root: int, task: TaskSpec | None = None) -> Iterator[int]:
    """A loop's stay under 2³¹, as it hands them to libraries that take no more."""
    scale = _SMALLER_FOR_LOOPS if task and task.loop else 1
    first = _STARTS[purpose] // scale + int(np.random.SeedSequence(root).generate_state(1)[0]) % (_RANGE // scale)
    return (seed for seed in itertools.count(first) if seed != root)
