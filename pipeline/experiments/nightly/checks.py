"""The checks of a nightly sweep's results against the baseline."""

import itertools
import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.stats import fisher_exact, mannwhitneyu

from pipeline.experiments.nightly.baseline import CaseResults, OptimizerResults, Sample, SuiteResults
from pipeline.experiments.nightly.suite import Effects, Suite
from tasks.errors import InputError

CheckOutcome = Literal["regression", "improvement", "unchanged", "not judged"]
BUDGET_LABEL = "gradients computed"
# A time in units of the calibration workload varies by this further factor between kinds of processor.
_OTHER_PROCESSOR_ALLOWANCE = 1.25


@dataclass(frozen=True)
class Check:
    """One comparison with the baseline. Its fields are the keys of an entry under `checks` in result.json."""

    case: str
    subject: str  # an optimizer, or an operation that was timed
    measure: str  # the label of the metric that was compared
    outcome: CheckOutcome
    change: str  # how the metric changed, in words
    command: str = ""  # for a regression, a command line that shows it

    @property
    def sentence(self) -> str:
        """The check as one line of a report."""
        return f"{self.case}, {self.subject}: {self.measure} {self.change}"


@dataclass(frozen=True)
class _QualityMetric:
    """A metric with one value per repeat, which is compared with the baseline by a rank-sum test."""

    field: str  # of `OptimizerResults`
    label: str
    worst_tolerated: Callable[[np.ndarray, Effects], np.ndarray]  # from signed values to the worst that count as equal
    sign: int = 1  # -1 if higher is better

    def losses(self, results: OptimizerResults) -> np.ndarray:
        """Return the metric's value for each repeated tuning, signed so that lower is better.

        A missing value, from a run that diverged or missed its target, becomes infinity.
        """
        sample: Sample = getattr(results, self.field)
        return np.array([math.inf if value is None else self.sign * value for value in sample])

    def median(self, results: OptimizerResults) -> float:
        """Return the median over the repeats, with the metric's usual sign."""
        return self.sign * float(np.median(self.losses(results)))


AT_FIXED_HYPERPARAMETERS = "at the baseline's settings"  # the end of the label of that check
_OTHER_QUALITY_METRICS = (
    _QualityMetric("passes_to_target", "passes to the target", lambda losses, effects: losses * (1 + effects.passes)),
    _QualityMetric("test_accuracy", "test accuracy", lambda losses, effects: losses + effects.accuracy, sign=-1),
    _QualityMetric("diverged_trials", "share of diverged trials", lambda losses, effects: losses + effects.diverged),
)


def _tuned_metrics(results: OptimizerResults) -> tuple[_QualityMetric, _QualityMetric]:
    """Return the metric that was tuned on twice: for the tunings' winners, and for the baseline's hyperparameters."""
    sign = -1 if results.direction == "maximize" else 1

    def worst_tolerated(losses: np.ndarray, effects: Effects) -> np.ndarray:
        return losses + effects.objective * np.abs(losses)

    return (
        _QualityMetric("objective", f"tuned {results.metric}", worst_tolerated, sign),
        _QualityMetric("fixed_objective", f"{results.metric} {AT_FIXED_HYPERPARAMETERS}", worst_tolerated, sign),
    )


def level_per_test(suite: Suite) -> float:
    """Return the significance level for each test of a nightly sweep: the suite's level over the number of tests.

    This is the Bonferroni correction. A suite has cases (tasks), each with several optimizers.
    """
    tests_per_optimizer = len(_OTHER_QUALITY_METRICS) + 3  # two on the tuned metric, and one on the diverged runs
    tests = 0
    for case in suite.cases.values():
        optimizers = len(case.optimizers)
        pairs = math.comb(optimizers, 2)  # each is tested for a reversed ranking
        tests += optimizers * tests_per_optimizer + pairs
    return suite.level / tests


def check_power(suite: Suite, baseline_repeats: int) -> None:
    """Raise an InputError if there are too few repeated tunings for any result to count as a regression.

    The rank-sum test compares `suite.repeats` values with `baseline_repeats` values. Its p-value is smallest when every
    new value is worse than every old one, and even that must reach the significance level.
    """
    level = level_per_test(suite)
    smallest_p_value = 1 / math.comb(suite.repeats + baseline_repeats, suite.repeats)
    if smallest_p_value > level:
        needed = next(n for n in itertools.count(1) if 1 / math.comb(2 * n, n) <= level)
        raise InputError(
            f"{suite.repeats} repeats against the baseline's {baseline_repeats} are too few to show any "
            f"regression; give both suite.repeats={needed} or more"
        )


def compare_with_baseline(
    suite: Suite, before: SuiteResults, now: SuiteResults, badly_calibrated: Collection[str] = ()
) -> list[Check]:
    """Return every check of the results `now` against the baseline `before`, whatever its outcome.

    Times are measured relative to a fixed calibration workload. `badly_calibrated` names the cases (tasks) for which
    that workload may have run slowly, which would make their relative times too short.
    """
    slowdown_limit = suite.effects.slowdown
    if now.processor != before.processor:
        # Even relative to the calibration workload, times vary between kinds of processor.
        slowdown_limit *= _OTHER_PROCESSOR_ALLOWANCE

    checks: list[Check] = []
    for name, case in now.cases.items():
        baseline_case = before.cases[name]
        for optimizer, results in case.optimizers.items():
            checks += _optimizer_checks(suite, name, optimizer, baseline_case.optimizers[optimizer], results)
        checks += _ranking_checks(suite, name, baseline_case, case)
        checks += _speed_checks(name, baseline_case, case, slowdown_limit, is_calibrated=name not in badly_calibrated)
    return checks


