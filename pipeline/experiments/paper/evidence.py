"""From measurements over seeds to the verdict on a claim."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from pipeline.analysis.statistics import holm_levels, paired_test

Verdict = Literal["reproduced", "not reproduced", "inconclusive", "not run"]
Stance = Literal["for", "against", "unclear"]


@dataclass(frozen=True, eq=False)
class Finding:
    """What one panel says. A margin is above 0 on a seed that agrees with the claim, and below 0 otherwise."""

    where: str
    margins: np.ndarray
    measured: str
    is_exact: bool = False  # a fact about the tuned settings, which has no seeds to test


@dataclass(frozen=True)
class Claim:
    name: str
    claim: str
    verdict: Verdict
    evidence: str
    test: str  # how the claim is read
    findings: tuple[tuple[str, Stance, str], ...]  # where, which way, and what was measured
    caveats: tuple[str, ...]  # stand-ins, other data and missing data, in a few words each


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


def summary(findings: Sequence[Finding], found: Sequence[Stance]) -> str:
    if len(findings) == 1:
        return f"{findings[0].where}: {findings[0].measured}."
    counts = ", ".join(f"{found.count(stance)} {stance}" for stance in ("for", "against", "unclear"))
    against = [finding.where for finding, stance in zip(findings, found, strict=True) if stance == "against"]
    named = f" Against: {'; '.join(against)}." if 0 < len(against) <= 4 else ""
    return f"Of {len(found)} panels: {counts}.{named}"
