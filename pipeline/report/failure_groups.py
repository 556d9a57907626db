"""A study's unsuccessful trials, grouped by cause, with the part of the search space in which each group lies."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from pipeline.analysis.outcomes import RunResult, Study
from pipeline.report.failures import divergence_cause
from pipeline.report.wording import printable
from pipeline.storage.addresses import scrub
from tasks.messages import counted

# A region is named only if trials drawn at random would fall into one so small with less than this probability.
_REGION_LEVEL = 0.05
_NUMBER = re.compile(r"[-+]?\d[\d.]*(e[-+]?\d+)?")
_MOST_TRACEBACK_CHARACTERS = 4000
_MOST_CAUSE_CHARACTERS = 300


class FailureGroup(NamedTuple):
    """The trials that diverged, or those that failed with the same error apart from the numbers in its message."""

    state: str  # "diverged" or "failed"
    numbers: list[int]
    cause: str  # of the first; empty if all that is known is that it diverged
    traceback: str  # of the first, if it has one
    region: str  # a sentence on the hyperparameter value that they share, if there is one


class _Region(NamedTuple):
    """A condition on one hyperparameter."""

    text: str
    size: int  # the number of trials that meet it


def group_failures(study: Study) -> list[FailureGroup]:
    """Return the groups of a study's unsuccessful trials, the largest first."""
    numbers_by_kind = defaultdict(list)
    for number, trial in enumerate(study.trials):
        failure = trial.trajectory.failure
        if trial.trajectory.is_unsuccessful:
            numbers_by_kind[_NUMBER.sub("0", failure.cause) if failure else None].append(number)
    groups = []
    for numbers in sorted(numbers_by_kind.values(), key=len, reverse=True):
        trials = [study.trials[number] for number in numbers]
        failure = trials[0].trajectory.failure
        groups.append(
            FailureGroup(
                state=trials[0].trajectory.state,
                numbers=numbers,
                cause=scrub(failure.cause if failure else divergence_cause(trials[0]))[:_MOST_CAUSE_CHARACTERS],
                traceback=scrub(failure.traceback)[-_MOST_TRACEBACK_CHARACTERS:] if failure else "",
                region=_describe_region(study, trials),
            )
        )
    return groups


def _describe_region(study: Study, group: Sequence[RunResult]) -> str:
    """Return a sentence on the narrowest condition that all trials of a group meet, or "" if it may be chance."""
    if len(group) < 2:
        return ""
    regions = [region for param in study.searched for region in _regions_around(study, group, param)]
    if not regions:
        return ""
    narrowest = min(regions, key=lambda region: region.size)
    chance = math.comb(narrowest.size, len(group)) / math.comb(len(study.trials), len(group))
    if chance * 2 * len(study.searched) > _REGION_LEVEL:  # each hyperparameter has two ends to be tried
        return ""
    others = narrowest.size - len(group)
    rest = f"which also holds for {counted(others, 'other trial')}" if others else "and no other trial does"
    return f"All have {printable(narrowest.text)}, {rest}."


def _regions_around(study: Study, group: Sequence[RunResult], param: str) -> Iterator[_Region]:
    """Yield the conditions on one hyperparameter that all trials of a group meet."""
    if not all(param in trial.params for trial in group):
        return
    values: list[Any] = [trial.params[param] for trial in group]
    tried = [trial.params[param] for trial in study.trials if param in trial.params]
    if all(value == values[0] for value in values):
        yield _Region(f"{param} = {values[0]}", tried.count(values[0]))
    if not study.ranges[param].choices:
        low = min(values)
        high = max(values)
        yield _Region(f"{param} ≥ {low}", sum(value >= low for value in tried))
        yield _Region(f"{param} ≤ {high}", sum(value <= high for value in tried))
