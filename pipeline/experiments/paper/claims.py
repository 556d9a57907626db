"""The paper's observations, each as a measurement on the fresh seeds of its panels."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pipeline.analysis import measures
from pipeline.analysis.outcomes import Run
from pipeline.experiments.paper import evidence
from pipeline.experiments.paper.evidence import Claim, Finding
from pipeline.experiments.paper.panels import Panel
from pipeline.experiments.paper.theory import TheoryResult

Findings = Iterator[Finding]
_SVRG = ("svrg1", "svrg2", "svrg3", "svrg4")
_ROUNDING = 1e-12
_PAPERS_DATA = ("adult", "web", "rcv1", "mnist1", "mnist", "cifar10")


def real_passes(panel: Panel, name: str) -> np.ndarray:
    """The gradients really computed on a net, in passes, at each pass of the paper's count (footnote 12)."""
    run = panel.specs[name].run
    counted = np.arange(run.passes + 1)
    if not run.optimizer.method.estimator.takes_snapshots:
        return counted
    return 2 * counted - np.ceil(counted / (1 + (run.optimizer.epoch_length or 0)))


def _runs(panel: Panel, name: str) -> Sequence[Run]:
    return panel.contenders[name].reruns


def _objective(panel: Panel, name: str, at: int = -1) -> np.ndarray:
    at %= panel.specs[name].run.passes + 1
    curves = [run.trajectory.curves["objective"] for run in _runs(panel, name)]
    return np.array([curve[at] if at < len(curve) else math.inf for curve in curves])


def _accuracy(panel: Panel, name: str) -> np.ndarray:
    return measures.TEST_ACCURACY.values(_runs(panel, name))


def _passes_to_fall(panel: Panel, name: str, share: float, among: Sequence[str]) -> np.ndarray:
    """Passes until that share of the fall to the best median of `among` is made."""
    start, end = np.median(_objective(panel, name, 0)), min(np.median(_objective(panel, n)) for n in among)
    return measures.passes_to(start - share * (start - end)).values(_runs(panel, name))


def _ahead(panel: Panel, first: str, second: str, first_at: int = -1, second_at: int = -1) -> Finding:
    lead = _objective(panel, second, second_at) - _objective(panel, first, first_at)
    lead[np.abs(lead) <= _ROUNDING] = 0
    return Finding(panel.title, lead, f"objective of {second} minus {first}: {np.median(lead):.2g}")


def _accuracy_lead(panel: Panel, name: str, rivals: Sequence[str]) -> tuple[np.ndarray, str]:
    """Over the strongest rival."""
    rival = max(rivals, key=lambda other: np.median(_accuracy(panel, other)))
    ours, theirs = _accuracy(panel, name), _accuracy(panel, rival)
    return ours - theirs, f"{name} {np.median(ours):.2%}, {rival} {np.median(theirs):.2%}"


def _comparable(panel: Panel) -> Findings:
    lead, measured = _accuracy_lead(panel, "sigmoid", [n for n in panel.specs if n not in ("sigmoid", "squared")])
    yield Finding(panel.title, 0.005 - np.abs(lead), measured)


def _stands_out(panel: Panel, name: str, sign: int) -> Findings:
    lead, measured = _accuracy_lead(panel, name, [other for other in panel.specs if other != name])
    # The seeds share one test set, so they would agree even on a lead of a single row.
    accuracy = np.clip(np.median(_accuracy(panel, name)), 0, 1)
    noise = math.sqrt(accuracy * (1 - accuracy) / panel.test_rows)
    yield Finding(panel.title, np.where(np.abs(lead) > noise, sign * lead, 0), measured)


def _equally_fast(panel: Panel) -> Findings:
    passes = {name: _passes_to_fall(panel, name, 0.99, [name]) for name in panel.specs}
    ours, theirs = passes.pop("sigmoid"), np.median(list(passes.values()), axis=0)
    measured = f"sigmoid {np.median(ours):g} passes, convex losses {np.median(theirs):g}"
    yield Finding(panel.title, math.log(3) - np.abs(np.log(ours / theirs)), measured)


def _constant_suffices(panel: Panel, sign: int) -> Findings:
    names = ("svrg1_constant", "svrg1")
    constant, polynomial = (_passes_to_fall(panel, name, 0.999, names) for name in names)
    measured = f"constant {np.median(constant):g} passes, polynomial {np.median(polynomial):g}"
    # Passes are whole numbers, so the quarter keeps a ratio of exactly 1.5 from being a tie.
    yield Finding(panel.title, sign * (1.5 * polynomial + 0.25 - constant), measured.replace("inf", "∞"))


def _smaller_beta(panel: Panel) -> Findings:
    svrg, sgd = (_runs(panel, name)[0].params["beta"] for name in ("svrg1", "sgd"))
    yield Finding(panel.title, np.array([sgd - svrg]), f"β of svrg1 {svrg:g}, of sgd {sgd:g}", is_exact=True)


