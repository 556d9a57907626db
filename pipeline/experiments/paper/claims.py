"""The paper's observations, how each is tested, and its verdict."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pipeline.experiments.paper import evidence, findings
from pipeline.experiments.paper.evidence import Claim, Finding
from pipeline.experiments.paper.findings import Findings, beats, each
from pipeline.experiments.paper.panels import Panel
from pipeline.experiments.paper.theory import TheoryResult

_PAPERS_DATA = ("adult", "web", "rcv1", "mnist1", "mnist", "cifar10")
_PLAIN_SVRG = "svrg1"
_WARM_SVRG = "svrg_warm"


def _is_web_at(l2: float) -> Callable[[Panel], bool]:
    return lambda panel: (panel.task, panel.value) == ("web", l2)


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
_ON_LOSSES = (
    _on_losses(
        "sigmoid_comparable",
        "With clean labels, the sigmoid loss is about as accurate as the hinge and logistic losses.",
        "The sigmoid loss's test accuracy is within half a point of the best of those losses.",
        measure=each(findings.comparable),
        applies=lambda panel: not panel.value,
    ),
    _on_losses(
        "sigmoid_best",
        "With flipped labels, the sigmoid loss is the most accurate.",
        "The sigmoid loss leads every other loss by more than the standard error of the test accuracy.",
        measure=each(findings.stands_out, "sigmoid", 1),
        applies=lambda panel: panel.value > 0,
    ),
    _on_losses(
        "squared_dominated",
        "Another loss nearly always beats the squared loss.",
        "Some other loss leads the squared loss by more than the standard error of the test accuracy.",
        measure=each(findings.stands_out, "squared", -1),
        scope="mostly",
    ),
    _on_losses(
        "losses_equally_fast",
        "SVRG takes about as long on the sigmoid loss as on convex ones.",
        "The passes that it needs for 99% of the objective's fall are within a factor of 3 of the convex losses'.",
        measure=each(findings.equally_fast),
    ),
)


def _on_running_time(svrg: str) -> tuple[_Reading, ...]:
    return (
        _on_time(
            "sgd_early",
            "While the error is large, SVRG need not be ahead of SGD.",
            "SGD has the lower objective after 3 passes, when SVRG's first epoch ends.",
            measure=beats(("sgd", svrg), at=3),
            scope="somewhere",
        ),
        _on_time(
            "svrg_late",
            "When the error is small, SVRG is ahead of SGD.",
            "SVRG ends with the lower objective.",
            measure=beats((svrg, "sgd")),
            scope="mostly",
        ),
        _on_time(
            "gap_grows",
            "The smaller λ is, the further SGD falls behind SVRG.",
            "SVRG's final lead is larger at the smallest λ than at the largest.",
            measure=functools.partial(findings.gap_grows, svrg=svrg),
        ),
        _on_time(
            "constant_suffices",
            "SVRG does not need a decaying step, except on web at λ = 1e-6.",
            "A constant step makes 99.9% of the fall in at most 1.5 times the passes of a decaying one.",
            measure=each(findings.constant_suffices, svrg, 1),
            applies=lambda panel: not _is_web_at(1e-6)(panel),
        ),
        _on_time(
            "decay_helps_once",
            "On web at λ = 1e-6, a decaying step helps SVRG.",
            "A constant step needs more than 1.5 times as many passes as a decaying one to make 99.9% of the fall.",
            measure=each(findings.constant_suffices, svrg, -1),
            applies=_is_web_at(1e-6),
        ),
        _on_time(
            "smaller_beta",
            "In every panel, SVRG's best β is smaller than SGD's.",
            "The confirmed values are compared. Each comes from one tuning.",
            measure=each(findings.smaller_beta, svrg),
        ),
        _on_time(
            "footnote_10_small_l2",
            "On web at λ = 1e-6, SGD ends more than 2e-4 above SVRG.",
            "The difference of the final objectives is above 2e-4.",
            measure=each(findings.bounded_lead, svrg, lambda lead: lead - 2e-4),
            applies=_is_web_at(1e-6),
        ),
        _on_time(
            "footnote_10_large_l2",
            "On web at λ = 1e-3, SGD and SVRG end less than 5e-6 apart.",
            "The size of the difference of the final objectives is below 5e-6.",
            measure=each(findings.bounded_lead, svrg, lambda lead: 5e-6 - np.abs(lead)),
            applies=_is_web_at(1e-3),
        ),
    )


_ON_NETS = (
    _on_nets(
        "svrg_on_nets",
        "On nets, SVRG beats SGD and AdaGrad by the paper's count of passes.",
        "The SVRG that was best in tuning ends below the better of the other two.",
        measure=each(findings.svrg_leads, False),
    ),
    _on_nets(
        "svrg_on_nets_real_cost",
        "On nets, SVRG also beats them by gradients really computed. The paper leaves this open.",
        "The same test, with each SVRG run stopped where its real cost reaches the budget.",
        measure=each(findings.svrg_leads, True),
    ),
    _on_nets(
        "averaging_helps",
        "An averaged snapshot helps: SVRG-2 beats SVRG-1.",
        "SVRG-2 ends with a lower objective than SVRG-1.",
        measure=beats(("svrg2", "svrg1")),
    ),
    _on_nets(
        "adaptive_helps",
        "Adaptive steps help: SVRG-3 beats SVRG-2.",
        "SVRG-3 ends with a lower objective than SVRG-2.",
        measure=beats(("svrg3", "svrg2")),
    ),
    _on_nets(
        "small_batch_helps",
        "A smaller batch helps SVRG: SVRG-4 beats SVRG-3.",
        "SVRG-4 ends with a lower objective than SVRG-3.",
        measure=beats(("svrg4", "svrg3")),
    ),
    _on_nets(
        "small_batch_hurts",
        "A smaller batch hurts SGD and AdaGrad.",
        "Each ends lower with batch 100 than with batch 16, tuned separately.",
        measure=beats(("sgd", "sgd_batch16"), ("adagrad", "adagrad_batch16")),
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
    """The paper does not say that it began with a pass of SGD, so the verdicts are those of the plain method."""

    def judged(reading: _Reading) -> Claim:
        relevant = [p for p in panels if p.experiment == reading.experiment and reading.applies(p)]
        usable = [panel for panel in relevant if not _why_unusable(panel)]
        caveats = [f"with {_not_the_papers(p)}" for p in usable if p.data not in _PAPERS_DATA]
        caveats += [f"without {_why_unusable(p)}" for p in relevant if p not in usable]
        return _judged(reading, list(reading.measure(usable)), level, caveats)

    with np.errstate(all="ignore"):
        on_time = [
            dataclasses.replace(judged(plain), after_sgd_pass=judged(warm))
            for plain, warm in zip(_on_running_time(_PLAIN_SVRG), _on_running_time(_WARM_SVRG), strict=True)
        ]
        theorem = _judged(_THEOREM, list(findings.exponent(theory)) if theory else [], level, [])
        return [*map(judged, _ON_LOSSES), *on_time, *map(judged, _ON_NETS), theorem]


def _not_the_papers(panel: Panel) -> str:
    return panel.data if panel.task in _PAPERS_DATA else f"{panel.data} (not the paper's data)"


def _why_unusable(panel: Panel) -> str:
    if not panel.contestants:
        return f"{panel.data} (no data)"
    if panel.experiment == "accuracy" and not panel.test_rows:
        return f"{panel.data} (no test data)"
    lost = [name for name, contestant in panel.contestants.items() if not contestant.reruns]
    return f"{panel.title} (every trial of {lost[0]} diverged)" if lost else ""


def _judged(reading: _Reading, found: list[Finding], level: float, caveats: list[str]) -> Claim:
    stances = evidence.stances(found, level)
    caveats = list(dict.fromkeys(caveats))
    summary = evidence.summary(found, stances) if found else "None of its panels has run."
    verdict = evidence.verdict(stances, reading.scope)
    return Claim(
        name=reading.name,
        claim=reading.claim,
        verdict=verdict,
        evidence=summary + (f" Judged {' and '.join(caveats)}." if caveats else ""),
        test=f"{reading.test} {evidence.SCOPES[reading.scope]}".strip(),
        findings=tuple((f.where, stance, f.with_seeds) for f, stance in zip(found, stances, strict=True)),
        caveats=tuple(caveats),
        experiment=reading.experiment,
        number=evidence.number(found, stances, verdict),
    )
