"""The records of what a comparison found. Their fields are the keys of the verdict in result.json."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

from pipeline.analysis.outcomes import Scope
from pipeline.analysis.statistics import Estimate

FORMAT_VERSION = 1

Outcome = Literal["better", "faster", "tie", "equivalent", "unclear"]
# Why a task says nothing about the order of the optimizers.
Exclusion = Literal["no_metric", "no_result", "learned_nothing", "self_seeded"]


@dataclass(frozen=True)
class Pair:
    """The test of two optimizers: seed by seed, or each tuning of one against each tuning of the other.

    If one is clearly (that is, significantly) ahead, it is `first`. The outcomes are:

    better      `first` is clearly better on the verdict's metric
    faster      both end at the same objective every time, and `first` clearly gets there in fewer passes
    tie         the metric is the same every time, and neither is clearly faster
    equivalent  they clearly differ by less than the equivalence margin
    unclear     no clear difference
    """

    first: str
    second: str
    outcome: Outcome
    tested: str  # the metric that the fields below are about: the verdict's, or passes_to_settle
    wins: int  # of `first`
    losses: int
    ties: int
    p_value: float
    level: float  # the threshold for `p_value`, after the correction for multiple comparisons
    win_probability: Estimate | None  # of `first`; None if all are ties
    difference: Estimate  # the median of first minus second

    @property
    def is_clear(self) -> bool:
        """Whether `first` is significantly better or faster."""
        return self.outcome in ("better", "faster")

    @property
    def is_tied(self) -> bool:
        """Whether the two optimizers always end at the same value, even if one of them gets there faster."""
        return self.outcome in ("faster", "tie")

    def win_probability_of(self, name: str) -> Estimate | None:
        """Return the chance that the named optimizer, either of the two, beats the other."""
        chance = self.win_probability
        if chance is None or name == self.first:
            return chance
        return Estimate(1 - chance.value, 1 - chance.high, 1 - chance.low)


@dataclass(frozen=True)
class Verdict:
    """What a comparison on one task found."""

    scope: Scope
    measure: str | None  # the deciding metric's name; None if the optimizers have no metric in common
    level: float  # the family-wise error rate
    seeds: int  # the fresh seeds that all optimizers share
    seeds_needed: int  # with one tuning and fewer seeds than these, no pair can be called different
    tunings: int
    tunings_needed: int  # with several tunings but fewer than these, no pair can be called different
    ranking: tuple[str, ...]  # by median, then those without a result; the order alone proves nothing
    best: str | None  # clearly better or faster than every other optimizer that has a result
    pairs: tuple[Pair, ...]
    learned_nothing: tuple[str, ...]  # in half of their runs or more; such an optimizer is never the best
    accuracy_differs: bool | None  # whether some pair clearly differs in test accuracy; None if it was not tested
    leaders: tuple[str | None, ...]  # who alone has the best median at each of `points`; empty if none compare
    points: tuple[float, ...] = ()  # the evaluation points after the start, in the budget's unit
    sampling: dict[str, str] = field(default_factory=dict)  # how each optimizer that draws rows draws them
    lower_test_loss: str | None = None  # one that the leader clearly beats on the objective, yet has a lower test loss
    margin: float | None = None  # the equivalence margin
    looks: tuple[int, ...] = ()  # with tunings=auto, the number of tunings at each interim analysis that was made
    in_the_running: tuple[str, ...] = ()  # the leader and those still undecided against it; empty if there are none
    # The global generators that a user's loop seeded itself. If there are any, no pair is tested and none is best.
    self_seeded: tuple[str, ...] = ()
    identical_runs: tuple[str, ...] = ()  # the optimizers whose runs were the same on different seeds
    has_error_rate: bool = True  # whether `level` bounds the chance of a false winner; not if seeds changed nothing

    @property
    def has_enough_samples(self) -> bool:
        """Whether there are enough tunings or seeds for any pair to be called different."""
        if self.scope == "optimizers":
            return self.tunings >= self.tunings_needed
        return self.seeds >= self.seeds_needed

    def pair(self, one: str, other: str) -> Pair:
        """Return the test of two optimizers, which may be named in either order."""
        by_names = {frozenset((pair.first, pair.second)): pair for pair in self.pairs}
        return by_names[frozenset((one, other))]

    def as_json(self) -> dict[str, Any]:
        """Return plain data for strict JSON. An infinite number, which comes from a diverged run, becomes None."""
        return {"version": FORMAT_VERSION, **strict_json(asdict(self))}


@dataclass(frozen=True)
class PooledPair:
    """The test of two optimizers over all tasks. The fields mean what they do in `Pair`."""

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
    """What a comparison on several tasks found. It holds for those tasks, and not for tasks in general."""

    scope: Scope
    level: float  # the family-wise error rate
    tasks: tuple[str, ...]  # those that are ranked and pooled
    ranking: tuple[str, ...]  # by mean rank, then the optimizers that lack a task
    best: str | None  # clearly better than every other ranked optimizer
    pairs: tuple[PooledPair, ...]
    mean_ranks: dict[str, float]
    shared_luck: float  # the correlation between tasks: of a tuning's rank on one with its rank on another
    left_out: dict[str, Exclusion] = field(default_factory=dict)  # the other tasks, each with the reason
    # If the tunings (or with one tuning, the seeds) are too few for any pair to be called different, how many on each
    # task would do. None if they are enough.
    samples_needed: int | None = None
    identical_runs: tuple[str, ...] = ()  # the pooled tasks on which the seeds changed nothing for some optimizer
    has_error_rate: bool = True  # whether the verdicts of all pooled tasks have one

    def as_json(self) -> dict[str, Any]:
        """Return plain data for strict JSON."""
        return {"version": FORMAT_VERSION, **strict_json(asdict(self))}


def strict_json(value: Any) -> Any:
    """Return nested data with lists for tuples, and None for the infinities and NaN that strict JSON lacks."""
    if isinstance(value, dict):
        return {key: strict_json(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [strict_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
