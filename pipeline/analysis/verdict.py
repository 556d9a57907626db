"""What a comparison found."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

from pipeline.analysis.outcomes import Scope
from pipeline.analysis.statistics import Estimate

FORMAT_VERSION = 1

Outcome = Literal["better", "faster", "tie", "equivalent", "unclear"]


@dataclass(frozen=True)
class Pair:
    """Two optimizers: seed by seed, or each tuning of one against each of the other.

    Where one is clearly ahead, it is `first`.

    better   `first` is clearly better on the verdict's measure
    faster   both end at the same objective every time, and `first` clearly gets there in fewer passes
    tie      the measure is the same every time, and neither is clearly faster
    equivalent  they clearly differ by less than the margin
    unclear  no clear difference
    """

    first: str
    second: str
    outcome: Outcome
    tested: str  # the measure that the fields below are about: the verdict's, or passes_to_settle
    wins: int
    losses: int
    ties: int
    p_value: float
    level: float  # what `p_value` had to reach, with the number of pairs allowed for
    win_probability: Estimate | None  # None if all are ties
    difference: Estimate  # the median of first minus second

    @property
    def is_clear(self) -> bool:
        return self.outcome in ("better", "faster")

    @property
    def is_level(self) -> bool:
        """Whether the two always end equal."""
        return self.outcome in ("faster", "tie")

    def chance_of(self, name: str) -> Estimate | None:
        """`win_probability` from the side of either optimizer."""
        chance = self.win_probability
        if chance is None or name == self.first:
            return chance
        return Estimate(1 - chance.value, 1 - chance.high, 1 - chance.low)


@dataclass(frozen=True)
class Verdict:
    scope: Scope
    measure: str | None  # None if the optimizers have nothing in common to be judged on
    level: float
    seeds: int
    seeds_needed: int  # with one tuning and fewer seeds, no pair can be called different
    tunings: int
    tunings_needed: int  # nor with several tunings, but fewer than these
    ranking: tuple[str, ...]  # by median, then those without a setting; the order alone proves nothing
    best: str | None  # clearly better or faster than every other optimizer that has a setting
    pairs: tuple[Pair, ...]
    learned_nothing: tuple[str, ...]  # in half of their runs or more; such an optimizer is never the best
    accuracy_differs: bool | None  # None without test data
    leaders: tuple[str | None, ...]  # who has the best median at each of `points`; empty if curves do not compare
    points: tuple[float, ...] = ()  # after the start, in passes, or in steps if the budget is
    sampling: dict[str, str] = field(default_factory=dict)  # the way of each optimizer that draws rows
    lower_test_loss: str | None = None  # one that the first clearly beats on the objective, and that tests better
    margin: float | None = None
    looks: tuple[int, ...] = ()  # with tunings=auto, the tunings at each look that was taken
    in_the_running: tuple[str, ...] = ()  # the first, and those that are not settled against it; empty if all are

    @property
    def has_enough(self) -> bool:
        """Whether a pair could have been called different at all."""
        return self.tunings >= self.tunings_needed if self.scope == "optimizers" else self.seeds >= self.seeds_needed

    def pair(self, one: str, other: str) -> Pair:
        return {frozenset((pair.first, pair.second)): pair for pair in self.pairs}[frozenset((one, other))]

    def as_json(self) -> dict[str, Any]:
        """Plain data for strict JSON: an infinite number, which comes from a diverged run, is None."""
        return {"version": FORMAT_VERSION, **strict(asdict(self))}


@dataclass(frozen=True)
class PooledPair:
    """Like a `Pair`, over the tunings of all tasks."""

    first: str
    second: str
    outcome: str  # better or unclear
    wins: int
    losses: int
    ties: int
    p_value: float
    level: float
    reversed_on: tuple[str, ...] = ()  # the tasks on which `second` is clearly ahead


@dataclass(frozen=True)
class Overall:
    """What a comparison on several tasks found. It is about those tasks."""

    scope: Scope
    level: float
    tasks: tuple[str, ...]
    ranking: tuple[str, ...]  # by mean rank, then those that lack a task
    best: str | None
    pairs: tuple[PooledPair, ...]
    mean_ranks: dict[str, float]
    shared_luck: float  # the correlation between tasks of a tuning's luck

    def as_json(self) -> dict[str, Any]:
        return {"version": FORMAT_VERSION, **strict(asdict(self))}


def strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
