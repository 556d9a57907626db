"""From measurements over seeds to the verdict on a claim."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from pipeline.analysis.statistics import holm_levels, paired_test

Verdict = Literal["reproduced", "not reproduced", "inconclusive", "not run"]
Stance = Literal["for", "against", "unclear"]
SCOPES = {
    "everywhere": "",
    "mostly": "The paper claims this for most panels, so a quarter may be against it.",
    "somewhere": "The paper claims only that this can happen, so one panel is enough.",
}


@dataclass(frozen=True, eq=False)
class Finding:
    """What one panel says. A margin is above 0 on a seed that agrees with the claim, and below 0 otherwise."""

    where: str
    margins: np.ndarray
    measured: str
    is_exact: bool = False  # a fact about the tuned settings, which has no seeds to test

    @property
    def with_seeds(self) -> str:
        """What was measured, and the count that the sign test saw."""
        if self.is_exact:
            return self.measured
        return f"{self.measured}; {(self.margins > 0).sum()} for, {(self.margins < 0).sum()} against"


@dataclass(frozen=True)
class Claim:
    name: str
    claim: str
    verdict: Verdict
    evidence: str
    test: str  # how the claim is read
    findings: tuple[tuple[str, Stance, str], ...]  # where, which way, and what was measured
    caveats: tuple[str, ...]  # stand-ins, other data and missing data, in a few words each
    experiment: str
    number: str  # the one that says most about the verdict
    after_sgd_pass: "Claim | None" = None  # the same claim, for an SVRG that begins with a pass of SGD

    @property
    def standing(self) -> str:
        """The verdict, telling a claim with exceptions from one that mostly fails."""
        found = [stance for _, stance, _ in self.findings]
        has_exceptions = self.verdict == "not reproduced" and found.count("for") > found.count("against")
        return "not reproduced in full" if has_exceptions else self.verdict


def stances(findings: Sequence[Finding], level: float) -> list[Stance]:
    """A sign test for each, with Holm's correction for their number. An undefined margin is a tie."""
    tests = [paired_test(np.zeros(len(f.margins)), np.nan_to_num(f.margins, nan=0.0)) for f in findings]
    levels = holm_levels([test.p_value for test in tests], level)
    return [
        ("for" if test.wins > test.losses else "against") if finding.is_exact or test.p_value <= at else "unclear"
        for finding, test, at in zip(findings, tests, levels, strict=True)
    ]


def verdict(found: Sequence[Stance], scope: str) -> Verdict:
    """`scope` says where the claim is made: "everywhere", "mostly" (three panels in four) or "somewhere"."""
    if not found:
        return "not run"
    allowed = {"everywhere": 0, "mostly": math.floor(len(found) / 4), "somewhere": len(found) - 1}[scope]
    if found.count("against") > allowed:
        return "not reproduced"
    needed = 1 if scope == "somewhere" else len(found) // 2 + 1
    return "reproduced" if found.count("for") >= needed else "inconclusive"


def number(findings: Sequence[Finding], found: Sequence[Stance], reached: Verdict) -> str:
    if len(findings) < 2:
        return findings[0].measured if findings else ""
    stance: Stance = "against" if reached == "not reproduced" else "for"
    return f"{found.count(stance)} of {len(found)} panels {stance}"


def summary(findings: Sequence[Finding], found: Sequence[Stance]) -> str:
    if len(findings) == 1:
        return f"{findings[0].where}: {findings[0].measured}."
    counts = ", ".join(f"{found.count(stance)} {stance}" for stance in ("for", "against", "unclear"))
    against = [finding.where for finding, stance in zip(findings, found, strict=True) if stance == "against"]
    named = f" Against: {'; '.join(against)}." if 0 < len(against) <= 4 else ""
    return f"Of {len(found)} panels: {counts}.{named}"