def _bounded_lead(panel: Panel, margin: Callable[[np.ndarray], np.ndarray]) -> Findings:
    lead = _ahead(panel, "svrg1", "sgd")
    yield Finding(panel.title, margin(lead.margins), lead.measured)


def _svrg_leads(panel: Panel, by_real_gradients: bool) -> Findings:
    def last_pass(name: str) -> int:
        passes = panel.specs[name].run.passes
        return int(np.flatnonzero(real_passes(panel, name) <= passes)[-1]) if by_real_gradients else passes

    def when_tuned(name: str) -> float:
        choice = panel.contenders[name].study.choice
        return (
            choice.average.trajectory.curves["objective"][last_pass(name)]
            if choice and choice.average.trajectory.state == "complete"
            else math.inf
        )

    svrg, classic = (min(names, key=when_tuned) for names in (_SVRG, ("sgd", "adagrad")))
    yield _ahead(panel, svrg, classic, last_pass(svrg))


def _gap_grows(panels: Sequence[Panel]) -> Findings:
    for data, group in itertools.groupby(panels, lambda panel: panel.data):
        ordered = sorted(group, key=lambda panel: panel.value)
        small, large = (_ahead(ordered[end], "svrg1", "sgd").margins for end in (0, -1))
        measured = f"sgd minus svrg1: {np.median(large):.2g} at {ordered[-1].setting}, "
        yield Finding(data, small - large, f"{measured}{np.median(small):.2g} at {ordered[0].setting}")


def _is_web_at(l2: float) -> Callable[[Panel], bool]:
    return lambda panel: (panel.task, panel.value) == ("web", l2)


def _each(measure: Callable[..., Findings], *arguments: object) -> Callable[[Sequence[Panel]], Findings]:
    return lambda panels: (finding for panel in panels for finding in measure(panel, *arguments))


def _beats(*pairs: tuple[str, str], at: int = -1) -> Callable[[Sequence[Panel]], Findings]:
    return lambda panels: (_ahead(panel, *pair, at, at) for panel in panels for pair in pairs)


@dataclass(frozen=True)
class _Reading:
    name: str
    claim: str
    test: str
    experiment: str
    measure: Callable[[Sequence[Panel]], Findings]
    applies: Callable[[Panel], bool] = lambda _: True
    scope: str = "everywhere"


