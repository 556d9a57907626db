"""The paper's claims, how each is tested, and the verdicts on them."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pipeline.experiments.paper import evidence, findings
from pipeline.experiments.paper.evidence import Claim, Finding
from pipeline.experiments.paper.findings import FindingsFunction, beats, for_each_panel
from pipeline.experiments.paper.panels import Panel
from pipeline.experiments.paper.theory import TheoryResult

_DATA_IN_THE_PAPER = ("adult", "web", "rcv1", "mnist1", "mnist", "cifar10")
_PLAIN_SVRG = "svrg1"
_WARM_SVRG = "svrg_warm"  # begins with a pass of SGD


def _is_web_at(l2: float) -> Callable[[Panel], bool]:
    """Return a predicate that selects the panel (plot) of the task `web` with this L2 penalty λ."""
    return lambda panel: (panel.task, panel.value) == ("web", l2)


@dataclass(frozen=True)
class _ClaimDefinition:
    """A claim of the paper, and how it is tested."""

    name: str
    claim: str  # the claim in words
    test: str  # the test in words
    experiment: str
    examine: FindingsFunction  # from the panels to what they say about the claim
    applies: Callable[[Panel], bool] = lambda _: True  # which of the experiment's panels the claim is about
    scope: str = "everywhere"  # in how many of those it has to hold; a key of `evidence.SCOPE_NOTES`


_loss_claim = functools.partial(_ClaimDefinition, experiment="accuracy")
_running_time_claim = functools.partial(_ClaimDefinition, experiment="running_time")
_net_claim = functools.partial(_ClaimDefinition, experiment="nets")

_LOSS_CLAIMS = (
    _loss_claim(
        "sigmoid_comparable",
        "With clean labels, the sigmoid loss is about as accurate as the hinge and logistic losses.",
        "The sigmoid loss's test accuracy is within half a point of the best of those losses.",
        examine=for_each_panel(findings.sigmoid_is_as_accurate),
        applies=lambda panel: not panel.value,
    ),
    _loss_claim(
        "sigmoid_best",
        "With flipped labels, the sigmoid loss is the most accurate.",
        "The sigmoid loss leads every other loss by more than the standard error of the test accuracy.",
        examine=for_each_panel(findings.accuracy_stands_out, loss="sigmoid", sign=1),
        applies=lambda panel: panel.value > 0,
    ),
    _loss_claim(
        "squared_dominated",
        "Another loss nearly always beats the squared loss.",
        "Some other loss leads the squared loss by more than the standard error of the test accuracy.",
        examine=for_each_panel(findings.accuracy_stands_out, loss="squared", sign=-1),
        scope="mostly",
    ),
    _loss_claim(
        "losses_equally_fast",
        "SVRG takes about as long on the sigmoid loss as on convex ones.",
        "The passes that it needs for 99% of the objective's fall are within a factor of 3 of the convex losses'.",
        examine=for_each_panel(findings.sigmoid_is_as_fast),
    ),
)


def _running_time_claims(svrg: str) -> tuple[_ClaimDefinition, ...]:
    """Return the claims about SGD against SVRG on linear models, for the SVRG variant named `svrg`.

    Each has a name, the claim in words, its test in words, and the function that examines it on the panels (plots) of
    the experiment. "The fall" is the objective's decrease from its start to the best final value.
    """
    return (
        _running_time_claim(
            "sgd_early",
            "While the error is large, SVRG need not be ahead of SGD.",
            "SGD has the lower objective after 3 passes, when SVRG's first epoch ends.",
            examine=beats(("sgd", svrg), at_pass=3),
            scope="somewhere",
        ),
        _running_time_claim(
            "svrg_late",
            "When the error is small, SVRG is ahead of SGD.",
            "SVRG ends with the lower objective.",
            examine=beats((svrg, "sgd")),
            scope="mostly",
        ),
        _running_time_claim(
            "gap_grows",
            "The smaller λ is, the further SGD falls behind SVRG.",
            "SVRG's final lead is larger at the smallest λ than at the largest.",
            examine=functools.partial(findings.lead_grows_as_l2_falls, svrg=svrg),
        ),
        _running_time_claim(
            "constant_suffices",
            "SVRG does not need a decaying step, except on web at λ = 1e-6.",
            "A constant step makes 99.9% of the fall in at most 1.5 times the passes of a decaying one.",
            examine=for_each_panel(findings.constant_step_suffices, svrg=svrg, sign=1),
            applies=lambda panel: not _is_web_at(1e-6)(panel),
        ),
        _running_time_claim(
            "decay_helps_once",
            "On web at λ = 1e-6, a decaying step helps SVRG.",
            "A constant step needs more than 1.5 times as many passes as a decaying one to make 99.9% of the fall.",
            examine=for_each_panel(findings.constant_step_suffices, svrg=svrg, sign=-1),
            applies=_is_web_at(1e-6),
        ),
        _running_time_claim(
            "smaller_beta",
            "In every panel, SVRG's best β is smaller than SGD's.",
            "The confirmed values are compared. Each comes from one tuning.",
            examine=for_each_panel(findings.svrg_has_smaller_beta, svrg=svrg),
        ),
        _running_time_claim(
            "footnote_10_small_l2",
            "On web at λ = 1e-6, SGD ends more than 2e-4 above SVRG.",
            "The difference of the final objectives is above 2e-4.",
            examine=for_each_panel(findings.lead_meets_bound, svrg=svrg, margin=lambda lead: lead - 2e-4),
            applies=_is_web_at(1e-6),
        ),
        _running_time_claim(
            "footnote_10_large_l2",
            "On web at λ = 1e-3, SGD and SVRG end less than 5e-6 apart.",
            "The size of the difference of the final objectives is below 5e-6.",
            examine=for_each_panel(findings.lead_meets_bound, svrg=svrg, margin=lambda lead: 5e-6 - np.abs(lead)),
            applies=_is_web_at(1e-3),
        ),
    )


_NET_CLAIMS = (
    _net_claim(
        "svrg_on_nets",
        "On nets, SVRG beats SGD and AdaGrad by the paper's count of passes.",
        "The SVRG that was best in tuning ends below the better of the other two.",
        examine=for_each_panel(findings.best_svrg_leads, by_real_gradients=False),
    ),
    _net_claim(
        "svrg_on_nets_real_cost",
        "On nets, SVRG also beats them by gradients really computed. The paper leaves this open.",
        "The same test, with each SVRG run stopped where its real cost reaches the budget.",
        examine=for_each_panel(findings.best_svrg_leads, by_real_gradients=True),
    ),
    _net_claim(
        "averaging_helps",
        "An averaged snapshot helps: SVRG-2 beats SVRG-1.",
        "SVRG-2 ends with a lower objective than SVRG-1.",
        examine=beats(("svrg2", "svrg1")),
    ),
    _net_claim(
        "adaptive_helps",
        "Adaptive steps help: SVRG-3 beats SVRG-2.",
        "SVRG-3 ends with a lower objective than SVRG-2.",
        examine=beats(("svrg3", "svrg2")),
    ),
    _net_claim(
        "small_batch_helps",
        "A smaller batch helps SVRG: SVRG-4 beats SVRG-3.",
        "SVRG-4 ends with a lower objective than SVRG-3.",
        examine=beats(("svrg4", "svrg3")),
    ),
    _net_claim(
        "small_batch_hurts",
        "A smaller batch hurts SGD and AdaGrad.",
        "Each ends lower with batch 100 than with batch 16, tuned separately.",
        examine=beats(("sgd", "sgd_batch16"), ("adagrad", "adagrad_batch16")),
    ),
)
_THEOREM = _ClaimDefinition(
    "theorem",
    "At the theory's steps, Algorithm 2's advantage over GD grows like n^(1/3).",
    "The fitted exponent of the ratio of their gradient evaluations is at least 0.3.",
    experiment="theory",
    examine=lambda _: iter(()),  # this experiment has no panels, so `judge_claims` supplies the finding
)


def judge_claims(panels: Sequence[Panel], theory: TheoryResult | None, level: float) -> list[Claim]:
    """Return each claim of the SVRG paper with its verdict, which is "not run" if there are no results for it.

    A panel holds the results for one plot of the paper. The claims on running time are judged twice. The main verdict
    is for plain SVRG, since the paper does not say that SVRG began with a pass of SGD. The verdict for an SVRG that
    does begin with such a pass is attached as `after_sgd_pass`.
    """
    with np.errstate(all="ignore"):
        claims = [_judge_on_panels(definition, panels, level) for definition in _LOSS_CLAIMS]
        for plain, warm in zip(_running_time_claims(_PLAIN_SVRG), _running_time_claims(_WARM_SVRG), strict=True):
            claim = _judge_on_panels(plain, panels, level)
            claims.append(dataclasses.replace(claim, after_sgd_pass=_judge_on_panels(warm, panels, level)))
        claims += [_judge_on_panels(definition, panels, level) for definition in _NET_CLAIMS]
        theorem_findings = [findings.advantage_grows_with_rows(theory)] if theory else []
        claims.append(_judge_findings(_THEOREM, theorem_findings, level, caveats=[]))
    return claims


def _judge_on_panels(definition: _ClaimDefinition, panels: Sequence[Panel], level: float) -> Claim:
    """Judge one of the paper's claims on the panels (plots) to which it applies.

    A caveat is added for each panel that has no usable results, or whose data is not the paper's.
    """
    relevant = [panel for panel in panels if panel.experiment == definition.experiment and definition.applies(panel)]
    usable = [panel for panel in relevant if not _why_unusable(panel)]
    caveats = [f"with {_describe_other_data(panel)}" for panel in usable if panel.data not in _DATA_IN_THE_PAPER]
    caveats += [f"without {_why_unusable(panel)}" for panel in relevant if panel not in usable]
    return _judge_findings(definition, list(definition.examine(usable)), level, caveats)


def _describe_other_data(panel: Panel) -> str:
    """Return the name of a panel's data, marked to show that the paper did not use that data.

    If other files were substituted for one of the paper's data sets, `panel.data` already says "stand-in".
    """
    return panel.data if panel.task in _DATA_IN_THE_PAPER else f"{panel.data} (not the paper's data)"


def _why_unusable(panel: Panel) -> str:
    """Return the panel's name with the reason why it cannot be judged, or "" if it can."""
    if not panel.contestants:
        return f"{panel.data} (no data)"
    if panel.experiment == "accuracy" and not panel.test_rows:
        return f"{panel.data} (no test data)"
    for name, contestant in panel.contestants.items():
        if not contestant.reruns:
            return f"{panel.title} (every trial of {name} diverged)"
    return ""


def _judge_findings(
    definition: _ClaimDefinition, panel_findings: list[Finding], level: float, caveats: list[str]
) -> Claim:
    """Decide the verdict on a claim from what each panel (plot) measured, and return it with the report's texts.

    Each finding is first given a stance by a sign test: for the claim, against it, or unclear.
    """
    stances = evidence.decide_stances(panel_findings, level)
    verdict = evidence.decide_verdict(stances, definition.scope)
    caveats = list(dict.fromkeys(caveats))
    summary = evidence.summarize(panel_findings, stances) if panel_findings else "None of its panels has run."
    if caveats:
        summary += f" Judged {' and '.join(caveats)}."
    rows = [
        (finding.where, stance, finding.with_counts) for finding, stance in zip(panel_findings, stances, strict=True)
    ]
    return Claim(
        name=definition.name,
        claim=definition.claim,
        verdict=verdict,
        evidence=summary,
        test=f"{definition.test} {evidence.SCOPE_NOTES[definition.scope]}".strip(),
        findings=tuple(rows),
        caveats=tuple(caveats),
        experiment=definition.experiment,
        number=evidence.key_number(panel_findings, stances, verdict),
    )
