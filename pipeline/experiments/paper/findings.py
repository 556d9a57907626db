"""What each panel says about a claim of the paper.

A finding has a margin for each fresh seed, or for each of several tunings. A margin above 0 agrees with the claim.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from pipeline.analysis import metrics
from pipeline.experiments.paper.evidence import Finding
from pipeline.experiments.paper.panels import Panel
from pipeline.experiments.paper.theory import TheoryResult

FindingsFunction = Callable[[Sequence[Panel]], Iterator[Finding]]
_SVRG_VARIANTS = ("svrg1", "svrg2", "svrg3", "svrg4")
_ROUNDING = 1e-12  # objectives this close are a tie


def for_each_panel(examine: Callable[..., Finding], **arguments: object) -> FindingsFunction:
    """Return a function that yields `examine(panel, **arguments)` for each of its panels."""
    return lambda panels: (examine(panel, **arguments) for panel in panels)


def beats(*pairs: tuple[str, str], at_pass: int = -1) -> FindingsFunction:
    """Return a function that examines, in each panel (plot), whether the first optimizer of each pair beats the second.

    The winner is the one with the lower objective after `at_pass` passes. The default of -1 means the end of the run.
    """
    return lambda panels: (
        _objective_lead(panel, first, second, at_pass, at_pass) for panel in panels for first, second in pairs
    )


def real_passes(panel: Panel, name: str) -> np.ndarray:
    """Convert the paper's count of passes (0, 1, 2, ...) into the passes that an optimizer really computes on a net.

    The paper charges an SVRG step one gradient per row, but on a net the step needs two (the paper's footnote 12). So
    the passes spent on steps count double, while the full gradient at each snapshot costs one pass either way.
    """
    run = panel.specs[name].run
    paper_passes = np.arange(run.passes + 1)
    if not run.optimizer.method.estimator.takes_snapshots:
        return paper_passes
    snapshots = np.ceil(paper_passes / (1 + (run.optimizer.epoch_length or 0)))  # one at the start of each epoch
    return 2 * paper_passes - snapshots


def sigmoid_is_as_accurate(panel: Panel) -> Finding:
    """Examine whether the sigmoid loss's test accuracy is within half a point of the best hinge or logistic loss.

    The finding has a margin for each run, which is positive if the two accuracies differ by less than 0.005.
    """
    rivals = [name for name in panel.specs if name not in ("sigmoid", "squared")]
    lead, measured = _accuracy_lead(panel, "sigmoid", rivals)
    return Finding(panel.title, 0.005 - np.abs(lead), measured)


def accuracy_stands_out(panel: Panel, loss: str, sign: int) -> Finding:
    """Examine whether a loss's test accuracy is above (`sign` 1) or below (-1) that of the best other loss.

    A difference within the standard error of the test accuracy counts as a tie. All seeds share one test set, so
    without this rule a lead of a single test row could look significant.
    """
    lead, measured = _accuracy_lead(panel, loss, [other for other in panel.specs if other != loss])
    accuracy = np.clip(np.median(_test_accuracies(panel, loss)), 0, 1)
    standard_error = math.sqrt(accuracy * (1 - accuracy) / panel.test_rows)
    return Finding(panel.title, np.where(np.abs(lead) > standard_error, sign * lead, 0), measured)


def sigmoid_is_as_fast(panel: Panel) -> Finding:
    """Examine whether training on the sigmoid loss takes about as many passes as training on the convex losses.

    For each loss, it counts the passes needed to achieve 99% of the objective's total decrease. The claim holds if the
    sigmoid's count is within a factor of 3 of the median count of the other losses.
    """
    passes = {name: _passes_to_fall(panel, name, 0.99, [name]) for name in panel.specs}
    sigmoid = passes.pop("sigmoid")
    convex = np.median(list(passes.values()), axis=0)
    measured = f"sigmoid {np.median(sigmoid):g} passes, convex losses {np.median(convex):g}"
    # One margin per run, which is positive if the ratio of the two counts is between 1/3 and 3.
    return Finding(panel.title, math.log(3) - np.abs(np.log(sigmoid / convex)), measured)


def constant_step_suffices(panel: Panel, svrg: str, sign: int) -> Finding:
    """Examine whether the SVRG variant `svrg` is nearly as fast with a constant step length as with a decaying one.

    The claim holds if the constant step needs at most 1.5 times as many passes to achieve 99.9% of the objective's
    total decrease. With `sign` -1, the opposite claim is examined.
    """
    names = (f"{svrg}_constant", svrg)
    constant, decaying = (_passes_to_fall(panel, name, 0.999, names) for name in names)
    measured = f"{np.median(constant):g} passes with a constant step, {np.median(decaying):g} with decay"
    # Passes are whole numbers, so adding 0.25 makes a ratio of exactly 1.5 count as within the limit.
    return Finding(panel.title, sign * (1.5 * decaying + 0.25 - constant), measured.replace("inf", "∞"))


def svrg_has_smaller_beta(panel: Panel, svrg: str) -> Finding:
    """Examine whether tuning selects a smaller exponent β of the step's decay for `svrg` than for SGD.

    With a single tuning, each optimizer has only one β, so the two are compared directly without a statistical test.
    """
    tunings = len(panel.contestants["sgd"].tunings)
    # Take one run for each tuning, since all runs of a tuning have the same β.
    svrg_betas = np.array([run.params["beta"] for run in panel.runs(svrg)[:tunings]])
    sgd_betas = np.array([run.params["beta"] for run in panel.runs("sgd")[:tunings]])
    measured = f"β of {svrg} {np.median(svrg_betas):g}, of sgd {np.median(sgd_betas):g}"
    return Finding(panel.title, sgd_betas - svrg_betas, measured, is_exact=tunings == 1)


def lead_meets_bound(panel: Panel, svrg: str, margin: Callable[[np.ndarray], np.ndarray]) -> Finding:
    """Examine whether the lead of `svrg`, which is SGD's final objective minus its own, satisfies a bound.

    `margin` maps the lead in each run to a number that is positive if the bound is satisfied.
    """
    lead = _objective_lead(panel, svrg, "sgd")
    return Finding(panel.title, margin(lead.margins), lead.measured)


def best_svrg_leads(panel: Panel, by_real_gradients: bool) -> Finding:
    """Examine whether the best SVRG variant ends with a lower objective than the better of SGD and AdaGrad.

    Both sides are chosen by their results during tuning, and then compared on fresh seeds. The paper charges SVRG for
    only one of the two gradients in each step. With `by_real_gradients` both are charged, so SVRG's objective is read
    at the earlier pass at which it has used up the budget.
    """

    def last_pass(name: str) -> int:
        """Return the last pass, as the paper counts them, at which this optimizer is still within the budget."""
        budget = int(panel.specs[name].run.passes)
        if not by_real_gradients:
            return budget
        return int(np.flatnonzero(real_passes(panel, name) <= budget)[-1])

    def objective_in_tuning(name: str) -> float:
        """Return the objective that the selected hyperparameters had in tuning, or infinity if they had none."""
        selected = panel.contestants[name].study.selection
        if not selected or selected.average.trajectory.state != "complete":
            return math.inf
        return selected.average.trajectory.curves["objective"][last_pass(name)]

    best_svrg = min(_SVRG_VARIANTS, key=objective_in_tuning)
    best_rival = min(("sgd", "adagrad"), key=objective_in_tuning)
    return _objective_lead(panel, best_svrg, best_rival, last_pass(best_svrg))


def lead_grows_as_l2_falls(panels: Sequence[Panel], svrg: str) -> Iterator[Finding]:
    """Yield for each data set whether the lead of `svrg` over SGD is larger at the smallest λ than at the largest.

    The lead is SGD's final objective minus SVRG's. Each panel is one data set at one λ, which is its `value`.
    """
    for data, group in itertools.groupby(panels, lambda panel: panel.data):
        by_l2 = sorted(group, key=lambda panel: panel.value)
        lead_at_smallest = _objective_lead(by_l2[0], svrg, "sgd").margins
        lead_at_largest = _objective_lead(by_l2[-1], svrg, "sgd").margins
        measured = (
            f"sgd minus {svrg}: {np.median(lead_at_largest):.2g} at {by_l2[-1].condition}, "
            f"{np.median(lead_at_smallest):.2g} at {by_l2[0].condition}"
        )
        yield Finding(data, lead_at_smallest - lead_at_largest, measured)


def advantage_grows_with_rows(theory: TheoryResult) -> Finding:
    """Examine whether SVRG's advantage over gradient descent grows at least like n^0.3 with the number of rows n.

    The advantage is the ratio of the gradient evaluations that the two need, at the step lengths that their theory
    prescribes. The paper's theorem promises n^(1/3).
    """
    exponents = theory.exponents("theory", "gd") - theory.exponents("theory", "svrg2")
    return Finding("synthetic data", exponents - 0.3, f"the fitted exponent is {np.median(exponents):.2f}")


def _objectives(panel: Panel, name: str, at_pass: int = -1) -> np.ndarray:
    """Return the objective of each of a contestant's runs after so many passes, or infinity if it diverged before."""
    at_pass %= int(panel.specs[name].run.passes) + 1  # -1 becomes the last pass
    curves = [run.trajectory.curves["objective"] for run in panel.runs(name)]
    return np.array([curve[at_pass] if at_pass < len(curve) else math.inf for curve in curves])


def _test_accuracies(panel: Panel, name: str) -> np.ndarray:
    return metrics.TEST_ACCURACY.values(panel.runs(name))


def _passes_to_fall(panel: Panel, name: str, share: float, among: Sequence[str]) -> np.ndarray:
    """Return the passes that each run of `name` needs to achieve this share of the objective's total decrease.

    The total decrease is from the starting objective to the lowest median final objective among the contestants (losses
    or optimizers) named in `among`.
    """
    start = np.median(_objectives(panel, name, 0))
    end = min(np.median(_objectives(panel, other)) for other in among)
    return metrics.Target(start - share * (start - end)).cost().values(panel.runs(name))


def _objective_lead(panel: Panel, first: str, second: str, first_pass: int = -1, second_pass: int = -1) -> Finding:
    """Return a finding whose margins are the objective of `second` minus that of `first`, for each seed or tuning.

    A positive margin means that `first` is ahead. The objectives are read after `first_pass` and `second_pass` passes,
    where -1 means the end of the run.
    """
    lead = _objectives(panel, second, second_pass) - _objectives(panel, first, first_pass)
    lead[np.abs(lead) <= _ROUNDING] = 0
    median_lead = np.median(lead)
    side = "below" if median_lead < 0 else "above"
    return Finding(panel.title, lead, f"{second} is {abs(median_lead):.2g} {side} {first}")


def _accuracy_lead(panel: Panel, name: str, rivals: Sequence[str]) -> tuple[np.ndarray, str]:
    """Return each run's lead in test accuracy over the rival with the best median, and both medians in words."""
    rival = max(rivals, key=lambda other: np.median(_test_accuracies(panel, other)))
    accuracies = _test_accuracies(panel, name)
    rival_accuracies = _test_accuracies(panel, rival)
    measured = f"{name} {np.median(accuracies):.2%}, {rival} {np.median(rival_accuracies):.2%}"
    return accuracies - rival_accuracies, measured