_on_losses, _on_time, _on_nets = (
    functools.partial(_Reading, experiment=name) for name in ("accuracy", "running_time", "nets")
)
_LOWER = "The first has the lower final objective."
_READINGS = (
    _on_losses(
        "sigmoid_comparable",
        "With clean labels, the sigmoid loss is about as accurate as the hinge and logistic losses.",
        "Its test accuracy is within half a point of the best of them.",
        measure=_each(_comparable),
        applies=lambda panel: not panel.value,
    ),
    _on_losses(
        "sigmoid_best",
        "With flipped labels, the sigmoid loss is the most accurate.",
        "It leads every other loss by more than the standard error of the test accuracy.",
        measure=_each(_stands_out, "sigmoid", 1),
        applies=lambda panel: panel.value > 0,
    ),
    _on_losses(
        "squared_dominated",
        "Another loss nearly always beats the squared loss.",
        "One leads it by more than the standard error of the test accuracy.",
        measure=_each(_stands_out, "squared", -1),
        scope="mostly",
    ),
    _on_losses(
        "losses_equally_fast",
        "SVRG takes about as long on the sigmoid loss as on convex ones.",
        "Its passes to make 99% of the fall are within a factor of 3 of the convex losses' median.",
        measure=_each(_equally_fast),
    ),
    _on_time(
        "sgd_early",
        "While the error is large, SVRG need not be ahead of SGD.",
        "SGD has the lower objective after 3 passes, when SVRG's first epoch ends.",
        measure=_beats(("sgd", "svrg1"), at=3),
        scope="somewhere",
    ),
    _on_time(
        "svrg_late",
        "When the error is small, SVRG is ahead of SGD.",
        _LOWER,
        measure=_beats(("svrg1", "sgd")),
        scope="mostly",
    ),
    _on_time(
        "gap_grows",
        "The smaller λ is, the further SGD falls behind SVRG.",
        "SVRG's final lead is larger at the smallest λ than at the largest.",
        measure=_gap_grows,
    ),
    _on_time(
        "constant_suffices",
        "SVRG does not need a decaying step, apart from one case.",
        "A constant step makes 99.9% of the fall in at most 1.5 times the passes. The one case is left out.",
        measure=_each(_constant_suffices, 1),
        applies=lambda panel: not _is_web_at(1e-6)(panel),
    ),
    _on_time(
        "decay_helps_once",
        "That case is web at λ = 1e-6, where a decaying step helps SVRG.",
        "A constant step needs more than 1.5 times the passes to make 99.9% of the fall.",
        measure=_each(_constant_suffices, -1),
        applies=_is_web_at(1e-6),
    ),
    _on_time(
        "smaller_beta",
        "In every panel, SVRG's best β is smaller than SGD's.",
        "The tuned values are compared. They come from one tuning.",
        measure=_each(_smaller_beta),
    ),
    _on_time(
        "footnote_10_small_l2",
        "On web at λ = 1e-6, SGD ends more than 2e-4 above SVRG.",
        "The difference of the final objectives is above 2e-4.",
        measure=_each(_bounded_lead, lambda lead: lead - 2e-4),
        applies=_is_web_at(1e-6),
    ),
    _on_time(
        "footnote_10_large_l2",
        "On web at λ = 1e-3, SGD and SVRG end less than 5e-6 apart.",
        "The size of the difference of the final objectives is below 5e-6.",
        measure=_each(_bounded_lead, lambda lead: 5e-6 - np.abs(lead)),
        applies=_is_web_at(1e-3),
    ),
    _on_nets(
        "svrg_on_nets",
        "On nets, SVRG beats SGD and AdaGrad by the paper's count of passes.",
        "The SVRG that was best in tuning ends below the better of the other two.",
        measure=_each(_svrg_leads, False),
    ),
    _on_nets(
        "svrg_on_nets_real_cost",
        "It also does so by gradients really computed, which footnote 12 leaves open.",
        "As before, with each SVRG run read where its real cost reaches the budget.",
        measure=_each(_svrg_leads, True),
    ),
    _on_nets(
        "averaging_helps",
        "An averaged snapshot helps: SVRG-2 beats SVRG-1.",
        _LOWER,
        measure=_beats(("svrg2", "svrg1")),
    ),
    _on_nets(
        "adaptive_helps",
        "Adaptive steps help: SVRG-3 beats SVRG-2.",
        _LOWER,
        measure=_beats(("svrg3", "svrg2")),
    ),
    _on_nets(
        "small_batch_helps",
        "A smaller batch helps SVRG: SVRG-4 beats SVRG-3.",
        _LOWER,
        measure=_beats(("svrg4", "svrg3")),
    ),
    _on_nets(
        "small_batch_hurts",
        "A smaller batch hurts SGD and AdaGrad.",
        "Each ends lower with batch 100 than with batch 16, tuned separately.",
        measure=_beats(("sgd", "sgd_batch16"), ("adagrad", "adagrad_batch16")),
    ),
)
_THEOREM = _Reading(
    "theorem",
    "At the theory's steps, Algorithm 2's advantage over GD grows like n^(1/3).",
    "The fitted exponent of the ratio of their gradient evaluations is at least 0.3.",
    "theory",
    lambda _: iter(()),
)


def judge_claims(panels: Sequence[Panel], theory: TheoryResult | None, level: float) -> list[Claim]:
    claims = []
    with np.errstate(all="ignore"):
        for reading in _READINGS:
            relevant = [p for p in panels if p.experiment == reading.experiment and reading.applies(p)]
            usable = [panel for panel in relevant if not _why_unusable(panel)]
            caveats = [f"with {_not_the_papers(p)}" for p in usable if p.data not in _PAPERS_DATA]
            caveats += [f"without {_why_unusable(p)}" for p in relevant if p not in usable]
            claims.append(_judged(reading, list(reading.measure(usable)), level, caveats))
        return [*claims, _judged(_THEOREM, list(_exponent(theory)) if theory else [], level, [])]


def _not_the_papers(panel: Panel) -> str:
    return panel.data if panel.task in _PAPERS_DATA else f"{panel.data} (not the paper's data)"


def _why_unusable(panel: Panel) -> str:
    if not panel.contenders:
        return f"{panel.data} (no data)"
    if panel.experiment == "accuracy" and not panel.test_rows:
        return f"{panel.data} (no test data)"
    lost = [name for name, contender in panel.contenders.items() if not contender.reruns]
    return f"{panel.title} (every trial of {lost[0]} diverged)" if lost else ""


def _exponent(theory: TheoryResult) -> Findings:
    gains = theory.exponents("theory", "gd") - theory.exponents("theory", "svrg2")
    yield Finding("synthetic data", gains - 0.3, f"the fitted exponent is {np.median(gains):.2f}")


def _judged(reading: _Reading, findings: list[Finding], level: float, caveats: list[str]) -> Claim:
    found, caveats = evidence.stances(findings, level), list(dict.fromkeys(caveats))
    summary = evidence.summary(findings, found) if findings else "None of its panels has run."
    return Claim(
        name=reading.name,
        claim=reading.claim,
        verdict=evidence.verdict(found, reading.scope),
        evidence=summary + (f" Judged {' and '.join(caveats)}." if caveats else ""),
        test=f"{reading.test} It is claimed {reading.scope}.",
        findings=tuple((f.where, stance, f.measured) for f, stance in zip(findings, found, strict=True)),
        caveats=tuple(caveats),
    )
