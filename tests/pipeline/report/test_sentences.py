"""Every sentence of a verdict agrees with the numbers, on random comparisons that are full of ties and divergence."""

import collections
import re

import numpy as np
import pytest

from pipeline.report.notes import comparison_outcome
from pipeline.report.standings import Standings
from tests.support.made_up import PASSES, comparison, tuned

NAME = r"opt\d"
NAMES = rf"{NAME}(?:(?:, | and | or ){NAME})*"
NUMBER = r"\d+(?:\.\d+)?"


def random_standings(rng):
    tunings, seeds = [(1, 7), (2, 3), (5, 3)][rng.integers(3)]
    entries = {}
    for number in range(rng.integers(2, 4)):
        ends = rng.choice(np.array([0.05, 0.2, 0.2, 0.3, 0.5, None]), rng.integers(1, 4))
        finals = [rng.choice(ends, seeds).tolist() for _ in range(tunings)]
        entries[f"opt{number}"] = tuned(*finals, trials=2, arrival=rng.choice([3, 10, 20, 20]))
    return Standings.of(comparison(entries))


def plain_median_curve(contestant):
    """Return the median over the tunings of their median objectives after each pass. A diverged run is infinite."""

    def curve(run):
        values = run.trajectory.curves["objective"]
        return np.concatenate([values, np.full(PASSES + 1 - len(values), np.inf)])[1:]

    return np.median(
        [np.median([curve(run) for run in tuning.reruns], axis=0) for tuning in contestant.tunings], axis=0
    )


def claims(standings):
    """Yield the name of each claim that the words make, and whether the numbers bear it out."""
    contestants = standings.comparison.contestants
    text = " ".join([standings.statement.text, *standings.statement.remarks, comparison_outcome(standings)])
    rows = {row.optimizer: row for row in standings.rows}
    medians = {name: row.estimates["objective"].value for name, row in rows.items()}
    curves = {name: plain_median_curve(contestant) for name, contestant in contestants.items()}

    def leads(name):
        return np.all([curves[name] * (1 + 1e-9) < curve for other, curve in curves.items() if other != name], axis=0)

    def holds(subject, span):
        share = np.any([leads(name) for name in re.findall(NAME, subject)], axis=0)[span].mean()
        return share > 0.5 if subject.startswith("usually") else share == 1

    best = {name for name, median in medians.items() if median == min(medians.values()) < np.inf}
    for names in re.findall(rf"({NAMES}) (?:has|share) the best median", text):
        yield "best median", set(re.findall(NAME, names)) == best
    for name in re.findall(rf"({NAME}) is best", text):
        yield "best", rows[name].status == "best"
    for names in re.findall(rf"({NAMES}) tie at", text):
        yield "tie", len({medians[name] for name in re.findall(NAME, names)}) == 1
    for names in re.findall(rf"clearly beats ({NAMES})", text):
        yield "beats", all(rows[name].status == "worse" for name in re.findall(NAME, names))
    for ours, theirs, rival in re.findall(
        rf"objective is ({NUMBER})(?: for {NAME})? against ({NUMBER}) for ({NAME})", text
    ):
        listed = medians[standings.rows[0].optimizer], medians[rival]
        yield "lead", (float(ours), float(theirs)) == pytest.approx(listed, rel=5e-3)
    for name in re.findall(rf"({NAME}) has the lowest median objective throughout", text):
        yield "throughout", leads(name).all()
    for name, count in re.findall(rf"({NAME}) has the lowest median objective at (\d+) of", text):
        yield "at some points", leads(name).sum() == int(count)
    for early, point in re.findall(
        rf"passes, ((?:usually )?{NAMES}) has the lowest median objective up to pass (\d+)", text
    ):
        yield "early", holds(early, slice(int(point)))
    for point, late in re.findall(rf"up to pass (\d+), and ((?:usually )?{NAMES}) after that", text):
        yield "late", holds(late, slice(int(point), None))
    for value in re.findall(rf"the best median of any optimizer is ({NUMBER})", text):
        selected = [
            np.median([run.trajectory.final() or np.inf for run in each.reruns]) for each in contestants.values()
        ]
        yield "outlier", float(value) == pytest.approx(min(*medians.values(), *selected), rel=5e-3)
    for name, count, runs in re.findall(rf"({NAME}) (?:diverged|was unsuccessful) in (\d+) of (?:its )?(\d+)", text):
        yield "unsuccessful", (rows[name].unsuccessful, rows[name].runs) == (int(count), int(runs))
    for point, leader in enumerate(standings.verdict.leaders[2:], 2):  # before that, a diverging run is still finite
        yield "column of leads", leader == next((name for name in curves if leads(name)[point]), None)


@pytest.mark.slow
def test_the_sentences_agree_with_the_numbers():
    checked = collections.Counter()
    for seed in range(200):
        standings = random_standings(np.random.default_rng(seed))
        for claim, is_true in claims(standings):
            assert is_true, (seed, claim, standings.statement)
            checked[claim] += 1
    assert len(checked) == 12, checked
