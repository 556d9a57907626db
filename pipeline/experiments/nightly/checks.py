"""Tonight against the baseline."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.stats import fisher_exact, mannwhitneyu

from pipeline.experiments.nightly.baseline import CaseResults, OptimizerResults, Results, Sample
from pipeline.experiments.nightly.suite import Effects, Suite
from tasks.errors import InputError

Outcome = Literal["regression", "improvement", "unchanged"]
BUDGET = "gradients computed"
# A ratio to the calibration moves by this much more between kinds of processor.
_OTHER_PROCESSOR = 1.25


@dataclass(frozen=True)
class Check:
    case: str
    subject: str  # an optimizer, a pair of them or an operation
    measure: str
    outcome: Outcome
    change: str
    command: str = ""  # that shows a regression

    @property
    def sentence(self) -> str:
        return f"{self.case}, {self.subject}: {self.measure} {self.change}"


@dataclass(frozen=True)
class _Quality:
    field: str
    label: str
    tolerated: Callable[[np.ndarray, Effects], np.ndarray]  # the worst that is as good as these values
    sign: int = 1  # makes lower better

    def of(self, results: OptimizerResults) -> np.ndarray:
        sample: Sample = getattr(results, self.field)
        return np.array([math.inf if value is None else self.sign * value for value in sample])


_OBJECTIVE = _Quality("objective", "tuned objective", lambda v, e: v + e.objective * np.abs(v))
FIXED = _Quality("fixed_objective", "objective at the baseline's settings", _OBJECTIVE.tolerated)
_QUALITIES = (
    _OBJECTIVE,
    FIXED,
    _Quality("passes_to_target", "passes to the target", lambda v, e: v * (1 + e.passes)),
    _Quality("test_accuracy", "test accuracy", lambda v, e: v + e.accuracy, sign=-1),
    _Quality("diverged_trials", "share of diverged trials", lambda v, e: v + e.diverged),
)


def level_per_test(suite: Suite) -> float:
    """Bonferroni's share. A reversed ranking needs one more test for each pair."""
    counts = [len(case.optimizers) for case in suite.cases.values()]
    return suite.level / sum(count * (len(_QUALITIES) + 1) + math.comb(count, 2) for count in counts)


def check_power(suite: Suite, baseline_repeats: int) -> None:
    """With too few repeats, not even the worst night could fail."""
    if 1 / math.comb(suite.repeats + baseline_repeats, suite.repeats) > level_per_test(suite):
        needed = next(n for n in itertools.count(1) if 1 / math.comb(2 * n, n) <= level_per_test(suite))
        raise InputError(
            f"{suite.repeats} repeats against the baseline's {baseline_repeats} are too few to show any "
            f"regression; give both suite.repeats={needed} or more"
        )


def judge(suite: Suite, before: Results, now: Results) -> list[Check]:
    level = level_per_test(suite)
    slowdown = suite.effects.slowdown * (1 if now.processor == before.processor else _OTHER_PROCESSOR)

    def is_worse(quality: _Quality, one: OptimizerResults, than: OptimizerResults) -> bool:
        """An exact one-sided Mann-Whitney test that `one` is worse by more than the smallest effect."""
        ours = quality.of(one)
        limits = quality.tolerated(quality.of(than), suite.effects)
        return bool(mannwhitneyu(ours, limits, alternative="greater", method="exact").pvalue <= level)

    checks: list[Check] = []
    for name, case in now.cases.items():
        old = before.cases[name]
        for optimizer, ours in case.optimizers.items():
            theirs = old.optimizers[optimizer]
            for quality in _QUALITIES:
                if len(quality.of(ours)) and len(quality.of(theirs)):
                    outcome = _outcome(is_worse(quality, ours, theirs), is_worse(quality, theirs, ours))
                    checks.append(Check(name, optimizer, quality.label, outcome, _change(quality, theirs, ours)))
            checks.append(_divergence(name, optimizer, theirs, ours, level))
            checks += [_budget(name, optimizer, theirs, ours)] if ours.budget_used else []
        for first, second in itertools.permutations(case.optimizers, 2):
            if is_worse(_OBJECTIVE, old.optimizers[second], old.optimizers[first]):
                reversed_ = is_worse(_OBJECTIVE, case.optimizers[first], case.optimizers[second])
                change = f"was clearly ahead of {second}, and is {'now' if reversed_ else 'not'} clearly behind"
                checks.append(Check(name, first, f"rank against {second}", _outcome(reversed_, False), change))
        checks += _speeds(name, old, case, slowdown)
    return checks


def _outcome(worse: bool, better: bool) -> Outcome:
    return "regression" if worse else "improvement" if better else "unchanged"


def _change(quality: _Quality, before: OptimizerResults, now: OptimizerResults) -> str:
    old, new = (quality.sign * float(np.median(quality.of(each))) for each in (before, now))
    by = f", {new - old:+.2g}" if math.isfinite(new - old) else ""
    return f"went from {old:.7g} to {new:.7g} (medians{by})".replace("inf", "∞")


def _divergence(case: str, optimizer: str, before: OptimizerResults, now: OptimizerResults, level: float) -> Check:
    runs = [each.objective + each.fixed_objective for each in (now, before)]
    table = [[sample.count(None), len(sample) - sample.count(None)] for sample in runs]
    worse, better = (fisher_exact(table, alternative=side).pvalue <= level for side in ("greater", "less"))
    change = f"went from {table[1][0]} of {len(runs[1])} to {table[0][0]} of {len(runs[0])}"
    return Check(case, optimizer, "diverged runs", _outcome(worse, better), change)


def _budget(case: str, optimizer: str, before: OptimizerResults, now: OptimizerResults) -> Check:
    change = f"went from {before.budget_used:.1%} to {now.budget_used:.1%} of the budget"
    return Check(case, optimizer, BUDGET, _outcome(now.budget_used > 1, False), change)


def _speeds(case: str, before: CaseResults, now: CaseResults, slowdown: float) -> Iterator[Check]:
    for operation, factor in slowdowns(before, now).items():
        outcome = _outcome(factor >= slowdown, factor <= 1 / slowdown)
        yield Check(case, operation, "time", outcome, f"is {factor:.2f} times the baseline's, after calibration")


def slowdowns(before: CaseResults, now: CaseResults) -> dict[str, float]:
    return {
        operation: seconds / before.relative_seconds[operation]
        for operation, seconds in now.relative_seconds.items()
        if before.relative_seconds.get(operation)
    }