def slowdowns(before: CaseResults, now: CaseResults) -> dict[str, float]:
    """Return how many times longer each timed operation takes now than in the baseline `before`.

    Both times are relative to a calibration workload. Operations that the baseline did not time are left out.
    """
    return {
        operation: seconds / before.relative_seconds[operation]
        for operation, seconds in now.relative_seconds.items()
        if before.relative_seconds.get(operation)
    }


def _is_worse(suite: Suite, metric: _QualityMetric, results: OptimizerResults, than: OptimizerResults) -> bool:
    """Return whether `results` are significantly worse than the results `than`, by more than the suite tolerates.

    The values of `than` are first made worse by the tolerance in `suite.effects`. The two samples are then compared by
    an exact one-sided Mann-Whitney test.
    """
    tolerated = metric.worst_tolerated(metric.losses(than), suite.effects)
    test = mannwhitneyu(metric.losses(results), tolerated, alternative="greater", method="exact")
    return bool(test.pvalue <= level_per_test(suite))


def _outcome(*, is_worse: bool, is_better: bool = False) -> CheckOutcome:
    if is_worse:
        return "regression"
    return "improvement" if is_better else "unchanged"


def _optimizer_checks(
    suite: Suite, case: str, optimizer: str, before: OptimizerResults, now: OptimizerResults
) -> Iterator[Check]:
    """Yield the checks of one optimizer's results `now` against its results in the baseline, `before`.

    They cover each quality metric that both results have, the number of diverged runs, and the use of the budget.
    """
    for metric in (*_tuned_metrics(before), *_OTHER_QUALITY_METRICS):
        if len(metric.losses(now)) and len(metric.losses(before)):
            outcome = _outcome(
                is_worse=_is_worse(suite, metric, now, than=before),
                is_better=_is_worse(suite, metric, before, than=now),
            )
            yield Check(case, optimizer, metric.label, outcome, _describe_change(metric, before, now))
    yield _divergence_check(case, optimizer, before, now, level_per_test(suite))
    if now.budget_used:  # 0 for a user's own loop, whose gradients cannot be counted
        yield _budget_check(case, optimizer, before, now)


def _describe_change(metric: _QualityMetric, before: OptimizerResults, now: OptimizerResults) -> str:
    """Return how the metric's median changed, in words."""
    old = metric.median(before)
    new = metric.median(now)
    difference = f", {new - old:+.2g}" if math.isfinite(new - old) else ""
    return f"went from {old:.7g} to {new:.7g} (medians{difference})".replace("inf", "∞")


def _divergence_check(
    case: str, optimizer: str, before: OptimizerResults, now: OptimizerResults, level: float
) -> Check:
    """Check by Fisher's exact test whether more or fewer runs diverge `now` than in the baseline, `before`.

    The runs are those of the tuned hyperparameters (`objective`) and of the baseline's (`fixed_objective`). A diverged
    run's value is None.
    """
    old_runs = before.objective + before.fixed_objective
    new_runs = now.objective + now.fixed_objective
    old_diverged = old_runs.count(None)
    new_diverged = new_runs.count(None)
    table = [[new_diverged, len(new_runs) - new_diverged], [old_diverged, len(old_runs) - old_diverged]]
    outcome = _outcome(
        is_worse=fisher_exact(table, alternative="greater").pvalue <= level,
        is_better=fisher_exact(table, alternative="less").pvalue <= level,
    )
    change = f"went from {old_diverged} of {len(old_runs)} to {new_diverged} of {len(new_runs)}"
    return Check(case, optimizer, "diverged runs", outcome, change)


def _budget_check(case: str, optimizer: str, before: OptimizerResults, now: OptimizerResults) -> Check:
    """Check that a run computes no more gradients than its budget allows."""
    change = f"went from {before.budget_used:.1%} to {now.budget_used:.1%} of the budget"
    return Check(case, optimizer, BUDGET_LABEL, _outcome(is_worse=now.budget_used > 1), change)


def _ranking_checks(suite: Suite, case: str, before: CaseResults, now: CaseResults) -> Iterator[Check]:
    """Yield a check for each pair of optimizers with a clear order in the baseline, which must not be reversed."""
    for first, second in itertools.permutations(now.optimizers, 2):
        tuned, _ = _tuned_metrics(before.optimizers[first])
        was_ahead = _is_worse(suite, tuned, before.optimizers[second], than=before.optimizers[first])
        if was_ahead:
            is_behind = _is_worse(suite, tuned, now.optimizers[first], than=now.optimizers[second])
            change = f"was clearly ahead of {second}, and is {'now' if is_behind else 'not'} clearly behind"
            yield Check(case, first, f"rank against {second}", _outcome(is_worse=is_behind), change)


def _speed_checks(
    case: str, before: CaseResults, now: CaseResults, limit: float, is_calibrated: bool
) -> Iterator[Check]:
    """Yield a check for each timed operation, which has regressed if it takes `limit` times as long as in the baseline.

    Times are divided by that of a calibration workload. If `is_calibrated` is false, that workload may have run slowly.
    This can hide a slowdown but cannot create one, so regressions still count, and all else is "not judged".
    """
    for operation, factor in slowdowns(before, now).items():
        outcome = _outcome(is_worse=factor >= limit, is_better=factor <= 1 / limit)
        if not is_calibrated and outcome != "regression":
            outcome = "not judged"
        yield Check(case, operation, "time", outcome, f"is {factor:.2f} times the baseline's, after calibration")
