"""What each panel says about a claim, as a margin on each fresh seed, or on each of several tunings."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from pipeline.analysis import measures
from pipeline.experiments.paper.evidence import Finding
from pipeline.experiments.paper.panels import Panel
from pipeline.experiments.paper.theory import TheoryResult

Findings = Iterator[Finding]
_SVRG = ("svrg1", "svrg2", "svrg3", "svrg4")
_ROUNDING = 1e-12


def real_passes(panel: Panel, name: str) -> np.ndarray:
    """The gradients really computed on a net, in passes, at each pass of the paper's count (footnote 12)."""
    run = panel.specs[name].run
    counted = np.arange(run.passes + 1)
    if not run.optimizer.method.estimator.takes_snapshots:
        return counted
    return 2 * counted - np.ceil(counted / (1 + (run.optimizer.epoch_length or 0)))


def _objective(panel: Panel, name: str, at: int = -1) -> np.ndarray:
    at %= int(panel.specs[name].run.passes) + 1
    curves = [run.trajectory.curves["objective"] for run in panel.runs(name)]
    return np.array([curve[at] if at < len(curve) else math.inf for curve in curves])


def _accuracy(panel: Panel, name: str) -> np.ndarray:
    return measures.TEST_ACCURACY.values(panel.runs(name))


def _passes_to_fall(panel: Panel, name: str, share: float, among: Sequence[str]) -> np.ndarray:
    """Passes until that share of the fall to the best median of `among` is made."""
    start = np.median(_objective(panel, name, 0))
    end = min(np.median(_objective(panel, n)) for n in among)
    return measures.Target(start - share * (start - end)).cost().values(panel.runs(name))


def _ahead(panel: Panel, first: str, second: str, first_at: int = -1, second_at: int = -1) -> Finding:
    lead = _objective(panel, second, second_at) - _objective(panel, first, first_at)
    lead[np.abs(lead) <= _ROUNDING] = 0
    middle = np.median(lead)
    return Finding(panel.title, lead, f"{second} is {abs(middle):.2g} {'below' if middle < 0 else 'above'} {first}")


def _accuracy_lead(panel: Panel, name: str, rivals: Sequence[str]) -> tuple[np.ndarray, str]:
    """Over the strongest rival."""
    rival = max(rivals, key=lambda other: np.median(_accuracy(panel, other)))
    ours = _accuracy(panel, name)
    theirs = _accuracy(panel, rival)
    return ours - theirs, f"{name} {np.median(ours):.2%}, {rival} {np.median(theirs):.2%}"


def comparable(panel: Panel) -> Findings:
    lead, measured = _accuracy_lead(panel, "sigmoid", [n for n in panel.specs if n not in ("sigmoid", "squared")])
    yield Finding(panel.title, 0.005 - np.abs(lead), measured)


def stands_out(panel: Panel, name: str, sign: int) -> Findings:
    lead, measured = _accuracy_lead(panel, name, [other for other in panel.specs if other != name])
    # The seeds share one test set, so they would agree even on a lead of a single row.
    accuracy = np.clip(np.median(_accuracy(panel, name)), 0, 1)
    noise = math.sqrt(accuracy * (1 - accuracy) / panel.test_rows)
    yield Finding(panel.title, np.where(np.abs(lead) > noise, sign * lead, 0), measured)


def equally_fast(panel: Panel) -> Findings:
    passes = {name: _passes_to_fall(panel, name, 0.99, [name]) for name in panel.specs}
    ours = passes.pop("sigmoid")
    theirs = np.median(list(passes.values()), axis=0)
    measured = f"sigmoid {np.median(ours):g} passes, convex losses {np.median(theirs):g}"
    yield Finding(panel.title, math.log(3) - np.abs(np.log(ours / theirs)), measured)


def constant_suffices(panel: Panel, svrg: str, sign: int) -> Findings:
    names = (f"{svrg}_constant", svrg)
    constant, polynomial = (_passes_to_fall(panel, name, 0.999, names) for name in names)
    measured = f"{np.median(constant):g} passes with a constant step, {np.median(polynomial):g} with decay"
    # Passes are whole numbers, so the quarter keeps a ratio of exactly 1.5 from being a tie.
    yield Finding(panel.title, sign * (1.5 * polynomial + 0.25 - constant), measured.replace("inf", "∞"))


def smaller_beta(panel: Panel, svrg: str) -> Findings:
    """With one tuning it is a plain fact."""
    count = len(panel.contestants["sgd"].tunings)
    ours, theirs = (np.array([run.params["beta"] for run in panel.runs(name)[:count]]) for name in (svrg, "sgd"))
    measured = f"β of {svrg} {np.median(ours):g}, of sgd {np.median(theirs):g}"
    yield Finding(panel.title, theirs - ours, measured, is_exact=count == 1)


def bounded_lead(panel: Panel, svrg: str, margin: Callable[[np.ndarray], np.ndarray]) -> Findings:
    lead = _ahead(panel, svrg, "sgd")
    yield Finding(panel.title, margin(lead.margins), lead.measured)


def svrg_leads(panel: Panel, by_real_gradients: bool) -> Findings:
    def last_pass(name: str) -> int:
        passes = int(panel.specs[name].run.passes)
        return int(np.flatnonzero(real_passes(panel, name) <= passes)[-1]) if by_real_gradients else passes

    def when_tuned(name: str) -> float:
        choice = panel.contestants[name].study.selection
        return (
            choice.average.trajectory.curves["objective"][last_pass(name)]
            if choice and choice.average.trajectory.state == "complete"
            else math.inf
        )

    svrg, classic = (min(names, key=when_tuned) for names in (_SVRG, ("sgd", "adagrad")))
    yield _ahead(panel, svrg, classic, last_pass(svrg))


def gap_grows(panels: Sequence[Panel], svrg: str) -> Findings:
    for data, group in itertools.groupby(panels, lambda panel: panel.data):
        ordered = sorted(group, key=lambda panel: panel.value)
        small, large = (_ahead(ordered[end], svrg, "sgd").margins for end in (0, -1))
        measured = f"sgd minus {svrg}: {np.median(large):.2g} at {ordered[-1].setting}, "
        yield Finding(data, small - large, f"{measured}{np.median(small):.2g} at {ordered[0].setting}")


def each(measure: Callable[..., Findings], *arguments: object) -> Callable[[Sequence[Panel]], Findings]:
    return lambda panels: (finding for panel in panels for finding in measure(panel, *arguments))


def beats(*pairs: tuple[str, str], at: int = -1) -> Callable[[Sequence[Panel]], Findings]:
    return lambda panels: (_ahead(panel, *pair, at, at) for panel in panels for pair in pairs)


def exponent(theory: TheoryResult) -> Findings:
    gains = theory.exponents("theory", "gd") - theory.exponents("theory", "svrg2")
    yield Finding("synthetic data", gains - 0.3, f"the fitted exponent is {np.median(gains):.2f}")
