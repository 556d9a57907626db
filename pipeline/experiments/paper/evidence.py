"""The rules that turn measurements on several panels into a verdict on one of the paper's claims.

Each panel gives a finding. A sign test gives that finding a stance: for the claim, against it, or unclear. The verdict
follows from counting the stances.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from pipeline.analysis.statistics import holm_levels, sign_test

ClaimVerdict = Literal["reproduced", "not reproduced", "inconclusive", "not run"]
Stance = Literal["for", "against", "unclear"]
# A claim's scope says in how many panels it has to hold. The report adds this note to the claim's test.
SCOPE_NOTES = {
    "everywhere": "",
    "mostly": "The paper claims this for most panels, so a quarter may be against it.",
    "somewhere": "The paper claims only that this can happen, so one panel is enough.",
}
_MAX_PANELS_NAMED = 4


@dataclass(frozen=True, eq=False)
class Finding:
    """What one panel says about a claim."""

    where: str  # the panel's title
    margins: np.ndarray  # one per seed or tuning: above 0 if it agrees with the claim, and below 0 if it disagrees
    measured: str  # the result in words
    is_exact: bool = False  # a fact about the selected hyperparameters, which has no seeds to test

    @property
    def with_counts(self) -> str:
        """The result in words, with the number of seeds or tunings that agree and disagree with the claim."""
        if self.is_exact:
            return self.measured
        return f"{self.measured}; {(self.margins > 0).sum()} for, {(self.margins < 0).sum()} against"


@dataclass(frozen=True)
class Claim:
    """A claim of the paper with its verdict. Its fields are the keys of an entry under `claims` in result.json."""

    name: str
    claim: str  # the claim in words
    verdict: ClaimVerdict
    evidence: str  # a summary of the findings
    test: str  # how the claim is tested
    findings: tuple[tuple[str, Stance, str], ...]  # where, which way, and what was measured
    caveats: tuple[str, ...]  # stand-ins, other data and missing data, in a few words each
    experiment: str
    number: str  # the figure that says most about the verdict
    after_sgd_pass: "Claim | None" = None  # the same claim, for an SVRG that begins with a pass of SGD

    @property
    def standing(self) -> str:
        """The verdict as it is shown to the reader.

        "not reproduced" is softened to "not reproduced in full" if more panels (plots) support the claim than oppose
        it.
        """
        stances = [stance for _, stance, _ in self.findings]
        has_exceptions = self.verdict == "not reproduced" and stances.count("for") > stances.count("against")
        return "not reproduced in full" if has_exceptions else self.verdict


def decide_stances(findings: Sequence[Finding], level: float) -> list[Stance]:
    """Return whether each finding is for a claim, against it, or unclear, by a sign test with Holm's correction.

    A finding has one margin per seed or tuning, which is positive if it agrees with the claim. A NaN margin is a tie. A
    finding that `is_exact` has no random variation to test, so its sign alone decides.
    """
    tests = [sign_test(np.zeros(len(finding.margins)), np.nan_to_num(finding.margins, nan=0.0)) for finding in findings]
    corrected_levels = holm_levels([test.p_value for test in tests], level)
    stances: list[Stance] = []
    for finding, test, corrected_level in zip(findings, tests, corrected_levels, strict=True):
        if finding.is_exact or test.p_value <= corrected_level:
            stances.append("for" if test.wins > test.losses else "against")
        else:
            stances.append("unclear")
    return stances


def decide_verdict(stances: Sequence[Stance], scope: str) -> ClaimVerdict:
    """Return the verdict on a claim, given whether each panel (plot) is for it, against it, or unclear.

    `scope` says in how many panels the paper claims that it holds: "everywhere", "mostly" (three panels in four) or
    "somewhere".
    """
    if not stances:
        return "not run"
    allowed_against = {"everywhere": 0, "mostly": math.floor(len(stances) / 4), "somewhere": len(stances) - 1}[scope]
    if stances.count("against") > allowed_against:
        return "not reproduced"
    needed_for = 1 if scope == "somewhere" else len(stances) // 2 + 1
    return "reproduced" if stances.count("for") >= needed_for else "inconclusive"


def key_number(findings: Sequence[Finding], stances: Sequence[Stance], verdict: ClaimVerdict) -> str:
    """Return the text to show beside a verdict: the measured result if there is one panel (plot), or else a count.

    The count is of the panels against the claim if it was not reproduced, and otherwise of those for it.
    """
    if not findings:
        return ""
    if len(findings) == 1:
        return findings[0].measured
    deciding: Stance = "against" if verdict == "not reproduced" else "for"
    return f"{stances.count(deciding)} of {len(stances)} panels {deciding}"


def summarize(findings: Sequence[Finding], stances: Sequence[Stance]) -> str:
    """Return a sentence that counts the panels by stance, and names those against the claim if they are few."""
    if len(findings) == 1:
        return f"{findings[0].where}: {findings[0].measured}."
    counts = ", ".join(f"{stances.count(stance)} {stance}" for stance in ("for", "against", "unclear"))
    against = [finding.where for finding, stance in zip(findings, stances, strict=True) if stance == "against"]
    named = f" Against: {'; '.join(against)}." if 0 < len(against) <= _MAX_PANELS_NAMED else ""
    return f"Of {len(stances)} panels: {counts}.{named}"
